"""The roads and the trips, and how the trips respond to prices."""

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.errors import InfeasibleError
from torch_gsbog.ops.routes import Pairs, Sums, eliminate_routes, elimination_pattern
from torch_gsbog.problem.graph import describe_nodes
from torch_gsbog.problem.zones import zones

_ROOM_PER_EDGE = 64
_DISTANCES_AT_ONCE = 2**22


class Network:
    """The open edges. Those into a zone lead to a copy of it instead, which no edge leaves.

    Prices, costs and flows are of the open edges. Masses are shares of all trips.
    """

    def __init__(self, data: Data, ends: Tensor, trips: Tensor, edges: Tensor) -> None:
        self.data, self.edges, self.mass = data, edges, trips / trips.sum()
        is_zone = zones(data)
        self.num_nodes = data.num_nodes + int(is_zone.sum())
        self._copy = torch.arange(data.num_nodes, device=edges.device)
        self._copy[is_zone] = torch.arange(data.num_nodes, self.num_nodes, device=edges.device)
        tail, head = data.edge_index[:, edges]
        self.edge_index = torch.stack([tail, self._copy[head]])
        self.log_degree = tail.bincount()[tail].double().log()
        self._ends, self.trips = ends, trips
        self.pairs = self.between(*ends)
        room = _ROOM_PER_EDGE * (len(edges) + 1)
        self._pattern = elimination_pattern(self.pairs, room)

    def between(self, origin: Tensor, destination: Tensor) -> Pairs:
        # Who stays in a zone has arrived.
        origin = origin.where(origin != destination, self._copy[destination])
        return Pairs.of(self.edge_index, self.num_nodes, origin, self._copy[destination])

    def load(self, cost: Tensor) -> Sums:
        """Share each pair's trips among all its routes, of any length, by exp(−cost)."""
        return eliminate_routes(self.pairs, cost, self._pattern, self.mass)

    def log_sums(self, pairs: Pairs, cost: Tensor) -> Tensor:
        return eliminate_routes(pairs, cost, self._pattern).log_sum

    def total(self, values: Tensor) -> float:
        """The mean over all trips of a value for each pair."""
        return float(self.mass @ values.where(self.mass > 0, 0.0))

    def cheapest(self, price: Tensor) -> Tensor:
        """The price of each pair's cheapest route, [P]."""
        backwards = as_matrix(self.edge_index[1], self.edge_index[0], price, self.num_nodes)
        destination, ptr, origin = (part.cpu().numpy() for part in self.pairs[3:6])
        width, found = max(1, _DISTANCES_AT_ONCE // self.num_nodes), []
        for first in range(0, len(destination), width):
            own = ptr[first : first + width + 1]
            distances = dijkstra(backwards, indices=destination[first : first + width])
            column = np.repeat(np.arange(len(distances)), np.diff(own))
            found.append(distances[column, origin[own[0] : own[-1]]])
        by_column = torch.from_numpy(np.concatenate(found)).to(price.device)
        return torch.empty_like(by_column).index_copy_(0, self.pairs.pair, by_column)

    def require_routes(self, cheapest: Tensor) -> None:
        stranded = (cheapest.isinf() & (self.mass > 0)).nonzero()[:, 0]
        if not len(stranded):
            return
        ends, trips = self._ends[:, stranded[0]].tolist(), self.trips[stranded]
        origin, destination = (describe_nodes(self.data, [node]) for node in ends)
        message = f"{trips[0]:,.6g} trips from {origin} to {destination} have no route."
        if len(stranded) > 1:
            message += f" In all, {len(stranded):,} pairs with {trips.sum():,.6g} trips have none."
        tail, head = self.data.edge_index[:, self.edges]
        roads = as_matrix(tail, head, torch.ones_like(self.log_degree), self.data.num_nodes)
        if dijkstra(roads, indices=ends[0])[ends[1]] < np.inf:
            remedy = "Every way between them leads through a zone: open one in data.through"
        else:
            remedy = "Add or open an edge, check the edges' directions"
        raise InfeasibleError(f"{message} {remedy}, or drop these trips.")


def as_matrix(tail: Tensor, head: Tensor, lengths: Tensor, nodes: int) -> csr_array:
    """A graph for SciPy's searches. Built from rows, it keeps parallel edges and zeros."""
    tail, order = tail.cpu().sort(stable=True)
    ptr = torch.searchsorted(tail, torch.arange(nodes + 1))
    parts = lengths.cpu()[order], head.cpu()[order].int(), ptr.int()
    return csr_array(tuple(part.numpy() for part in parts), shape=(nodes, nodes))
