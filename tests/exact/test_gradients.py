"""Gradients of the objective against finite differences."""

import pytest
import torch
from torch.autograd import gradcheck
from torch_geometric.data import Data

from tests.cases import random_case
from tests.exact.graphs import line, with_binding_capacity
from torch_gsbog import Problem
from torch_gsbog.costs import Capacity, Congestion, EdgeCost, NodeCost, TerminalCost
from torch_gsbog.exact import solve
from torch_gsbog.ops import checkpoints


def check(function, *inputs):
    torch.manual_seed(0)
    inputs = [torch.as_tensor(values).double().requires_grad_() for values in inputs]
    assert gradcheck(function, inputs, eps=1e-5, atol=1e-5, rtol=1e-4, fast_mode=True)


def on_support(mass, values):
    """A marginal with the support of `mass`, and these values there."""
    support = torch.as_tensor(mass).nonzero().squeeze(1)
    return torch.zeros(len(mass)).double().index_copy(0, support, values / values.sum())


@pytest.mark.parametrize("kind", ["fixed", "per step", "congestion", "free end", "checkpoints"])
def test_rates_costs_and_marginals(kind, monkeypatch):
    case = random_case(1, steps=7, costs=("node", "edge"), per_step=kind != "fixed")
    if kind == "checkpoints":
        monkeypatch.setattr(checkpoints, "MOST_TABLE_CELLS", 0)

    def objective(rate, node, edge, terminal, source, target):
        data = Data(edge_index=torch.tensor(case.edge_index), rate=rate / 2, num_nodes=8)
        costs = [NodeCost(node), EdgeCost(edge), TerminalCost(terminal)]
        costs += [Congestion(30)] * (kind == "congestion")
        ends = on_support(case.source, source), on_support(case.target, target)
        problem = Problem(data, *ends[: 1 if kind == "free end" else 2], steps=7, costs=costs)
        return solve(problem, tol=1e-12).objective()

    marginals = case.source[case.source > 0], case.target[case.target > 0]
    check(objective, case.rate, case.node_cost, case.edge_cost, torch.arange(8), *marginals)


def test_under_capacities():
    case, problem = with_binding_capacity(1, steps=6)

    def objective(rate, edge):
        data = Data(edge_index=problem.data.edge_index, rate=rate, capacity=problem.capacity)
        data.num_nodes, costs = 8, [EdgeCost(edge), Capacity(1)]
        return solve(
            Problem(data, problem.source, problem.target, 6, costs=costs), 1e-12
        ).objective()

    check(objective, case.rate, case.edge_cost)


def line_objective(rate=None, source=(1, 0, 0, 0), target=(0, 0, 0, 1), costs=()):
    data = line(4)
    data.rate = torch.ones(6) if rate is None else rate
    ends = (torch.as_tensor(mass).double() for mass in (source, target))
    return solve(Problem(data, *ends, steps=8, costs=costs), tol=1e-12).objective()


@pytest.mark.parametrize(
    "name, values, direction",
    [
        ("rate", [1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 2, 3]),
        ("source", [1, 0, 0, 0], [-3, 1, 2, 0]),
    ],
)
def test_the_one_sided_slope_at_zero(name, values, direction):
    values, direction = torch.tensor(values).double(), torch.tensor(direction).double()
    objective = line_objective(**{name: values.requires_grad_()})
    (slope,) = torch.autograd.grad(objective, values)
    nudged = line_objective(**{name: values + 1e-7 * direction})
    assert (slope @ direction).item() == pytest.approx((nudged - objective).item() / 1e-7, rel=1e-4)


def test_infinite_slopes_and_closures_leave_the_gradient_finite():
    rate, target = torch.tensor([1.0, 1, 1, 0, 1, 1]), torch.tensor([0, 0.5, 0.5, 0])
    edge, node = torch.tensor([0, 0, 0, 0, torch.inf, 0]), torch.tensor([0, 0, 0, torch.inf])
    inputs = [values.requires_grad_() for values in (rate, torch.eye(4)[0], target, edge, node)]
    objective = line_objective(*inputs[:3], costs=[EdgeCost(edge), NodeCost(node)])
    slopes = torch.autograd.grad(objective, inputs)
    assert all(slope.isfinite().all() for slope in slopes)
    assert [slopes[2][0], slopes[3][4], slopes[4][3]] == pytest.approx([0, 0, 0], abs=1e-12)


def test_the_parameters_of_a_function_of_time():
    check(lambda weight: line_objective(costs=[lambda t, p: weight * t]), [1, 5, 2, 0])


def test_a_function_of_the_density():
    """The equilibrium is no minimum, and this function's Jacobian is not symmetric."""

    def objective(values):
        weight, rate, source = values.split([4, 6, 2])
        costs = [lambda t, p: weight * (p**2 + p.roll(1)), Congestion(5)]
        return line_objective(rate, on_support([1, 1, 0, 0], source), costs=costs)

    torch.manual_seed(0)
    values, direction = 1 + torch.rand(2, 12).double()
    (slope,) = torch.autograd.grad(objective(values.requires_grad_()), values)
    rise = objective(values + 1e-5 * direction) - objective(values - 1e-5 * direction)
    assert (slope @ direction).item() == pytest.approx(rise.item() / 2e-5, rel=1e-5)


def test_a_function_that_hides_its_slope_is_refused_rather_than_wrong():
    weight = torch.tensor(3.0, requires_grad=True)
    objective = line_objective(costs=[lambda t, p: weight * p.detach()])
    with pytest.raises(RuntimeError, match="depends on p"):
        objective.backward()
