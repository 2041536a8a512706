"""Each baseline solves what it claims to, on a case small enough to check another way."""

import numpy as np
import pytest
import torch
from scipy.optimize import linprog, minimize
from torch_geometric.data import Data

from benchmarks.baselines import grsb
from benchmarks.baselines.attraction import attraction_flow
from benchmarks.baselines.embedding import tuned
from benchmarks.baselines.kinetic import committor, committor_guided, uncontrolled
from benchmarks.baselines.literal import literal_gsbog
from benchmarks.baselines.w1_flow import min_cost_flow, w1_flow
from torch_gsbog import InfeasibleError, Problem, solve


def two_way(pairs, **attributes):
    edges = torch.tensor(pairs).T
    return Data(edge_index=torch.cat([edges, edges.flip(0)], dim=1), **attributes)


def chain(nodes, steps, rate=2.0):
    data = two_way([(x, x + 1) for x in range(nodes - 1)], rate=torch.full((2 * nodes - 2,), rate))
    return Problem(data, {0: 1}, {nodes - 1: 1}, steps=steps)


def depots(steps=6):
    """A cheap narrow road, a parallel arc and a dear detour, from two depots to two shops."""
    edges = torch.tensor([[0, 0, 1, 2, 2, 0, 5, 1, 3], [2, 2, 2, 3, 4, 5, 3, 5, 4]])
    cost = torch.tensor([1.0, 3, 1, 1, 2, 5, 5, 4, 1])
    capacity = torch.tensor([2.0, 1, 2, 2, 1, 9, 9, 9, 1])
    data = Data(edge_index=edges, cost=cost, capacity=capacity)
    return Problem(data, {0: 12, 1: 8}, {3: 14, 4: 6}, steps=steps)


def linear_program(problem):
    nodes, steps = problem.num_nodes, problem.steps
    ends = problem.data.edge_index.numpy()
    leave, enter = (np.hstack([np.eye(nodes)[:, end], np.eye(nodes)]) for end in ends)
    balance = np.kron(np.eye(steps + 1, steps), leave) - np.kron(
        np.eye(steps + 1, steps, -1), enter
    )
    supply = np.concatenate([problem.source, np.zeros((steps - 1) * nodes), -problem.target])
    cost = np.tile(np.append(problem.data.cost, np.zeros(nodes)), steps)
    limit = np.tile(np.append(problem.capacity / problem.total, np.ones(nodes)), steps)
    return linprog(cost, A_eq=balance, b_eq=supply, bounds=[(0, most) for most in limit]).fun


@pytest.mark.parametrize("prune", [True, False])
def test_w1_flow_is_the_optimum_of_its_linear_program(prune):
    assert min_cost_flow(depots(), prune=prune).cost == pytest.approx(linear_program(depots()))


def test_w1_policy_delivers_within_capacity_at_the_optimal_cost():
    problem = depots()
    bridge = w1_flow(problem)
    assert bridge.report().terminal_tv < 1e-12
    assert bridge.report().max_load == pytest.approx(1)
    assert float(bridge.edge_flow() @ problem.data.cost.double()) == pytest.approx(
        linear_program(problem)
    )


def test_w1_flow_takes_fractions_and_says_when_capacity_is_short():
    data = two_way([(0, 1), (1, 2)])
    assert min_cost_flow(Problem(data, {0: 0.3, 1: 0.7}, {2: 1}, 4)).cost == pytest.approx(1.3)
    with pytest.raises(InfeasibleError, match="no flow in 3 steps"):
        min_cost_flow(depots(steps=3))


def test_attraction_flow_splits_as_a_current_and_arrives():
    # Routes of two and of four equal resistors carry two thirds and one third.
    data = two_way([(0, 1), (1, 5), (0, 2), (2, 3), (3, 4), (4, 5)])
    bridge = attraction_flow(Problem(data, {0: 1}, {5: 1}, steps=12))
    assert bridge.marginals()[1, [1, 2]].tolist() == pytest.approx([2 / 3, 1 / 3])
    assert bridge.report().terminal_tv < 1e-3


def test_uncontrolled_is_the_reference():
    problem = chain(4, steps=8)
    step = np.diag([0.25] * 3, 1) + np.diag([0.25] * 3, -1) + np.diag([0.75, 0.5, 0.5, 0.75])
    bridge = uncontrolled(problem)
    np.testing.assert_allclose(bridge.marginals()[-1], np.linalg.matrix_power(step, 8)[0])
    assert bridge.report().kl == pytest.approx(0, abs=1e-12)


def test_committor_of_a_fair_walk_is_linear_and_guides_by_doobs_transform():
    problem = chain(5, steps=8)
    np.testing.assert_allclose(committor(problem), np.linspace(0, 1, 5), atol=1e-9)
    law = committor_guided(problem, floor=0).kernel(0).to_dense()[2]
    np.testing.assert_allclose(law, [0, 1 / 8, 1 / 2, 3 / 8, 0], atol=1e-9)


def test_every_baseline_starts_the_same_particles():
    problem = depots()
    methods = (uncontrolled, w1_flow, attraction_flow)
    starts = [method(problem).sample(200, seed=3)[:, 0] for method in methods]
    assert len(starts[0].unique()) == 2
    assert all(torch.equal(start, starts[0]) for start in starts)


def test_tuning_returns_the_best_of_the_grid():
    problem = chain(6, steps=6)
    _, settings = tuned(
        lambda **chosen: attraction_flow(problem, **chosen),
        lambda bridge: bridge.report().terminal_tv,
        gain=[0.1, 1.0, 0.3],
    )
    assert settings == {"gain": 1.0}


def test_grsb_minimises_its_action():
    # On a chain the densities fix the flux, so a general optimiser can search them directly.
    problem, beta, intervals = chain(4, steps=40), 0.5, 4
    path = grsb.solve_path(problem, beta, intervals, tol=1e-6)

    def densities(logits):
        inner = torch.tensor(logits).view(-1, 4).softmax(1).numpy()
        return np.vstack([path.density[0], inner, path.density[-1]])

    def action(logits):
        density = densities(logits)
        theta = (density[:, 1:] + density[:, :-1]) / 2
        flux = np.diff(density.cumsum(1)[:, :-1], axis=0) * intervals
        kinetic = flux**2 / (2.0 * (theta[1:] + theta[:-1]) / 2)
        fisher = 2.0 * theta[1:-1] * np.diff(np.log(density[1:-1])) ** 2
        return (kinetic.sum() + beta**2 * fisher.sum()) / 2 / intervals

    best = minimize(action, np.zeros(4 * (intervals - 1)))
    assert path.action == pytest.approx(best.fun, rel=1e-5)
    np.testing.assert_allclose(path.density, densities(best.x), atol=1e-3)
    marginals = grsb.embed(problem, path).marginals()
    np.testing.assert_allclose(marginals[::10], path.density, atol=0.03)
    assert grsb.embed(problem, path, speed=1.25).report().terminal_tv < 0.005


@pytest.mark.filterwarnings("ignore::torch_gsbog.ConvergenceWarning")
def test_literal_recipe_learns_a_small_bridge():
    masses = torch.tensor([0.7, 0.2, 0.05, 0.05])
    problem = Problem(chain(4, 20, rate=1.0).data, masses, masses.flip(0), steps=20)
    untrained, trained = (literal_gsbog(problem, rate, iterations=50) for rate in (1e-9, 2e-2))
    best = solve(problem).marginals()
    assert (trained.marginals() - best).abs().max() < (untrained.marginals() - best).abs().max() / 2
