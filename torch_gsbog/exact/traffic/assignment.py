"""The result of assigning trips, in the units of the trips and of the costs."""

from functools import cached_property
from typing import NamedTuple

import torch
from scipy.sparse.csgraph import yen
from torch import Tensor

from torch_gsbog.checks import as_count, as_values
from torch_gsbog.exact.traffic.dual import Point
from torch_gsbog.exact.traffic.link_costs import LinkCosts
from torch_gsbog.exact.traffic.network import Network, as_matrix


class Route(NamedTuple):
    nodes: list[int]
    edges: list[int]
    share: float  # of its pair's trips
    price: float


class TrafficAssignment:
    """Edges are in the order of `data.edge_index`, and pairs in that of `trip_index`.

    Attributes:
        flow: The trips over each edge, [E].
        price: What one trip pays on each edge at that flow, [E]. It is infinite on a closed edge.
        objective: Beckmann's: the sum over edges of the integral of the price up to the flow.
        lower_bound: No way to route the trips has a smaller objective.
        gap: The share by which the objective exceeds that bound.
        iterations: How often the network was loaded.
    """

    def __init__(
        self,
        network: Network,
        costs: LinkCosts,
        point: Point,
        bound: float,
        gap: float,
        iterations: int,
    ) -> None:
        self._network, self._costs, self._point = network, costs, point
        total = network.trips.sum().item()
        self.flow = self._on_all_edges(total * point.flow, 0.0)
        self.price = self._on_all_edges(costs.price(point.flow), torch.inf)
        self.objective, self.lower_bound = total * costs.value(point.flow), total * bound
        self.gap, self.iterations = gap, iterations

    @cached_property
    def trip_price(self) -> Tensor:
        """The price of each pair's cheapest route, [P]."""
        return self._network.cheapest(self.price[self._network.edges])

    @cached_property
    def capacity_value(self) -> Tensor:
        """What one more unit of `data.capacity` would save all who now use each edge, [E].

        It takes a price to depend on flow / capacity, and leaves out that trips would reroute.
        """
        data, flow = self._network.data, self._point.flow
        if "capacity" not in data:
            return torch.zeros_like(self.flow)
        rise = self._on_all_edges(flow * self._costs.at(flow).slope, 0.0)
        load = self.flow / as_values("capacity", "capacity", data, (data.num_edges,)).detach()
        return (rise * load).where(rise > 0, 0.0)

    def through(self, edge: int) -> Tensor:
        """How many of each pair's trips use this edge, [P]: those who are hit if it closes."""
        network, cost = self._network, self._point.cost
        closed = network.edges == _as_index("edge", edge, network.data.num_edges)
        every, others = (
            network.log_sums(network.pairs, one)
            for one in (cost, cost.masked_fill(closed, torch.inf))
        )
        return network.trips * (1 - (others - every).exp()).nan_to_num(0).clamp(min=0)

    def routes(
        self, origin: int, destination: int, most: int = 5, least: float = 0.01
    ) -> list[Route]:
        """A pair's `most` busiest routes. After the first, each has a share of `least` or more.

        An equilibrium fixes the flows on edges but not those on routes. These are of most entropy.
        """
        network, data, cost = self._network, self._network.data, self._point.cost
        origin = _as_index("origin", origin, data.num_nodes)
        destination = _as_index("destination", destination, data.num_nodes)
        if origin == destination:
            return [Route([origin], [], 1.0, 0.0)]
        pair = network.between(*network.edges.new_tensor([[origin], [destination]]))
        log_sum, nodes = network.log_sums(pair, cost), network.num_nodes
        # A node in the middle of each edge tells parallel ones apart.
        (tail, head), middle = network.edge_index, nodes + torch.arange(len(cost))
        middle = middle.to(tail.device)
        halves = torch.cat([tail, middle]), torch.cat([middle, head]), cost.repeat(2) / 2
        start, end = int(pair.origin), int(pair.destination)
        graph = as_matrix(*halves, nodes + len(middle))
        lengths, trees = yen(graph, start, end, as_count("most", most), return_predecessors=True)
        routes: list[Route] = []
        for length, before in zip(lengths.tolist(), trees, strict=True):
            if (share := (-length - log_sum).exp().item()) < least and routes:
                break
            path = [end]
            while path[-1] != start:
                path.append(int(before[path[-1]]))
            edges = network.edges[[node - nodes for node in path[-2::-2]]]
            passed = [origin, *data.edge_index[1, edges].tolist()]
            routes.append(Route(passed, edges.tolist(), share, self.price[edges].sum().item()))
        return routes

    def _on_all_edges(self, values: Tensor, closed: float) -> Tensor:
        every = values.new_full((self._network.data.num_edges,), closed)
        return every.index_copy_(0, self._network.edges, values)


def _as_index(name: str, value: int, count: int) -> int:
    if (index := as_count(name, value, least=0)) >= count:
        raise ValueError(f"{name} is {index}. Pass an index below {count}.")
    return index
