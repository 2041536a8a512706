"""Reference rates, and the probabilities of one step that follow from them."""

import math

import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.ops.segments import segment_sum
from torch_gsbog.problem.checks import as_values, refuse_unless_amounts
from torch_gsbog.problem.graph import describe_nodes

# A lazy walk leaves its node at every other step.
_LAZY_HOP_PROBABILITY = 0.5
# Rates that were meant to fill a step exactly may pass it by float32 rounding.
_ROUNDING = 1e-6


def given_rates(data: Data) -> Tensor | None:
    """The rates that the graph carries, if any."""
    for key in ("rate", "edge_weight"):
        if key in data:
            rate = as_values(f"data.{key}", key, data, (data.edge_index.size(1),))
            refuse_unless_amounts(f"data.{key}", rate)
            return rate
    return None


def lazy_rates(data: Data, preference: Tensor, dt: float) -> Tensor:
    """A lazy walk that picks among a node's edges in proportion to `preference`."""
    tail = data.edge_index[0]
    total = segment_sum(preference, tail, data.num_nodes)[tail]
    return _LAZY_HOP_PROBABILITY / dt * preference / total.masked_fill(total == 0, 1.0)


def exit_rates(data: Data, rate: Tensor) -> Tensor:
    """The rate at which each node is left. A self-loop does not leave."""
    tail, head = data.edge_index
    return segment_sum(rate * (tail != head), tail, data.num_nodes)


def steps_needed(data: Data, rate: Tensor, horizon: float) -> int:
    """The fewest steps in which no node is left with a probability above 1."""
    hops = exit_rates(data, rate).max().item() * horizon
    return max(1, math.ceil(min(hops, 1e300) / (1 + _ROUNDING)))


def require_enough_steps(data: Data, rate: Tensor, steps: int, horizon: float) -> None:
    needed = steps_needed(data, rate, horizon)
    if needed > steps:
        fastest, node = exit_rates(data, rate).max(0)
        raise ValueError(
            f"steps is {steps}, but {describe_nodes(data, [int(node)])} has exit rate "
            f"{fastest.item():g}, and a particle makes at most one hop a step. "
            f"Use steps={needed} or more, a shorter horizon, or lower rates."
        )


def move_probabilities(data: Data, rate: Tensor, dt: float) -> Tensor:
    """P = I + Δt·R by move: the edges, then each node's stay. Differentiable in the rates."""
    tail, head = data.edge_index
    loop = tail == head
    leaving = dt * exit_rates(data, rate)
    hop = dt * rate / torch.where(leaving > 1, leaving, 1.0)[tail]
    # What rounding alone leaves of a full step is no chance to stay.
    stay = torch.where(leaving < 1 - 1e-14, 1 - leaving, 0.0)
    if bool(loop.any()):
        # Self-loops are a share of staying put, and shrink if they would exceed it.
        looping = segment_sum(hop * loop, tail, data.num_nodes)
        over = looping > stay
        shrink = torch.where(over, stay / torch.where(over, looping, 1.0), 1.0)
        hop = torch.where(loop, hop * shrink[tail], hop)
        stay = torch.where(over, 0.0, stay - looping)
    return torch.cat([hop, stay])
