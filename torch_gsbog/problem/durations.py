"""Edges that take time: their durations in whole steps, and what that rounding does to trips."""

import numpy as np
import torch
from scipy.sparse import csr_array, vstack
from scipy.sparse.csgraph import dijkstra
from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.checks import as_values, refuse
from torch_gsbog.costs import Snapshot
from torch_gsbog.problem.cost_terms import CostTerms
from torch_gsbog.problem.masses import all_commodities

# Longer than any walk, and still within 32 bits beside a step's number.
_MOST_STEPS = 2**30
# Trips run between this many sources and targets, drawn by mass; fewer sources on a large graph.
_SOURCES, _TARGETS, _SEARCHED_EDGES = 32, 64, 2**22


def as_durations(data: Data, durations: Tensor | str) -> Tensor:
    """How long each edge takes, [E]."""
    values = as_values("durations", durations, data, (data.edge_index.size(1),))
    remedy = "Use a finite time of 0 or more. To close an edge, give it an infinite EdgeCost."
    refuse("durations", values, ~((values >= 0) & (values < torch.inf)), remedy)
    return values


def in_steps(durations: Tensor, dt: float) -> Tensor:
    """max(1, round(d / Δt)), as int32."""
    return (durations.detach() / dt).round().clamp(1, _MOST_STEPS).int()


def close_across_snapshots(terms: CostTerms, taken: Tensor, steps: int) -> None:
    """A snapshot has all of its mass at nodes, so none can then be on its way."""
    step = torch.arange(steps, device=taken.device)[:, None]
    for term in terms.convex:
        if isinstance(term, Snapshot) and term.weight > 0 and term.step < steps:
            across = (step < term.step) & (step + taken > term.step)
            closures = torch.where(across, torch.inf, 0.0).double()
            terms.edge = closures if terms.edge is None else terms.edge + closures


class Trips:
    """The fastest routes between sources and targets, and a tour of all edges for the detours."""

    def __init__(
        self, data: Data, durations: Tensor, source: Tensor, target: Tensor | None
    ) -> None:
        self._durations = durations.detach().cpu()
        time, (tail, head) = self._durations.numpy(), data.edge_index.numpy(force=True)
        order, size = np.lexsort((time, tail)), int(data.num_nodes)
        graph = csr_array(
            (time[order], head[order], np.searchsorted(tail[order], np.arange(size + 1))),
            (size, size),
        )
        self.moves, self.longest_edge = len(time) + size, float(time.max(initial=0))
        routes = [csr_array(np.ones((1, len(time))))]
        source = all_commodities(source)
        target = torch.ones_like(source) if target is None else all_commodities(target)
        ends = _typical(target, _TARGETS)
        for start in _typical(source, min(_SOURCES, 2 + _SEARCHED_EDGES // (len(time) + 1))):
            parent = dijkstra(graph, indices=start, return_predecessors=True)[1]
            # Of parallel edges the fastest is written last.
            in_tree = order[parent[head[order]] == tail[order]][::-1]
            entered_by = np.full(size, -1)
            entered_by[head[in_tree]] = in_tree
            routes.append(_routes(ends, entered_by, tail))
        self._routes = vstack(routes, format="csr")
        self._times = self._routes @ time

    def error(self, dt: float) -> float:
        """The largest share by which steps of this length move a trip's time.

        Errors that happen to cancel count as if they had random signs, since on the next route
        they will not cancel.
        """
        moved = (dt * in_steps(self._durations, dt).double() - self._durations).numpy()
        by_trip = np.maximum(np.abs(self._routes @ moved), np.sqrt(self._routes @ moved**2))
        timed = self._times > 0
        return float((by_trip[timed] / self._times[timed]).max(initial=0))


def _typical(mass: Tensor, count: int) -> np.ndarray:
    """All nodes with mass if they are few, and otherwise those at even quantiles of it."""
    cumulative = mass.numpy(force=True).cumsum()
    if len(nodes := mass.nonzero().squeeze(1)) <= count:
        return nodes.numpy(force=True)
    return np.unique(cumulative.searchsorted((np.arange(count) + 0.5) / count * cumulative[-1]))


def _routes(ends: np.ndarray, entered_by: np.ndarray, tail: np.ndarray) -> csr_array:
    """[ends, E]: the edges that lead to each end in a search tree."""
    shape, route, found = (len(ends), len(tail)), np.arange(len(ends)), []
    while len(route):
        edge = entered_by[ends]
        route, edge = route[edge >= 0], edge[edge >= 0]
        found.append(np.stack([route, edge]))
        ends = tail[edge]
    entries = np.hstack(found)
    return csr_array((np.ones(entries.shape[1]), tuple(entries)), shape)
