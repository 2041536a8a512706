"""From depots to shops over a road network."""

import os
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, cast

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.bridge import Bridge
from torch_gsbog.checks import as_factor, as_values, refuse_unless_amounts
from torch_gsbog.costs import Capacity, Congestion, Cost, CostFunction
from torch_gsbog.io import read_graph
from torch_gsbog.problem import Problem
from torch_gsbog.problem.graph import checked_graph, node_names
from torch_gsbog.problem.masses import Masses

# The paper averages load over this many of the most used edges.
_BUSIEST_EDGES = 100


class EdgeUse(NamedTuple):
    """Traversals by sampled particles over the whole horizon."""

    peak: int  # of the most used edge
    busiest_mean: float  # over the 100 most used edges
    edges_used: int


class SupplyChain(Problem):
    """Carry supplies to demands, along roads that are picked in proportion to their capacity.

    Args:
        network: A graph, or a file that `read_graph` reads. Rates that it carries are kept.
        supply: What each depot holds, in any form that `Problem` takes. By default, the file's.
        demand: What each shop needs, likewise.
        steps: The number of steps. A load makes at most one hop in each.
        congestion: The weight of `Congestion`.
        within_capacity: Hold the flow over each road in each step to `network.capacity`.
        costs: Any further costs.

    Example:
        >>> problem = SupplyChain(city(size=8), congestion=100)
        >>> amounts = problem.deliveries(solve(problem))
    """

    def __init__(
        self,
        network: Data | str | os.PathLike,
        supply: Masses = "source",
        demand: Masses = "target",
        steps: int | Literal["auto"] = "auto",
        congestion: float = 0.0,
        within_capacity: bool = False,
        costs: Sequence[Cost | CostFunction] = (),
    ) -> None:
        data = (
            read_graph(network)
            if isinstance(network, str | os.PathLike)
            else checked_graph(network)
        )
        costs = list(costs)
        weight = as_factor("congestion", congestion)
        if isinstance(weight, Tensor) or weight:
            costs.append(Congestion(cast(float, weight)))
        if within_capacity:
            costs.append(Capacity())
        by_capacity = "capacity" in data and "rate" not in data and "edge_weight" not in data
        rates = "capacity" if by_capacity else None
        super().__init__(data, supply, demand, steps=steps, costs=costs, rates=rates)

    def deliveries(self, bridge: Bridge) -> dict[tuple[Any, Any], float]:
        """The amount that goes from each depot to each shop, by their names, largest first."""
        coupling, names = bridge.coupling(), node_names(self.data)
        amounts, order = (self.total * coupling.values()).sort(descending=True)
        pairs = [(names[start], names[end]) for start, end in coupling.indices().T[order].tolist()]
        return dict(zip(pairs, amounts.tolist(), strict=True))

    def path_overhead(
        self,
        bridge: Bridge,
        length: Tensor | str | None = None,
        particles: int = 5000,
        seed: int | None = 0,
    ) -> Tensor:
        """How much longer each sampled path is than the shortest between its ends: 0.1 is 10%.

        `length` is each edge's, or the name of an attribute such as "cost"; by default, hops are
        counted. Paths whose ends are no distance apart are left out.
        """
        lengths = self.source.new_ones(self.num_edges)
        if length is not None:
            lengths = as_values("length", length, self.data, (self.num_edges,)).detach()
            refuse_unless_amounts("length", lengths)
        paths, edges = bridge.sample_with_edges(particles, seed)
        taken = torch.where(edges >= 0, lengths[edges], 0.0).sum(1)
        starts, row = paths[:, 0].unique(return_inverse=True)
        distances = dijkstra(self._shortest_arcs(lengths), indices=starts.cpu().numpy())
        shortest = torch.from_numpy(distances).to(taken)[row, paths[:, -1]]
        return (taken / shortest - 1)[shortest > 0]

    def edge_use(self, bridge: Bridge, particles: int = 5000, seed: int | None = 0) -> EdgeUse:
        """How widely sampled particles spread over the roads."""
        edges = bridge.sample_with_edges(particles, seed)[1]
        counts = torch.bincount(edges[edges >= 0], minlength=max(self.num_edges, 1))
        busiest = counts.topk(min(_BUSIEST_EDGES, len(counts))).values
        return EdgeUse(int(busiest[0]), busiest.double().mean().item(), int((counts > 0).sum()))

    def _shortest_arcs(self, lengths: Tensor) -> csr_array:
        # SciPy would add parallel edges up.
        ascending, order = lengths.cpu().sort()
        edges = self.data.edge_index.cpu()[:, order].numpy()
        pairs, first = np.unique(edges, axis=1, return_index=True)
        return csr_array((ascending.numpy()[first], tuple(pairs)), shape=(self.num_nodes,) * 2)
