"""Where a bridge's routes differ from those that the file's author would expect."""

import warnings

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.csgraph import dijkstra
from torch_geometric.data import Data

from torch_gsbog.cli.parser import say
from torch_gsbog.costs import Cost, EdgeCost
from torch_gsbog.problem import Problem
from torch_gsbog.problem.description import counted
from torch_gsbog.problem.graph import node_names
from torch_gsbog.problem.masses import all_commodities

# Of two routes that cost the same, the one with fewer hops counts. A share of the largest cost.
_TIE_BREAK = 1e-9


def closures(data: Data, by_capacity: bool) -> list[Cost]:
    """The cost that keeps mass off the edges that take for ever, or have no room at all."""
    closed = _closed(data, by_capacity)
    if not closed.any():
        return []
    say(f"Closed: {counted(int(closed.sum()), 'edge')} with a capacity of 0 or an infinite cost.")
    return [EdgeCost(torch.where(closed, torch.inf, 0.0))]


def warn_of_cut_off_route(problem: Problem) -> None:
    """A route of more hops than there are steps is never taken, however cheap it is."""
    data = problem.data
    if "cost" not in data or problem.target is None or (data.cost < 0).any():
        return
    source, target = all_commodities(problem.source), all_commodities(problem.target)
    usable = ~_closed(data, by_capacity=True)
    if "through" in data:
        usable &= (data.through | (source > 0))[data.edge_index[0]]
    if not usable.any():
        return
    cost, (tail, head) = data.cost[usable].numpy(), data.edge_index[:, usable].numpy()
    order = np.argsort(cost)  # SciPy would add parallel edges up
    kept = order[np.unique((tail * data.num_nodes + head)[order], return_index=True)[1]]
    weights = cost[kept] + _TIE_BREAK * (cost.max() or 1.0)
    roads = scipy.sparse.csr_matrix((weights, (tail[kept], head[kept])), (data.num_nodes,) * 2)
    sources, targets = (np.flatnonzero(mass > 0) for mass in (source, target))
    (hops, end, start), back = (
        _most_hops(roads, sources, targets),
        _most_hops(roads.T, targets, sources),
    )
    if back[0] > hops:
        hops, start, end = back
    if hops > problem.steps:
        names = node_names(data)
        warnings.warn(
            f"the cheapest route from {names[start]!r} to {names[end]!r} has {hops} hops, so in "
            f"{problem.steps} steps nothing can take it. Pass --steps {2 * hops}.",
            stacklevel=2,
        )


def _closed(data: Data, by_capacity: bool) -> torch.Tensor:
    closed = torch.zeros(data.num_edges, dtype=torch.bool)
    if "cost" in data:
        closed |= data.cost == torch.inf
    if by_capacity and "capacity" in data and data.capacity.any():
        closed |= data.capacity == 0
    return closed


def _most_hops(
    roads: scipy.sparse.spmatrix, starts: np.ndarray, ends: np.ndarray
) -> tuple[int, int, int]:
    """The most hops on the cheapest route to an end from any start, that end, and that start."""
    _, before, start = dijkstra(roads, indices=starts, min_only=True, return_predecessors=True)
    hops, at = np.zeros(len(ends), int), before[ends]
    while (moving := at >= 0).any():
        hops += moving
        at[moving] = before[at[moving]]
    end = ends[hops.argmax()]
    return int(hops.max()), int(end), int(start[end])
