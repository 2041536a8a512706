"""The linear problem behind a plan, and what can be proved about a flow without solving it."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

# A flow this near a bound, as a share of the total, is at it.
DUST = 1e-7
_ROUNDING = 1e-12


class Network(NamedTuple):
    """Carry `supply` at the least cost, with each arc's flow between 0 and its capacity."""

    tail: np.ndarray
    head: np.ndarray
    cost: np.ndarray
    capacity: np.ndarray
    supply: np.ndarray  # [nodes], negative for demand
    total: float  # errors are shares of this: the amount to move, or less if some parts are tiny

    @property
    def dust(self) -> np.ndarray:
        """On each arc, a flow that counts as none."""
        return np.minimum(DUST * self.total, 1e-3 * self.capacity)

    @property
    def least_of_note(self) -> float:
        """A small total cost, against which to judge a plan that costs nothing."""
        costs = np.abs(self.cost[self.cost != 0])
        return 0.01 * self.total * (costs.min() if len(costs) else 1.0)

    def only(self, arcs: np.ndarray) -> "Network":
        tail, head, cost, capacity = (values[arcs] for values in self[:4])
        return self._replace(tail=tail, head=head, cost=cost, capacity=capacity)

    def carrying(self, flow: np.ndarray, arcs: np.ndarray) -> "Network":
        """Only these arcs, with the supplies that their part of a flow meets."""
        part = self.only(arcs)
        return part._replace(supply=part.outflow(flow[arcs]))

    def outflow(self, flow: np.ndarray) -> np.ndarray:
        """What leaves each node, less what enters it."""
        size = len(self.supply)
        return np.bincount(self.tail, flow, size) - np.bincount(self.head, flow, size)

    def reduced_cost(self, price: np.ndarray) -> np.ndarray:
        return self.cost + price[self.tail] - price[self.head]

    def lower_bound(self, price: np.ndarray) -> float:
        """No flow costs less, whatever the price of a unit at each node. Capacities are finite."""
        return float(self.capacity @ self.reduced_cost(price).clip(max=0) - self.supply @ price)

    def residual(self, flow: np.ndarray) -> "Network":
        """The arcs along which a flow can change: those with room, and those in use, backwards."""
        ahead, back = self.only(flow < self.capacity - self.dust), self.only(flow > self.dust)
        return self._replace(
            tail=np.append(ahead.tail, back.head),
            head=np.append(ahead.head, back.tail),
            cost=np.append(ahead.cost, -back.cost),
            capacity=np.append(ahead.capacity, back.capacity),
        )

    def is_forest(self) -> bool:
        """Whether the supplies leave only one flow."""
        parts = connected_components(self.matrix(np.ones(len(self.tail))), directed=False)[0]
        return bool(len(self.tail) + parts == len(self.supply))

    def on_cycles(self) -> np.ndarray:
        """Which arcs lie on a cycle."""
        part = connected_components(self.matrix(np.ones(len(self.tail))), connection="strong")[1]
        return part[self.tail] == part[self.head]

    def matrix(self, lengths: np.ndarray) -> csr_array:
        """With the shortest of parallel arcs, which SciPy would add up."""
        order, size = np.argsort(lengths), len(self.supply)
        kept = order[np.unique((self.tail * size + self.head)[order], return_index=True)[1]]
        return csr_array((lengths[kept], (self.tail[kept], self.head[kept])), (size, size))

    def settled(self, price: np.ndarray, rounds: int) -> np.ndarray | None:
        """Prices lowered until no arc gains on them, by Bellman and Ford, if the rounds suffice."""
        price = price.copy()
        floor = price.min() + self.cost.clip(max=0).sum()
        for _ in range(rounds):
            offer = price[self.tail] + self.cost
            lower = offer < price[self.head] - _ROUNDING * (np.abs(offer) + np.abs(self.cost))
            if not lower.any():
                return price
            np.minimum.at(price, self.head[lower], offer[lower])
            if price.min() < floor - DUST * abs(floor):
                break
        return None

    def has_negative_cycle(self) -> bool:
        cycles = self.only(self.on_cycles())
        return cycles.settled(np.zeros(len(self.supply)), len(self.supply) + 1) is None


def savings(network: Network, flow: np.ndarray, price: np.ndarray, arcs: np.ndarray) -> np.ndarray:
    """What one more unit of capacity on each of these arcs alone would save.

    That is less than its toll where other full arcs are in the way: the unit has to get back from
    the arc's head to its tail, through the residual network.
    """
    toll, residual = -network.reduced_cost(price)[arcs], network.residual(flow)
    graph = residual.matrix(residual.reduced_cost(price).clip(min=0))
    way_back = [
        dijkstra(graph, indices=network.head[arc], limit=max(most, 0))[network.tail[arc]]
        for arc, most in zip(arcs, toll, strict=True)
    ]
    return (toll - way_back).clip(min=0)
