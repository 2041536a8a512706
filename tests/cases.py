"""Seeded random cases for the reference solver, and their counterparts in the product."""

import numpy as np
import torch
from torch_geometric.data import Data

from tests import reference
from torch_gsbog import Bridge, Problem
from torch_gsbog.costs import Congestion, EdgeCost, NodeCost, TerminalCost
from torch_gsbog.ops.policy import Policy
from torch_gsbog.ops.potential import TablePotential


def random_case(seed, nodes=8, steps=10, costs=(), per_step=False, sources=3, targets=3):
    """A feasible case on a directed graph, with one-way and parallel edges and self-loops.

    `costs` holds any of "node", "edge", "congestion" and "terminal", which frees the end.
    """
    random = np.random.default_rng(seed)
    ring = random.permutation(nodes)
    edges = np.hstack([[ring, np.roll(ring, 1)], random.integers(nodes, size=(2, 2 * nodes))])
    edges = random.permutation(edges, axis=1)
    rate = random.uniform(0.2, 1.0, edges.shape[1])
    rate *= 0.8 * steps / np.bincount(edges[0], rate).max()

    one_step = np.eye(nodes, dtype=bool)
    one_step[edges[0], edges[1]] = True
    reach = np.linalg.matrix_power(one_step, steps)
    # The marginals of a plan that is positive on every pair in reach are strictly feasible.
    plan = np.zeros((nodes, nodes))
    while not plan.any():
        starts, ends = random.permutation(nodes)[:sources], random.permutation(nodes)[:targets]
        pairs = np.ix_(starts, ends)
        plan[pairs] = reach[pairs] * random.uniform(0.2, 1.0, reach[pairs].shape)
    plan /= plan.sum()

    rows = (steps,) if per_step else ()
    return reference.Case(
        edges,
        rate,
        source=plan.sum(1),
        target=None if "terminal" in costs else plan.sum(0),
        steps=steps,
        node_cost=random.uniform(0, 5, (*rows, nodes)) if "node" in costs else None,
        edge_cost=random.uniform(0, 1, (*rows, len(rate))) if "edge" in costs else None,
        terminal_cost=random.uniform(0, 4, nodes) if "terminal" in costs else None,
        congestion=20.0 if "congestion" in costs else 0.0,
    )


def as_problem(case):
    data = Data(
        edge_index=torch.tensor(case.edge_index),
        rate=torch.tensor(case.rate),
        num_nodes=len(case.source),
    )
    tables = {NodeCost: case.node_cost, EdgeCost: case.edge_cost, TerminalCost: case.terminal_cost}
    costs = [kind(torch.tensor(values)) for kind, values in tables.items() if values is not None]
    if case.congestion:
        costs.append(Congestion(case.congestion))
    target = None if case.target is None else torch.tensor(case.target)
    return Problem(data, torch.tensor(case.source), target, case.steps, case.horizon, costs)


def reference_policy(problem, solution):
    """The product's policy on the reference's potential, with the congestion price folded in."""
    values = solution.log_potential.copy()
    values[:-1] -= problem.dt * solution.price
    return Policy(problem.walk, TablePotential(torch.tensor(values)))


def reference_bridge(case):
    """The product's `Bridge` on the reference's potential, and the reference's solution."""
    problem, solution = as_problem(case), reference.solve(case)
    return Bridge(problem, reference_policy(problem, solution)), solution
