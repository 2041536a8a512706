"""Problems that underflow, or stall Sinkhorn's iteration, and those with no solution."""

import math

import pytest
import torch
from scipy.optimize import linear_sum_assignment
from scipy.special import logsumexp
from scipy.stats import multinomial
from torch_geometric.data import Data

from tests.cases import as_problem, random_case
from tests.exact.graphs import assignment, line, with_binding_capacity, with_costs
from torch_gsbog import ConvergenceError, InfeasibleError, Problem
from torch_gsbog.costs import Capacity, Congestion, EdgeCost, NodeCost, TerminalCost
from torch_gsbog.exact import progress, solve
from torch_gsbog.ops import sweep
from torch_gsbog.problem.feasibility import capacity


def solved(problem, tol=1e-6):
    """The report, once it shows that the bridge is feasible and that the dual agrees."""
    report = solve(problem, tol).report(1)
    assert report.terminal_tv <= tol
    assert abs(report.gap) <= 100 * tol * (1 + abs(report.objective))
    return report


def test_two_thousand_steps_on_a_line():
    problem = Problem(line(3000), {600: 1}, {2400: 1}, steps=2000)
    ways = [(1800 + back, back, 200 - 2 * back) for back in range(101)]
    log_chance = logsumexp(multinomial.logpmf(ways, 2000, [0.25, 0.25, 0.5]))
    assert log_chance < -1500
    assert solve(problem).objective().item() == pytest.approx(-log_chance, rel=1e-10)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("factor", [1e6, -1e6])
def test_costs_of_a_million(seed, factor):
    case = random_case(seed, nodes=20, costs=("node", "edge"), sources=8, targets=8)
    case.node_cost *= factor
    case.edge_cost *= factor
    solved(as_problem(case))


def test_a_steep_assignment():
    cost = 1000 * torch.rand(200, 200, generator=torch.Generator().manual_seed(0)).double()
    best = cost[linear_sum_assignment(cost)].mean().item()
    assert best <= solved(assignment(cost)).cost < best + 0.5


def test_a_huge_cost_is_as_good_as_a_closure():
    problem = as_problem(random_case(1))
    node = torch.zeros(8).double().index_fill(0, torch.tensor(2), 1.0)
    huge, closed = (
        solved(with_costs(problem, NodeCost(node.masked_fill(node > 0, cost)), Congestion(50)))
        for cost in (1e30, torch.inf)
    )
    assert huge.objective == pytest.approx(closed.objective, abs=1e-6)


def test_rates_of_next_to_nothing():
    data = line(4)
    data.rate = torch.full((6,), 1e-30, dtype=torch.float64)
    report = solved(Problem(data, {0: 1}, {3: 1}, steps=5))
    assert report.objective == pytest.approx(-3 * math.log(1e-30 / 5) - math.log(10))


def test_exactly_enough_steps():
    report = solved(Problem(line(6), {0: 1}, {5: 1}, steps=5))
    assert report.objective == pytest.approx(math.log(2 * 4**4))


def test_nodes_that_cannot_stay():
    ring = Data(edge_index=torch.tensor([[0, 1, 2], [1, 2, 0]]), rate=torch.full((3,), 4.0))
    assert solved(Problem(ring, {0: 1, 1: 2}, {1: 1, 2: 2}, steps=4)).objective == pytest.approx(0)


@pytest.mark.parametrize("costs", [[], [Congestion(10)]])
def test_scalings_that_diverge(costs):
    """Node 3 could reach either target, but node 0 needs all of the nearer one."""
    problem = Problem(line(6), {0: 1, 3: 1}, {2: 1, 5: 1}, steps=3, costs=costs)
    solved(problem, tol=1e-9)


def test_supplies_that_equal_nearby_demands():
    solved(Problem(line(40), {0: 3, 19: 1, 39: 2}, {3: 3, 22: 1, 36: 2}, steps=40), tol=1e-12)


@pytest.mark.parametrize("costs", [[], [Congestion(10)]])
def test_components_that_balance_only_in_float32(costs):
    edges = line(4).edge_index
    data = Data(edge_index=torch.cat([edges, edges + 4], dim=1), num_nodes=9)
    source = torch.tensor([0.1, 0.2, 0, 0, 0.7, 0, 0, 0, 0])
    target = torch.tensor([0, 0, 0, 0.3, 0, 0, 0.3, 0.4, 0])
    assert abs(solved(Problem(data, source, target, steps=6, costs=costs)).gap) < 1e-5


