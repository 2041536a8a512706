"""A graph with supplies and demands, stated as a network."""

from typing import NamedTuple

import numpy as np
import torch
from torch_geometric.data import Data

from torch_gsbog.applications.planning.network import Network
from torch_gsbog.checks import as_values, refuse, refuse_unless_amounts
from torch_gsbog.errors import InfeasibleError
from torch_gsbog.problem.graph import node_names

# In place of an edge: an arc that stays at its node, and one that takes what is not shipped.
STAYS, LEFT_OVER = -1, -2
# What serves as the cost, the preferred first.
COSTS = ("cost", "time", "travel_time", "length")
# Totals that differ by less than this share were meant to be equal.
_EQUAL_TOTALS = 1e-6


class Edges(NamedTuple):
    """The file's figures, each [E]."""

    cost: np.ndarray
    capacity: np.ndarray
    least: np.ndarray

    @classmethod
    def of(cls, data: Data) -> "Edges":
        def column(default: float, *keys: str) -> torch.Tensor:
            for key in keys:
                if key in data:
                    return as_values(f"data.{key}", key, data, (data.num_edges,)).detach()
            return torch.full((data.num_edges,), default, dtype=torch.float64)

        cost, capacity = column(1.0, *COSTS), column(np.inf, "capacity")
        refuse("cost", cost, ~(cost > -np.inf), "Give each edge a cost, or inf to close it.")
        refuse("capacity", capacity, ~(capacity >= 0), "Use 0 or more, or inf for no limit.")
        refuse_unless_amounts("min_flow", least := column(0.0, "min_flow"))
        capacity = capacity.masked_fill(cost == np.inf, 0.0)
        for edge in (least > capacity).nonzero().flatten().tolist():
            raise InfeasibleError(
                f"{edge_name(data, edge)} must carry {least[edge]:g}, and can carry at most "
                f"{capacity[edge]:g}. Lower its minimum, or raise its capacity."
            )
        return cls(cost.numpy(), capacity.numpy(), least.numpy())


class Statement(NamedTuple):
    """A network, and what its arcs and nodes stand for."""

    network: Network
    least: np.ndarray  # [arcs]: the lower bounds
    edge: np.ndarray  # [arcs]: of the graph, or STAYS or LEFT_OVER
    period: np.ndarray  # [arcs]: in which it leaves
    node: np.ndarray  # [nodes]: of the graph, or LEFT_OVER
    held: np.ndarray  # [nodes]: the supply, before the node's own demand is taken off

    @property
    def wanted(self) -> np.ndarray:
        """The demand at each node."""
        return np.where(self.node == LEFT_OVER, 0.0, self.held - self.network.supply)

    def above_least(self) -> Network:
        """The network of what the arcs carry beyond their lower bounds."""
        network = self.network
        supply = network.supply - network.outflow(self.least)
        total = max(network.total, self.least.max(initial=0.0))
        return network._replace(capacity=network.capacity - self.least, supply=supply, total=total)


def state(data: Data, edges: Edges, supply: np.ndarray, demand: np.ndarray) -> Statement:
    """A zone is left from a node of its own, and a last node takes what is left over."""
    size, (tail, head) = data.num_nodes, data.edge_index.numpy()
    zones = np.arange(0)
    if "through" in data:
        zones = np.flatnonzero(as_values("data.through", "through", data, (size,)) == 0)
    exit_of = np.arange(size)
    exit_of[zones] = size + np.arange(len(zones))
    node = np.concatenate([np.arange(size), zones, [LEFT_OVER]])

    if supply.sum() > demand.sum():
        # A huge supply, for no limit, would drown the rest.
        supply = supply.clip(max=demand.sum() + edges.least.sum())
    surplus = supply.sum() - demand.sum()
    if demand.any() and abs(surplus) <= _EQUAL_TOTALS * demand.sum():
        supply, surplus = supply * (demand.sum() / supply.sum()), 0.0
    held = np.bincount(exit_of, supply, len(node))
    net = held - np.concatenate([demand, np.zeros(len(zones)), [max(surplus, 0.0)]])

    used = np.flatnonzero(edges.capacity > 0)
    own = zones[(supply[zones] > 0) & (demand[zones] > 0)]
    spare = np.flatnonzero(held) if surplus > 0 else used[:0]
    smallest = np.append(supply[supply > 0], demand[demand > 0]).min(initial=np.inf)
    added = (0, len(own) + len(spare))
    network = Network(
        tail=np.concatenate([exit_of[tail[used]], exit_of[own], spare]),
        head=np.concatenate([head[used], own, np.full_like(spare, len(node) - 1)]),
        cost=np.pad(edges.cost[used], added),
        capacity=np.concatenate([edges.capacity[used], np.full(len(own), np.inf), held[spare]]),
        supply=net,
        total=float(np.clip(1e4 * smallest, 1e-4 * demand.sum(), demand.sum())),
    )
    edge = np.concatenate([used, np.full_like(own, STAYS), np.full_like(spare, LEFT_OVER)])
    return Statement(network, np.pad(edges.least[used], added), edge, 0 * edge, node, held)


def with_finite_capacities(network: Network) -> Network:
    """Each capacity is cut to twice what some cheapest flow is sure to stay below.

    Such a flow is made of routes, which carry the supply, and of cycles of negative cost.
    """
    capacity, most = network.capacity, network.supply.clip(min=0).sum()
    total, threshold = network.total, 0.0
    while (network.cost < 0).any() and network.only(capacity > threshold).has_negative_cycle():
        larger = capacity[(capacity > threshold) & (capacity < np.inf)]
        if not len(larger):
            raise ValueError(
                "Some edges form a circle of negative cost and no capacity, so each lap would make "
                "the plan cheaper. Give one of them a capacity, or check the signs of the costs."
            )
        threshold = 32 * larger.min()
        total = max(total, float(np.median(capacity[capacity <= threshold])))
    most = max(most + capacity[capacity <= threshold].sum(), total := total or 1.0)
    return network._replace(capacity=capacity.clip(max=2 * most), total=total)


def edge_name(data: Data, edge: int) -> str:
    names, (tail, head) = node_names(data), data.edge_index[:, edge].tolist()
    return f"{names[tail]} → {names[head]}"
