"""Reference rates, and the probabilities of one step that follow from them."""

import math
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.checks import as_values, refuse, refuse_unless_amounts
from torch_gsbog.ops.segments import segment_sum
from torch_gsbog.problem.graph import describe_nodes

# A lazy walk leaves its node at every other step.
_LAZY_HOP_PROBABILITY = 0.5
# In continuous time it has the rates of this many steps, so that `steps` does not change it.
CONTINUOUS_STEPS = 100
# Rates that were meant to fill a step exactly may pass it by float32 rounding.
_ROUNDING = 1e-6
# The attributes that each named rate reads, in order of preference.
_ATTRIBUTES = {"capacity": ("capacity",), "cost": ("cost",), "time": ("time", "travel_time")}


def given_rates(data: Data, rates: Tensor | str | None, steps: int | None) -> Tensor | None:
    """The rates that the caller or the graph states outright, if any: [E] or [steps, E]."""
    if isinstance(rates, str):
        return None
    stated = {f"data.{key}": data[key] for key in ("rate", "edge_weight") if key in data}
    for name, values in (stated if rates is None else {"rates": rates}).items():
        edges = data.edge_index.size(1)
        rate = as_values(name, values, data, (edges,), (steps or _rows(values), edges))
        refuse_unless_amounts(name, rate)
        return rate
    return None


def _rows(values: Any) -> int:
    try:
        return max(len(values), 1)
    except TypeError:
        return 1


def edge_preference(data: Data, name: str) -> Tensor:
    """How a lazy walk weighs each edge under a named rate: from 0 to 1, [E]."""
    edges = data.edge_index.size(1)
    if name == "uniform":
        return data.edge_index.new_ones(edges, dtype=torch.float64)
    if name not in _ATTRIBUTES:
        raise ValueError(
            f"rates is {name!r}. Pass one of {['uniform', *_ATTRIBUTES]}, or a tensor of rates."
        )
    key = next((key for key in _ATTRIBUTES[name] if key in data), None)
    if key is None:
        raise ValueError(
            f"rates is {name!r}, but data has no {name}. Set it, as [E], or use rates='uniform'."
        )
    values = as_values(f"data.{key}", key, data, (edges,))
    refuse(f"data.{key}", values, values.isnan(), "Give every edge a value.")
    # Free and unlimited edges rank with the best of the others; as infinities they would shut
    # those out, and change which nodes can be reached.
    ordinary = values[(values > 0) & (values < torch.inf)]
    if not len(ordinary):
        ordinary = values.new_ones(1)
    if name == "capacity":
        return (values / ordinary.max()).clamp(0.0, 1.0)
    return ordinary.min() / values.clamp(min=ordinary.min())


def lazy_rates(data: Data, preference: Tensor, dt: float) -> Tensor:
    """A lazy walk that picks among a node's edges in proportion to `preference`."""
    tail = data.edge_index[0]
    total = segment_sum(preference, tail, data.num_nodes)
    total = total.masked_fill(total == 0, 1.0).index_select(0, tail)
    return _LAZY_HOP_PROBABILITY / dt * preference / total


def exit_rates(data: Data, rate: Tensor) -> Tensor:
    """The rate at which each node is left. A self-loop does not leave."""
    tail, head = data.edge_index
    return _by_tail(data, rate * (tail != head))


def steps_needed(fastest_exit: float, horizon: float) -> int:
    """The fewest steps in which no node is left with a probability above 1."""
    hops = fastest_exit * horizon
    return max(1, math.ceil(min(hops, 1e300) / (1 + _ROUNDING)))


def require_enough_steps(data: Data, rate: Tensor, steps: int, horizon: float) -> None:
    fastest, cell = exit_rates(data, rate).flatten().max(0)
    needed = steps_needed(fastest.item(), horizon)
    if needed > steps:
        step, node = divmod(int(cell), data.num_nodes)
        when, rows = (
            (f" at step {step}", ", with a row of rates for each") if rate.dim() == 2 else ("", "")
        )
        raise ValueError(
            f"steps is {steps}, but {describe_nodes(data, [node])} has exit rate "
            f"{fastest.item():g}{when}, and a particle makes at most one hop a step. "
            f"Use steps={needed} or more{rows}, a shorter horizon, or lower rates; "
            "continuous=True takes any rates."
        )


def move_probabilities(data: Data, rate: Tensor, dt: float) -> Tensor:
    """P = I + Δt·R by move: the edges, then each node's stay. Differentiable in the rates."""
    tail, head = data.edge_index
    loop = tail == head
    leaving = dt * exit_rates(data, rate)
    hop = dt * rate
    if bool((leaving > 1).any()):
        hop = hop / torch.where(leaving > 1, leaving, 1.0)[..., tail]
    # What rounding alone leaves of a full step is no chance to stay.
    stay = torch.where(leaving < 1 - 1e-14, 1 - leaving, 0.0)
    if bool(loop.any()):
        # Self-loops are a share of staying put, and shrink if they would exceed it.
        looping = _by_tail(data, hop * loop)
        over = looping > stay
        shrink = torch.where(over, stay / torch.where(over, looping, 1.0), 1.0)
        hop = torch.where(loop, hop * shrink[..., tail], hop)
        stay = torch.where(over, 0.0, stay - looping)
    return torch.cat([hop, stay], dim=-1)


def _by_tail(data: Data, values: Tensor) -> Tensor:
    total = values.new_zeros(*values.shape[:-1], data.num_nodes)
    return total.index_add_(-1, data.edge_index[0], values)
