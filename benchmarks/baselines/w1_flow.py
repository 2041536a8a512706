"""Dynamic W1 transport: one minimum-cost flow on the time-expanded graph, in OR-Tools."""

from typing import NamedTuple

import numpy as np
from ortools.graph.python.min_cost_flow import SimpleMinCostFlow
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from benchmarks.baselines.embedding import from_moves
from torch_gsbog import Bridge, InfeasibleError, Problem

# OR-Tools takes whole numbers. Fractions are scaled until the largest is this.
RESOLUTION = 10**6


class TimeExpandedFlow(NamedTuple):
    """The arcs that carry mass. A move is an edge, or E + node for waiting."""

    step: np.ndarray
    move: np.ndarray
    mass: np.ndarray  # in fractions of the total
    cost: float  # per unit of mass


def min_cost_flow(problem: Problem, usable: float = 1.0, prune: bool = True) -> TimeExpandedFlow:
    """Hops cost `data.cost`, or 1 without it, and waiting is free.

    Args:
        problem: Its graph, marginals and steps are used, and `data.capacity` if there is one.
        usable: The share of each capacity that the plan may fill.
        prune: Leave out the arcs that no path from a source to a target can take in time. The
            optimum is the same; the paper's formulation keeps them.
    """
    nodes, steps, data = problem.num_nodes, problem.steps, problem.data
    tail, head = np.concatenate([data.edge_index.numpy(), np.tile(np.arange(nodes), (2, 1))], 1)
    source, target = problem.source.numpy(), problem.target.numpy()
    units = max((term.units for term in problem.terms.limits("edge")), default=problem.total)
    total = round(units) if _is_whole(units * np.append(source, target)) else RESOLUTION

    cost = np.zeros(len(tail))
    cost[:-nodes] = data.cost.numpy() if "cost" in data else 1
    whole_cost = (cost if _is_whole(cost) else cost * RESOLUTION / abs(cost).max()).round()
    capacity = np.full(len(tail), float(total))
    if problem.capacity is not None:
        capacity[:-nodes] = (usable * problem.capacity.numpy() * (total / units)).clip(max=total)

    first, last = np.zeros(len(tail), int), np.full(len(tail), steps - 1)
    if prune:
        first = _hops(tail, head, source, steps)[tail]
        last = last - _hops(head, tail, target, steps)[head]
    count = (last - first + 1).clip(min=0)
    move = np.repeat(np.arange(len(tail)), count)
    step = np.arange(len(move)) - np.repeat(count.cumsum() - count - first, count)

    ends = [np.flatnonzero(source), steps * nodes + np.flatnonzero(target)]
    cells = [step * nodes + tail[move], (step + 1) * nodes + head[move], *ends]
    number = np.zeros((steps + 1) * nodes, np.int32)
    number[np.concatenate(cells)] = 1
    number = number.cumsum(dtype=np.int32) - 1

    solver = SimpleMinCostFlow()
    arcs = solver.add_arcs_with_capacity_and_unit_cost(
        number[cells[0]],
        number[cells[1]],
        (capacity + 1e-9).astype(np.int64)[move],
        whole_cost.astype(np.int64)[move],
    )
    solver.set_nodes_supplies(number[ends[0]], _apportion(source, total))
    solver.set_nodes_supplies(number[ends[1]], -_apportion(target, total))
    if (status := solver.solve()) != solver.OPTIMAL:
        raise InfeasibleError(f"OR-Tools found no flow in {steps} steps: {status.name}.")
    mass = solver.flows(arcs) / total
    used = mass > 0
    return TimeExpandedFlow(step[used], move[used], mass[used], float(mass @ cost[move]))


def w1_flow(problem: Problem, usable: float = 1.0) -> Bridge:
    """The Markov policy whose expected flow is the optimal one."""
    flow = min_cost_flow(problem, usable)
    weights = np.zeros((problem.steps, problem.num_edges + problem.num_nodes))
    weights[flow.step, flow.move] = flow.mass
    return from_moves(problem, weights)


def _is_whole(values: np.ndarray) -> bool:
    return bool(np.allclose(values, values.round(), rtol=1e-9, atol=0))


def _apportion(mass: np.ndarray, total: int) -> np.ndarray:
    """Whole amounts that add up to `total`, for the nodes that have mass."""
    return np.diff((mass[mass > 0].cumsum() * total).round(), prepend=0).astype(np.int64)


def _hops(tail: np.ndarray, head: np.ndarray, start: np.ndarray, most: int) -> np.ndarray:
    graph = csr_array((np.ones(len(tail)), (tail, head)), shape=(len(start),) * 2)
    hops = dijkstra(graph, indices=np.flatnonzero(start), unweighted=True, min_only=True)
    return hops.clip(max=most + 1).astype(int)