def test_a_road_that_is_closed_for_a_while():
    closure = torch.zeros(8, 6)
    closure[:5, 1] = torch.inf
    bridge = solve(Problem(line(4), {0: 1}, {3: 1}, steps=8, costs=[EdgeCost(closure)]))
    assert bridge.edge_flow(per_step=True)[:5, 1].sum() == 0
    assert bridge.report(1).terminal_tv < 1e-12


def test_a_terminal_cost_beside_a_target_changes_only_the_objective():
    problem, cost = as_problem(random_case(0)), torch.arange(8.0).double()
    extra = solved(with_costs(problem, TerminalCost(cost))).objective - solved(problem).objective
    assert extra == pytest.approx((problem.target @ cost).item())


def test_heavy_congestion():
    solved(with_costs(as_problem(random_case(2, nodes=15)), Congestion(1e6)))


def test_capacities_under_steep_costs():
    case, problem = with_binding_capacity(2, steps=6)
    report = solved(with_costs(problem, EdgeCost(torch.tensor(case.edge_cost), 300)))
    assert report.max_load == pytest.approx(1, abs=1e-6)


def queue(units):
    """Three hops in five steps, so the middle edge is in use for three of them."""
    data = line(4)
    data.capacity = torch.tensor([9.0, 1.0, 9.0, 9.0, 9.0, 9.0])
    return Problem(data, {0: 1}, {3: 1}, steps=5, costs=[Capacity(units)])


def test_capacities_that_just_carry_the_demand():
    flow = solve(queue(3)).edge_flow(per_step=True)[:, 1]
    assert flow.tolist() == pytest.approx([0, 1 / 3, 1 / 3, 1 / 3, 0], abs=2e-6)


@pytest.mark.parametrize("units", [3.001, 4.5])
def test_capacities_that_cannot(units, monkeypatch):
    with pytest.raises(InfeasibleError, match=r"cannot carry .* 1 \(1 → 2\)"):
        queue(units)
    # On a large graph the steps are pooled, and on a huge one it is left to the solver.
    monkeypatch.setattr(capacity, "_MOST_ARCS", 0)
    with pytest.raises(InfeasibleError, match=r"cannot carry .* 1 \(1 → 2\)"):
        queue(units)
    monkeypatch.setattr(capacity, "_MOST_SLOTS", 0)
    problem = queue(units)
    with pytest.raises(InfeasibleError, match=r"cannot carry .* 1 \(1 → 2\)"):
        solve(problem)


def test_a_function_that_closes_the_only_way():
    def wall(t, p):
        return torch.tensor([0, 0, torch.inf, 0])

    with pytest.raises(InfeasibleError, match="infinite costs"):
        solve(Problem(line(4), {0: 1}, {3: 1}, steps=8, costs=[wall]))


@pytest.mark.parametrize("costs", [(), ("congestion",)])
def test_stopping_short_raises_with_the_best_bridge(costs):
    problem = as_problem(random_case(1, costs=costs))
    with pytest.raises(ConvergenceError, match="max_iterations=1: raise") as caught:
        solve(problem, tol=1e-12, max_iterations=1)
    assert f"{caught.value.error:.3g}" in str(caught.value)
    assert caught.value.bridge.report(1).terminal_tv <= caught.value.error * (1 + 1e-9) < 1


def test_a_tolerance_beyond_float64_raises():
    with pytest.raises(ConvergenceError, match="float64"):
        solve(as_problem(random_case(1)), tol=1e-30)


@pytest.mark.parametrize("argument", [{"tol": 0}, {"tol": math.nan}, {"max_iterations": 0}])
def test_bad_arguments(argument):
    with pytest.raises(ValueError, match=next(iter(argument))):
        solve(as_problem(random_case(1)), **argument)


def test_only_a_long_solve_shows_progress(capsys, monkeypatch):
    problem = as_problem(random_case(1))
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 1e9)
    solve(problem)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    solve(problem, progress=False)
    assert capsys.readouterr().err == ""
    solve(problem)
    assert "Solving" in capsys.readouterr().err


def test_an_interrupt_is_heard_within_a_sweep(monkeypatch):
    def interrupt(self, share):
        raise KeyboardInterrupt(share)

    monkeypatch.setattr(sweep, "_TERMS_PER_CALL", 1)
    monkeypatch.setattr(progress.Progress, "swept", interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(as_problem(random_case(1, steps=10)))
    assert caught.value.args[0] == pytest.approx(0.1)
