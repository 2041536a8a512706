"""Each kind of convex cost, and mixes, against cvxpy; and what is said of them."""

import math

import numpy as np
import pytest
import torch

from tests.convex import KINDS, MIXES, Convex
from tests.exact.graphs import line
from torch_gsbog import InfeasibleError, Problem, load, solve
from torch_gsbog.costs import (
    Capacity,
    ConvexCost,
    EdgeCost,
    NodeCapacity,
    NodeCost,
    Snapshot,
    UsageCost,
)

ALL = [(kind,) for kind in KINDS] + MIXES


@pytest.mark.parametrize("kinds", ALL, ids=" + ".join)
def test_cvxpy(kinds):
    case = Convex(
        1 + 2 * (kinds == ("total capacity",)), kinds, terminals=3 if "congestion" in kinds else 6
    )
    bridge, (optimum, flow) = solve(case.problem()), case.optimum()
    report = bridge.report(1)
    assert report.objective == pytest.approx(optimum, abs=2e-5)
    assert report.lower_bound == pytest.approx(optimum, abs=2e-5)
    assert report.objective == pytest.approx(report.kl + report.cost + report.congestion_cost)
    np.testing.assert_allclose(bridge.edge_flow(per_step=True), flow, atol=2e-4)
    assert len(report.costs) == len(kinds)
    assert any(bridge.multipliers(name).abs().max() > 0.01 for name in report.costs)
    assert all(figures.get("load", 0) <= 1 + 1e-6 for figures in report.costs.values())


@pytest.mark.parametrize("kind", KINDS[:-1])
def test_multipliers_as_fixed_costs_give_the_same_policy(kind):
    case = Convex(1, (kind,), terminals=3)
    problem = case.problem()
    bridge = solve(problem, tol=1e-8)
    prices = bridge.multipliers(problem.costs[1])
    on_nodes = prices.size(-1) == problem.num_nodes
    fixed = NodeCost(prices[:-1] / problem.dt) if on_nodes else EdgeCost(prices)
    same = Problem(case.data, case.source, case.target, 6, costs=[problem.costs[0], fixed])
    torch.testing.assert_close(solve(same, 1e-9).marginals(), bridge.marginals(), atol=1e-6, rtol=0)


@pytest.mark.parametrize("kinds", MIXES, ids=" + ".join)
def test_a_file_keeps_the_costs(kinds, tmp_path):
    bridge = solve(Convex(2, kinds, terminals=3).problem(), tol=1e-9)
    bridge.save(tmp_path / "bridge.pt")
    loaded = load(tmp_path / "bridge.pt")
    report, kept = bridge.report(1), loaded.report(1)
    assert (kept.objective, kept.lower_bound) == pytest.approx((report.objective,) * 2, abs=1e-7)
    for name, figures in report.costs.items():
        assert kept.costs[name] == pytest.approx(figures)
        torch.testing.assert_close(loaded.multipliers(name), bridge.multipliers(name))
    assert solve(loaded.problem).objective().item() == pytest.approx(report.objective, abs=1e-5)
    loaded.save(tmp_path / "again.pt")
    assert load(tmp_path / "again.pt").report(1).objective == pytest.approx(kept.objective)


def along_a_line(*costs, steps=6, target=True):
    data = line(4)
    data.capacity = torch.tensor([9.0, 0.9, 9, 9, 9, 9])
    return Problem(data, {0: 1}, {3: 1} if target else None, steps, costs=costs)


def test_a_cost_in_one_class():
    class Cubic(UsageCost):
        on = "node"

        def value(self, usage, index):
            return 5 * usage**3

    own, built_in = (solve(along_a_line(c)) for c in (Cubic(), ConvexCost(lambda u, i: 5 * u**3)))
    assert own.report(1).costs == {"Cubic": built_in.report(1).costs["ConvexCost"]}


