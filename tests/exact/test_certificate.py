"""The lower bound holds for any policy, and is tight for good ones."""

import pytest
import torch

from tests.cases import as_problem, random_case, reference_bridge
from tests.exact.graphs import with_binding_capacity
from torch_gsbog import Bridge, load
from torch_gsbog.duality import bound as certificate
from torch_gsbog.exact import solve
from torch_gsbog.ops.policy import Policy
from torch_gsbog.ops.potential import TablePotential


@pytest.mark.parametrize("columns", [0, 512])
@pytest.mark.parametrize("costs", [("node",), ("congestion",), ("terminal", "congestion")])
def test_the_bound_of_a_spoilt_policy_is_never_above_the_optimum(costs, columns, monkeypatch):
    monkeypatch.setattr(certificate, "_MOST_COLUMNS", columns)
    torch.manual_seed(0)
    problems = as_problem(random_case(1, costs=costs)), with_binding_capacity(1, costs[-1:])[1]
    for problem in problems:
        best = solve(problem, tol=1e-9)
        optimum, (walk, potential) = best.objective().item(), best._policy
        for noise in (0.01, 0.3, 10):
            values = potential.values + noise * torch.randn_like(potential.values)
            rough = walk._replace(log_weight=walk.log_weight + noise * torch.randn(walk.num_slots))
            bound = Bridge(problem, Policy(rough, TablePotential(values))).report(1).lower_bound
            assert optimum - (0.05 if noise == 0.01 else 1e3) < bound <= optimum + 1e-7


def test_with_fixed_costs_any_policy_learns_the_optimum():
    problem = as_problem(random_case(0, costs=("node", "edge")))
    aimless = Policy(problem.walk, TablePotential(torch.zeros(11, 8).double()))
    report = Bridge(problem, aimless).report(1)
    assert report.lower_bound == pytest.approx(solve(problem).objective().item())
    assert report.gap == report.objective - report.lower_bound


def test_prices_come_from_the_marginals_when_the_walk_has_none():
    bridge, solution = reference_bridge(random_case(2, steps=6, costs=("congestion",)))
    assert bridge.report(1).lower_bound == pytest.approx(solution.objective, abs=1e-6)


def test_without_a_capacity_there_are_no_tolls():
    problem = as_problem(random_case(0, costs=("congestion",)))
    assert solve(problem).tolls().equal(torch.zeros(problem.steps, problem.num_edges).double())


def test_tolls_and_bound_survive_a_file(tmp_path):
    bridge = solve(with_binding_capacity(1, ("congestion",))[1])
    bridge.save(tmp_path / "bridge.pt")
    loaded = load(tmp_path / "bridge.pt")
    torch.testing.assert_close(loaded.tolls(), bridge.tolls())
    assert loaded.report(1).lower_bound == pytest.approx(bridge.report(1).lower_bound)
