"""Trips between given pairs of nodes, and what a road network's own attributes charge them."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.checks import as_values, refuse, refuse_unless_amounts
from torch_gsbog.costs import Cost, EdgeCost
from torch_gsbog.costs.bpr import BPRDelay

_USUAL_CURVE = {"bpr_b": 0.15, "bpr_power": 4.0}


def checked_trips(data: Data, trip_index: Any, trips: Any) -> tuple[Tensor, Tensor]:
    """The origins and destinations, [2, P], and how many travel between each pair, [P]."""
    given = data.get(trip_index, trip_index) if isinstance(trip_index, str) else trip_index
    count = np.shape(given)[-1] if np.ndim(given) else 0
    ends = as_values("trip_index", trip_index, data, (2, count))
    is_node = (ends >= 0) & (ends < data.num_nodes) & (ends == ends.round())
    refuse("trip_index", ends, ~is_node, f"Pass node indices from 0 to {data.num_nodes - 1}.")
    trips = as_values("trips", trips, data, (count,)).detach()
    refuse_unless_amounts("trips", trips)
    if not bool(trips[ends[0] != ends[1]].any()):
        raise ValueError("No trip leaves its own node. Pass trips between different nodes.")
    return ends.long(), trips


def road_costs(data: Data) -> list[Cost]:
    """The `cost`, else `time`, else `length` of each edge, and a delay if it has a `capacity`."""

    def first_of(*names: str) -> Tensor | None:
        found = (as_values(name, name, data, (data.num_edges,)) for name in names if name in data)
        return next(found, None)

    one = data.edge_index.new_ones(data.num_edges, dtype=torch.float64)
    if (cost := first_of("cost", "time", "length")) is None:
        cost = one
        _guess("The edges have no cost, time or length, so each costs 1. Set data.cost.")
    time, toll, capacity = first_of("time"), first_of("toll"), first_of("capacity")
    time = cost if time is None else time
    if toll is not None and bool(toll.any()) and cost.equal(time):
        _guess("Tolls are not charged. To charge them, set cost to the time plus their worth.")
    if capacity is None:
        return [EdgeCost(cost)]
    if not cost.equal(time):
        _guess("Delays are in the unit of time, and are added to cost. Give cost in that unit.")
    if usual := [f"{name} = {x:g}" for name, x in _USUAL_CURVE.items() if name not in data]:
        _guess(f"The BPR curves take the usual {' and '.join(usual)}. Add columns for others.")
    b, power = (data.get(name, value * one) for name, value in _USUAL_CURVE.items())
    closed = (capacity == 0) | (time == torch.inf)
    return [
        EdgeCost(cost.masked_fill(closed, torch.inf)),
        BPRDelay(time.masked_fill(closed, 0.0), capacity.masked_fill(closed, 1.0), b, power),
    ]


def _guess(message: str) -> None:
    warnings.warn(message, stacklevel=4)
