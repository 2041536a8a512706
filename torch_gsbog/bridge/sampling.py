"""Paths of all commodities, each drawn in proportion to its mass."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.bridge.push import commodity_policies
from torch_gsbog.checks import as_count
from torch_gsbog.memory import require_memory
from torch_gsbog.ops.native import threads_to_kernels
from torch_gsbog.ops.policy import WindowedPolicy
from torch_gsbog.ops.random import resolve_seed
from torch_gsbog.ops.rollout import draw_nodes, rollout
from torch_gsbog.problem import Problem


class Sample(NamedTuple):
    paths: Tensor  # [particles, steps + 1]
    slots: Tensor  # [particles, steps], if they were asked for
    commodity: Tensor  # [particles]


def sample(
    problem: Problem, policy: WindowedPolicy, particles: int, seed: int | None, with_slots: bool
) -> Sample:
    seed, count = resolve_seed(seed), as_count("particles", particles, least=0)
    size = (32 if with_slots else 8) * count * (problem.steps + 1)
    require_memory(f"Sampling {count} paths", size, "Sample fewer at a time.")
    with threads_to_kernels():
        return _sample(problem, commodity_policies(policy), count, seed, with_slots)


def sample_with_edges(
    problem: Problem, policy: WindowedPolicy, particles: int, seed: int | None
) -> tuple[Tensor, Tensor]:
    paths, slots, _ = sample(problem, policy, particles, seed, with_slots=True)
    moves = problem.walk.move[slots]
    return paths, moves.masked_fill_(moves >= problem.num_edges, -1)


def _sample(
    problem: Problem, policies: list[WindowedPolicy], count: int, seed: int, with_slots: bool
) -> Sample:
    start = draw_nodes(problem.source.detach().flatten(), count, seed)
    if len(policies) == 1:
        return Sample(*rollout(policies[0], start, seed, with_slots), torch.zeros_like(start))
    commodity, start = start // problem.num_nodes, start % problem.num_nodes
    paths = start.new_empty(count, problem.steps + 1)
    slots = start.new_empty(count, problem.steps * with_slots)
    for k in commodity.unique().tolist():
        own = commodity == k
        own_seed = resolve_seed(seed + (k + 1) * 2**32)
        paths[own], slots[own] = rollout(policies[k], start[own], own_seed, with_slots)
    return Sample(paths, slots, commodity)
