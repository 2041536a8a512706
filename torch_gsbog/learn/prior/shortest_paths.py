"""Graph searches towards the terminals: how many hops away they are, and at what cost."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph, csr_array
from torch import Tensor

from torch_gsbog.ops.walk import Walk

# An edge this many nats less likely than the median one is an obstacle, as a cost would be.
_RARE_EDGE = 7.0
# The most that a cost which comes and goes can add to a hop.
_PASSING_COST = 1.0


class Route(NamedTuple):
    """For each node, one way to the nearest of some terminals."""

    hops: NDArray  # counted in the steps that they take; −1 where there is no way
    cost: NDArray | None


class RouteFinder:
    """Searches the edges that are open at some step, with costs averaged over time.

    Searches run backwards, from one more node, the root, that leads to every terminal.
    """

    def __init__(self, walk: Walk, log_prob: Tensor) -> None:
        self.root = walk.num_nodes
        log_weight = _typical(walk.log_weight)
        node_cost = -_typical(-walk.node_cost[walk.cost_row[1:-1].unique()])
        self.taken, self._is_timed = walk.durations().cpu().numpy(), walk.has_durations
        self.open = (log_weight > -np.inf) & (self.taken <= walk.steps)
        self.log_prob = _typical(log_prob.view(-1, walk.num_slots))
        self.tail, self.head = walk.tail().int().cpu().numpy(), walk.head.cpu().numpy()
        edge = np.flatnonzero(self.open & (self.tail != self.head))

        surprise = -self.log_prob[edge]
        cost = -log_weight[edge] - surprise
        if len(edge):
            cost += np.maximum(surprise - np.median(surprise) - _RARE_EDGE, 0)
        self._edges = self.tail[edge], self.head[edge], cost, self.taken[edge]
        self._node_cost = node_cost - np.min(node_cost, where=node_cost < np.inf, initial=1e300)
        self._is_free = not (np.abs(cost) > 1e-9).any() and not self._node_cost.any()

    def fewest_hops(self, terminals: NDArray, terminal_cost: NDArray) -> Route:
        """The cheapest of the ways with the fewest hops."""
        if not self._is_free or self._is_timed or terminal_cost.any():
            return self._search(terminals, terminal_cost, by_hops=True)
        graph = self._incoming[0]
        indices = np.concatenate([graph.indices, terminals.astype(graph.indices.dtype)])
        indptr = np.append(graph.indptr, len(indices)).astype(graph.indptr.dtype)
        rooted = csr_array((np.ones(len(indices)), indices, indptr), (self.root + 1,) * 2)
        return self._along(csgraph.breadth_first_order(rooted, self.root)[1], None)

    def least_cost(self, terminals: NDArray, terminal_cost: NDArray) -> Route:
        """The cheapest way, counting one nat for each hop."""
        return self._search(terminals, terminal_cost, by_hops=False)

    @cached_property
    def _incoming(self) -> tuple[csr_array, NDArray]:
        """Row y holds the least cost of the fastest edges from each x to y; and their steps."""
        tail, head, cost, taken = self._edges
        key = head.astype(np.int64) * self.root + tail
        order = np.argsort(key)
        first = np.flatnonzero(np.diff(key[order], prepend=-1))
        cost, taken = cost[order], taken[order]
        fewest = np.minimum.reduceat(taken, first)
        slower = taken > fewest.repeat(np.diff(first, append=len(taken)))
        least = np.minimum.reduceat(np.where(slower, np.inf, cost), first)
        indptr = np.searchsorted(head[order[first]], np.arange(self.root + 1)).astype(np.int32)
        return csr_array((least, tail[order[first]], indptr), (self.root,) * 2), fewest

    def _search(self, terminals: NDArray, terminal_cost: NDArray, by_hops: bool) -> Route:
        (graph, taken), size = self._incoming, self.root + 1
        # A node that is closed on the way can still be an end.
        entry = self._node_cost.copy()
        entry[terminals] = 0
        start = np.repeat(np.arange(size), np.append(np.diff(graph.indptr), len(terminals)))
        end = np.concatenate([graph.indices, terminals])
        cost = np.concatenate([graph.data + entry[start[: graph.nnz]], terminal_cost])
        taken = np.pad(taken, (0, len(terminals)), constant_values=1)
        start, end, cost, taken = (column[cost < np.inf] for column in (start, end, cost, taken))
        excess = cost - min(cost.min(), 0)
        length = taken + excess / (1 + excess.max()) / size if by_hops else 1 + excess
        indptr = np.searchsorted(start, np.arange(size + 1)).astype(np.int32)
        rooted = csr_array((length, end.astype(np.int32), indptr), (size, size))
        parent = csgraph.dijkstra(rooted, indices=self.root, return_predecessors=True)[1]
        in_tree = parent[end] == start
        cost, taken = (np.bincount(end[in_tree], part[in_tree], size) for part in (cost, taken))
        is_free = self._is_free and not terminal_cost.any()
        return self._along(parent, None if is_free else cost, taken.astype(np.int64))

    def _along(self, parent: NDArray, cost: NDArray | None, taken: NDArray | int = 1) -> Route:
        """Sum hops and costs up a search tree, doubling the stride at each pass."""
        hops = (parent >= 0).astype(np.int32) * taken
        parent = np.where(parent >= 0, parent, self.root)
        while (parent != self.root).any():
            hops = hops + hops[parent]
            cost = None if cost is None else cost + cost[parent]
            parent = parent[parent]
        return Route(hops[:-1] - 1, None if cost is None else cost[:-1])


def _typical(log_weight: Tensor) -> NDArray:
    """Log weights [rows, n] as one row: their mean, but near their best.

    What is dear for a while can be waited out, so it must not look dear for ever.
    """
    if len(log_weight) == 0:
        return np.zeros(log_weight.size(1))
    return log_weight.maximum(log_weight.amax(0) - _PASSING_COST).mean(0).cpu().numpy()
