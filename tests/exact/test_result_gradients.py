"""Gradients of marginals, flows and couplings; and gradients that must be right or raise."""

import pytest
import torch
from torch.autograd import gradcheck
from torch_geometric.data import Data

from tests.convex import Convex
from tests.exact.graphs import line
from torch_gsbog import Bridge, Problem, solve
from torch_gsbog.costs import (
    Capacity,
    Congestion,
    ConvexCost,
    EdgeCost,
    NodeCapacity,
    NodeCost,
    Snapshot,
    TerminalCost,
)

RESULTS = {
    "objective": lambda bridge: bridge.objective(),
    "marginals": lambda bridge: bridge.marginals(),
    "edge_flow": lambda bridge: bridge.edge_flow(),
    "per_step": lambda bridge: bridge.edge_flow(per_step=True),
    "coupling": lambda bridge: bridge.coupling().to_dense(),
}


def everything(bridge):
    return tuple(result(bridge) for result in RESULTS.values())


def check(function, *inputs):
    """One pair of solves along a random direction in all inputs serves every result."""
    torch.manual_seed(0)
    inputs = [torch.as_tensor(values, dtype=torch.float64) for values in inputs]
    directions = [values * torch.randn_like(values) for values in inputs]

    def along(step):
        found = function(*(x + step * d for x, d in zip(inputs, directions, strict=True)))
        parts = found if isinstance(found, tuple) else [found]
        weigh = torch.Generator().manual_seed(1)
        return torch.stack([(x * torch.randn(x.shape, generator=weigh)).sum() for x in parts])

    origin = torch.zeros((), dtype=torch.float64, requires_grad=True)
    assert gradcheck(along, origin, eps=1e-4, atol=2e-6, rtol=1e-4, check_undefined_grad=False)


@pytest.mark.parametrize(
    ("kind", "commodities"),
    [
        ("fixed", 2),
        ("free end", None),
        ("smooth", None),
        ("limits", None),
        ("snapshots", 2),
    ],
)
def test_gradcheck(kind, commodities):
    case = Convex(3, (), commodities, nodes=6, steps=4, terminals=2 if kind == "smooth" else 4)

    def results(rate, node, edge, weight, plan, seen, limit):
        data = Data(edge_index=case.data.edge_index, rate=rate, num_nodes=6)
        data.capacity = limit[0] * case.total_limit
        costs = [NodeCost(node, weight[0]), EdgeCost(edge, weight[1]), TerminalCost(node[0])]
        costs += {
            "smooth": [
                Congestion(30 * weight[2]),
                ConvexCost(lambda u, i: weight[3] * edge[i] * (u + 9 * u**3), "edge"),
                ConvexCost(lambda u, i: weight[3] * u**2, "edge_total"),
            ],
            "limits": [Capacity(limit[1], True), NodeCapacity(limit[2] * case.node_limit)],
            "snapshots": [
                Snapshot(1, seen, weight[2]),
                Snapshot(2, case.marginals[2] * seen**0.02),
            ],
        }.get(kind, [])
        target = None if kind == "free end" else plan.sum(-2)
        bridge = solve(Problem(data, plan.sum(-1), target, 4, costs=costs), tol=1e-11)
        return everything(bridge) + (everything(bridge[1])[1:] if commodities else ())

    free = solve(Problem(case.data, case.source, case.target, 4))
    plan = torch.stack([own.coupling().to_dense() for own in (free if commodities else [free])])
    node = torch.rand(4, 6, generator=torch.Generator().manual_seed(0))
    inputs = case.data.rate, node, case.edge_cost, [1, 1, 1, 1], plan.squeeze(0), case.seen
    check(results, *inputs, [1, 1, 1])


def line_bridge(source=(1, 1, 0, 0), target=(0, 0, 1, 1), costs=(), **options):
    ends = (torch.as_tensor(mass).double() for mass in (source, target))
    return solve(Problem(line(4), *ends, steps=6, costs=costs, **options), tol=1e-12)