@pytest.mark.parametrize(
    "function",
    [
        lambda u, i: torch.nn.functional.huber_loss(9 * u, 0 * u, "none"),
        lambda u, i: (u * (i == 1) / (0.4 - u * (i == 1))).masked_fill(
            (i == 1) & (u >= 0.4), math.inf
        ),
        lambda u, i: -2 * u.sqrt(),
        lambda u, i: 5 * u**1.5,
        lambda u, i: 1e4 * (u - 0.25) ** 2,
        lambda u, i: torch.nn.functional.linear(u[:, None] ** 2, torch.full((1, 1), 4.0))[:, 0],
        lambda u, i: torch.ones_like(u),
    ],
    ids=["huber", "barrier", "root", "power", "stiff", "float32", "constant"],
)
def test_awkward_functions_close_their_gap(function):
    report = solve(along_a_line(ConvexCost(function))).report(1)
    assert report.gap == pytest.approx(0, abs=1e-5 * (1 + abs(report.objective)))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda u, i: u.sqrt(), "not convex"),
        (lambda u, i: u.clamp(max=0.3), "not convex"),
        (lambda u, i: u**2 - u**4, "not convex"),
        (lambda u, i: (0.5 - u).log(), "NaN"),
        (lambda u, i: (u**2).sum(), "do not sum"),
        (lambda u, i: 1.0, "returned 1.0"),
        (lambda u, i: u.detach() ** 2, "no slope"),
        (lambda u, i: u * u.sum(), "entry by entry"),
        (lambda u, i: torch.ones(4) * u, "by `index`"),
        (lambda u: u, r"f\(usage, index\)"),
        (3, "Pass a function"),
    ],
)
def test_a_bad_function_is_named(function, message):
    with pytest.raises(ValueError, match=message):
        along_a_line(ConvexCost(function))


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (ConvexCost(lambda u, i: u, "nodes"), "'node', 'edge' or 'edge_total'"),
        (Snapshot(0, {0: 1}), "from 1 to steps=6"),
        (Snapshot(7, {0: 1}), "from 1 to steps=6"),
        (Snapshot(2, {0: 0}), "no mass"),
        (Snapshot(2, {0: 1}, -1), "Snapshot.weight"),
        (NodeCapacity(torch.tensor([1, -1, 1, 1])), "0 or more"),
        (NodeCapacity(torch.ones(3)), r"shape \[4\]"),
        (Capacity(1, total="yes"), "True or False"),
    ],
)
def test_bad_arguments(cost, message):
    with pytest.raises(ValueError, match=message):
        along_a_line(cost)


@pytest.mark.parametrize(
    ("cost", "place"),
    [
        (Capacity(1, total=True), r"1 \(1 → 2\)"),
        (NodeCapacity(torch.tensor([1, 1, 0.2, 1]), 1), "node 2"),
        (Snapshot(1, {1: 1, 2: 1}), "node 2"),
        (Snapshot(5, {0: 1, 3: 1}), "node 0"),
    ],
)
def test_limits_that_cannot_be_met_name_the_place(cost, place):
    with pytest.raises(InfeasibleError, match=place):
        solve(along_a_line(cost))


def test_auto_steps_leave_time_to_pass_a_narrow_node():
    narrow = NodeCapacity(torch.tensor([1, 1, 0.02, 1]), 1)
    assert 50 < along_a_line(narrow, steps="auto").steps < 100


def test_a_total_that_is_too_low_names_the_shortfall():
    with pytest.raises(InfeasibleError, match=r"1 of all mass .* only 0\.9 fits"):
        along_a_line(Capacity(1, total=True), steps="auto")


def test_a_hard_snapshot_at_the_end_is_a_target():
    hard = solve(along_a_line(Snapshot(-1, {2: 1, 3: 3}), target=False), tol=1e-9)
    plain = solve(Problem(line(4), {0: 4}, {2: 1, 3: 3}, steps=6), tol=1e-9)
    torch.testing.assert_close(hard.marginals(), plain.marginals())


def test_a_snapshot_of_no_weight_changes_nothing():
    assert (
        solve(along_a_line(Snapshot(2, {3: 1}, 0))).objective() == solve(along_a_line()).objective()
    )


def test_a_total_capacity_loads_an_edge_by_its_total():
    bridge = solve(along_a_line(Capacity(0.8, total=True)))
    report, load = bridge.report(1), 0.8 * bridge.edge_flow()[1].item() / 0.9
    assert (report.max_load, report.load_units) == pytest.approx((load, 0.8))
