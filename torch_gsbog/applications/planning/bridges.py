"""A network's flow as a bridge of one step, and the ever steeper bridges that find the cheapest.

Each arc is a source that holds its capacity. What it sends to the arc's head is the flow, and pays
the cost; what it sends to the tail is unused. Each node is a target that takes its demand, plus the
capacity of the arcs that leave it. So no flow can pass a capacity, a route may have any length, and
the bridge's potentials are prices at the nodes. Capacities must be finite.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch_geometric.data import Data

from torch_gsbog.applications.planning.network import DUST, Network
from torch_gsbog.bridge import Bridge
from torch_gsbog.costs import EdgeCost
from torch_gsbog.errors import ConvergenceError
from torch_gsbog.exact import solve
from torch_gsbog.problem import Problem

STEEPENING = 4.0
_MOST_STAGES = 30
# The proven share above the cheapest at which to try to prove a flow the cheapest, and to stop.
_NEAR, _NEAREST = 1e-4, 2e-7
_PROOF_ROUNDS = 500
_MOST_ITERATIONS = 500
# As shares of the total: what a final flow should leave out of place, and what it may.
_EXACT, _TOLERABLE = 0.01 * DUST, 1e-5
_TOO_WIDE = (
    "No plan was found: the costs or the amounts span too many orders of magnitude. To close an "
    "edge, give it a capacity of 0 and not a huge cost; for no limit, leave its capacity empty."
)


class Stage(NamedTuple):
    """One bridge, in the network's units."""

    weight: float  # of the costs, against the entropy
    flow: np.ndarray
    price: np.ndarray
    bridge: Bridge | None = None


class Cheapest(NamedTuple):
    flow: np.ndarray
    price: np.ndarray
    lower_bound: float
    stages: list[Stage]  # on the way, from the flattest, and without their bridges


class _Feasible(Problem):
    def _require(self, feasibility: Any) -> None:
        """One maximum flow has settled it for all weights."""


def cheapest(network: Network, enough: float = _NEAREST) -> Cheapest:
    """A flow of least cost, with prices that prove it so, or at least within `enough` of it."""
    stage = Stage(1.0, np.zeros_like(network.cost), np.zeros_like(network.supply))
    if not len(network.cost):
        return Cheapest(stage.flow, stage.price, 0.0, [])
    amounts = np.abs(network.supply) / network.total
    rough = min(1e-3, 0.1 * amounts[amounts > DUST].min(initial=1.0))
    weight, gap, stages = 1 / (np.abs(network.cost).mean() or 1.0), 1.0, []
    for _ in range(_MOST_STAGES):
        # Each bridge need only be as exact as the next one's start.
        stage = bridge_at(network, weight, stage, max(min(rough, 0.01 * gap), DUST))
        stages.append(stage._replace(bridge=None))
        if (gap := _gap(network, stage)) <= max(_NEAR, enough):
            stage = bridge_at(network, weight, stage)
            proof = network.residual(stage.flow).settled(stage.price, _PROOF_ROUNDS)
            if proof is not None or gap <= enough:
                price = stage.price if proof is None else proof
                return Cheapest(stage.flow, price, network.lower_bound(price), stages)
        weight *= STEEPENING
    raise ConvergenceError(_TOO_WIDE)


def bridge_at(network: Network, weight: float, start: Stage, error: float = _EXACT) -> Stage:
    """The bridge at this weight, with at most this share of the total out of place."""
    tail, head, _, capacity, supply, total = network
    nodes, arcs = len(supply), len(tail)
    # Something stays at every node, so that each is a target and has a price.
    resting = np.full(nodes, 1e-3 * total)
    source = np.concatenate([resting, capacity])
    target = np.pad(resting + np.bincount(tail, capacity, nodes) - supply, (0, arcs))
    edges = np.stack([np.tile(nodes + np.arange(arcs), 2), np.concatenate([head, tail])])

    # The prices so far go into the costs, where rounding harms nothing, and grow with the weight.
    known = start.price - (0 if start.bridge is None else _scaling(start.bridge, nodes) / weight)
    # One nat more on each edge keeps a flat bridge from filling half of every capacity.
    cost = EdgeCost(torch.from_numpy(np.pad(weight * network.reduced_cost(known) + 1, (0, arcs))))
    data = Data(edge_index=torch.from_numpy(edges), num_nodes=nodes + arcs)
    rates = torch.full((2 * arcs,), 0.5, dtype=torch.float64)
    ends = torch.from_numpy(source), torch.from_numpy(target)
    problem = _Feasible(data, *ends, steps=1, costs=[cost], rates=rates)
    tol = max(error * total / problem.total, 1e-14)
    try:
        bridge = solve(problem, tol, _MOST_ITERATIONS, progress=False, start=start.bridge)
    except ConvergenceError as stalled:
        bridge = stalled.bridge
    flow = problem.total * bridge.edge_flow()[:arcs].numpy()
    misplaced = np.abs(network.outflow(flow) - supply).sum()
    if error <= _EXACT and not misplaced <= _TOLERABLE * max(total, np.abs(supply).sum()):
        raise ConvergenceError(_TOO_WIDE)
    price = known + _scaling(bridge, nodes) / weight
    return Stage(weight, flow, price - price[supply.argmax()], bridge)


def break_ties(network: Network, flow: np.ndarray, second_cost: np.ndarray) -> np.ndarray:
    """Of the flows as cheap as this one, the least in a second cost.

    A steep bridge shares its flow among all cheapest ones, so they differ only on the arcs that it
    leaves neither empty nor full. A little noise leaves no tie, so whole amounts stay whole.
    """
    free = (flow > network.dust) & (flow < network.capacity - network.dust)
    flow, part = flow.copy(), network.carrying(flow, free)
    if not part.is_forest():
        noise = np.random.default_rng(0).uniform(0, 0.2, len(part.cost))
        flow[free] = cheapest(part._replace(cost=second_cost[free] + noise)).flow
    return flow


def _gap(network: Network, stage: Stage) -> float:
    """The share of its cost that a flow is at most above the cheapest with the same outflows."""
    reduced = network.reduced_cost(stage.price)
    gap = reduced @ stage.flow - network.capacity @ reduced.clip(max=0)
    scale = max(np.abs(network.cost) @ stage.flow, network.least_of_note)
    return float(gap / scale) if network.cost.any() else 0.0


def _scaling(bridge: Bridge, nodes: int) -> np.ndarray:
    return bridge.log_potential(1)[:nodes].numpy()