@pytest.mark.parametrize("end", ["source", "target"])
@pytest.mark.parametrize("name", ["marginals", "edge_flow", "per_step"])
def test_the_one_sided_slope_at_a_mass_of_zero(name, end):
    torch.manual_seed(0)
    mass = torch.tensor([1.0, 1, 0, 0] if end == "source" else [0, 0, 1.0, 1]).double()
    direction, costs = 1 - 2 * mass, [ConvexCost(lambda u, i: 2 * u**2)]
    result = RESULTS[name](line_bridge(**{end: mass.requires_grad_()}, costs=costs))
    loss = torch.randn_like(result)
    (slope,) = torch.autograd.grad(result, mass, loss)
    nudged = RESULTS[name](line_bridge(**{end: mass + 1e-6 * direction}, costs=costs))
    rise = ((nudged - result) * loss).sum().item()
    assert (slope @ direction).item() == pytest.approx(rise / 1e-6, rel=1e-4)


def test_a_loss_that_leans_on_tiny_masses():
    def loss(cost):
        bridge = solve(Problem(line(4), {0: 1}, {1: 1}, steps=6, costs=[EdgeCost(cost)]))
        return bridge.marginals()[3, 3].log()

    check(loss, [1, 9, 9, 1, 9, 9])


def two_lanes(*costs, source=None, **options):
    data = Data(edge_index=torch.tensor([[0, 0], [1, 1]]), capacity=torch.tensor([30.0, 90]))
    return Problem(data, source or {0: 100}, {1: 100}, steps=1, costs=costs, **options)


@pytest.mark.parametrize("through", [lambda cost: cost, lambda cost: cost + 1])
def test_a_problem_knows_that_its_tensor_has_changed(through):
    cost = torch.nn.Parameter(torch.zeros(2))
    problem = two_lanes(EdgeCost(through(cost)))
    objective = solve(problem).objective()
    cost.data -= 1
    with pytest.raises(RuntimeError, match=r"has changed.*Make the Problem again"):
        solve(problem)
    with pytest.raises(RuntimeError, match=r"has changed.*before the step"):
        objective.backward()


@pytest.mark.parametrize("name", RESULTS)
def test_a_second_derivative_raises(name):
    def result(cost):
        return RESULTS[name](solve(two_lanes(EdgeCost(cost)))).flatten()[0]

    with pytest.raises(RuntimeError, match="no second derivatives"):
        torch.autograd.functional.hessian(result, torch.zeros(2))


def test_a_weight_and_a_mass_in_a_dict():
    weight, mass = (torch.tensor(value, requires_grad=True) for value in (1.0, 100.0))
    costs = EdgeCost(torch.tensor([0, 3.0]), weight), Capacity()
    bridge = solve(two_lanes(*costs, source={0: mass}), tol=1e-10)
    bridge.objective().backward()
    assert weight.grad.item() == pytest.approx(0.7 * 3)
    assert mass.grad.item() == pytest.approx(bridge.tolls()[0, 0].item() * 30 / 100**2)


@pytest.mark.parametrize("name", RESULTS)
def test_what_has_no_gradient_raises_even_in_a_sum(name):
    cost, horizon = torch.zeros(2, requires_grad=True), torch.tensor(1.0, requires_grad=True)
    exact = solve(two_lanes(EdgeCost(cost), horizon=horizon))
    with pytest.raises(RuntimeError, match="no gradient in horizon"):
        RESULTS[name](exact).sum().backward()
    learned = Bridge(two_lanes(EdgeCost(cost)), exact._policy)
    with pytest.raises(RuntimeError, match="learned or loaded"):
        (RESULTS[name](learned).sum() + cost.sum()).backward()


def test_results_under_a_function():
    check(lambda w: line_bridge(costs=[lambda t, p: w * t]).marginals(), [1, 5, 2, 0])
    weight = torch.tensor(2.0, requires_grad=True)
    with pytest.raises(RuntimeError, match="as a ConvexCost"):
        line_bridge(costs=[lambda t, p: weight * p]).marginals()[2, 1].backward()


def test_a_rate_of_zero_raises():
    rates = torch.tensor([1.0, 1, 1, 0, 1, 1], requires_grad=True)
    with pytest.raises(RuntimeError, match="rate of zero"):
        line_bridge(rates=rates).edge_flow()[0].backward()
