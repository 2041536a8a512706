"""From a baseline's own form, a flow or a table of probabilities, to a `Bridge`."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from torch_gsbog import Bridge, Problem
from torch_gsbog.ops.policy import Policy
from torch_gsbog.ops.potential import TablePotential


def from_moves(problem: Problem, weights: np.ndarray) -> Bridge:
    """The Markov policy that picks each move in proportion to its weight.

    `weights` is [1 or steps, E + N]: the edges, then each node's stay. A node whose moves all
    weigh nothing stays put.
    """
    walk, steps = problem.walk, problem.steps
    nothing = torch.zeros(steps + 1, problem.num_nodes, dtype=torch.float64)
    walk = walk._replace(
        log_weight=torch.from_numpy(weights).double()[:, walk.move].log().contiguous(),
        weight_row=torch.arange(steps) % len(weights),
        node_cost=nothing[:1],
        cost_row=torch.zeros(steps + 1, dtype=torch.long),
    )
    return Bridge(problem, Policy(walk, TablePotential(nothing)))


def from_feedback(problem: Problem, flow: Callable[[int, np.ndarray], np.ndarray]) -> Bridge:
    """The policy that sends `flow(step, marginal)` over the edges and keeps the rest in place."""
    tail, head = problem.data.edge_index.numpy()
    nodes, mass = problem.num_nodes, problem.source.numpy()
    weights = np.empty((problem.steps, len(tail) + nodes))
    for step in range(problem.steps):
        sent = flow(step, mass)
        kept = (mass - np.bincount(tail, sent, nodes)).clip(min=0)
        weights[step] = np.concatenate([sent, kept])
        mass = kept + np.bincount(head, sent, nodes)
    return from_moves(problem, weights)


def within_mass(wanted: np.ndarray, tail: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Flows over edges, scaled down wherever a node would send more than it holds."""
    leaving = np.bincount(tail, wanted, len(mass))
    return wanted * (np.minimum(leaving, mass) / np.where(leaving > 0, leaving, 1))[tail]


def tuned(
    method: Callable[..., Bridge], loss: Callable[[Bridge], Any], **grid: Sequence[Any]
) -> tuple[Bridge, dict[str, Any]]:
    """The bridge of least loss over a grid of settings, and its settings."""
    settings = [dict(zip(grid, row, strict=True)) for row in itertools.product(*grid.values())]
    return min(((method(**chosen), chosen) for chosen in settings), key=lambda run: loss(run[0]))
