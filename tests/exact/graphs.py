"""Small problems whose answers are known."""

import torch
from torch_geometric.data import Data

from tests.cases import as_problem, random_case
from torch_gsbog import Problem
from torch_gsbog.costs import Capacity, EdgeCost
from torch_gsbog.exact import solve


def line(nodes):
    left = torch.arange(nodes - 1)
    edges = torch.stack([torch.cat([left, left + 1]), torch.cat([left + 1, left])])
    return Data(edge_index=edges, num_nodes=nodes)


def assignment(cost):
    """One step from each row to any column, at these costs."""
    size = len(cost)
    edges = torch.cartesian_prod(torch.arange(size), size + torch.arange(size)).T
    rows = (torch.arange(2 * size) < size).double()
    data = Data(edge_index=edges, num_nodes=2 * size)
    return Problem(data, rows, 1 - rows, steps=1, costs=[EdgeCost(cost.flatten())])


def with_costs(problem, *costs):
    ends = problem.source, problem.target
    return Problem(problem.data, *ends, problem.steps, costs=[*problem.costs, *costs])


def with_binding_capacity(seed, costs=(), **size):
    """A case whose capacities just fit its bridge without costs, and bind under edge costs."""
    case = random_case(seed, costs=("edge", *costs), **size)
    case.edge_cost *= 4
    flow = solve(as_problem(random_case(seed, **size))).edge_flow(per_step=True)
    problem = as_problem(case)
    problem.data.capacity = 1.05 * flow.amax(0) + 1e-3
    return case, with_costs(problem, Capacity(1))
