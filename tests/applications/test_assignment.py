import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment

from torch_gsbog import GSBoG, InfeasibleError
from torch_gsbog.applications import Assignment
from torch_gsbog.datasets import assign100_problem
from torch_gsbog.exact import solve

INF = float("inf")


def distances(n, m, seed=0):
    points = np.random.default_rng(seed).random((n + m, 2))
    return np.linalg.norm(points[:n, None] - points[n:], axis=2)


def plan_of(*arguments, **options):
    problem = Assignment(*arguments, **options)
    return problem.plan(solve(problem))


@pytest.mark.parametrize("encoding", ["edges", "nodes"])
@pytest.mark.parametrize("seed", range(3))
def test_hard_assignment_is_the_optimal_matching(encoding, seed):
    cost = distances(12, 12, seed)
    problem = Assignment(cost, encoding=encoding)
    bridge = solve(problem)
    rows, columns = linear_sum_assignment(cost)
    score = problem.score(bridge)
    assert problem.assign(bridge).tolist() == columns.tolist()
    assert score.optimal_cost == pytest.approx(cost[rows, columns].mean())
    assert score.assigned_cost == pytest.approx(score.optimal_cost)
    assert score.accuracy == 1
    assert abs(score.gap) < 0.01


@pytest.mark.parametrize("encoding", ["edges", "nodes"])
def test_rectangular_plan_is_entropic_transport(encoding):
    ot = pytest.importorskip("ot")
    cost, rows, columns = distances(3, 5), np.array([1.0, 2, 7]), np.array([4.0, 1, 1, 2, 2])
    problem = Assignment(cost, rows, columns, sharpness=0.5, encoding=encoding)
    expected = ot.sinkhorn(rows / 10, columns / 10, cost, 1 / problem.scale)
    np.testing.assert_allclose(problem.plan(solve(problem)), expected, atol=1e-5)
    np.testing.assert_allclose(problem.optimal_plan(), ot.emd(rows, columns, cost) / 10, atol=1e-9)


@pytest.mark.parametrize(("unit", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e6), (3, -100)])
def test_unit_and_offset_change_nothing(unit, offset):
    cost = distances(6, 6)
    expected = plan_of(cost, sharpness=1)
    np.testing.assert_allclose(plan_of(unit * cost + offset, sharpness=1), expected, atol=1e-5)


def test_metrics_of_a_plan_known_in_closed_form():
    problem = Assignment([[1, 2], [2, 1]], sharpness=float(np.log(3)))
    score = problem.score(solve(problem))
    assert score.mass_on_optimum == pytest.approx(0.75)
    assert (score.cost, score.gap) == pytest.approx((1.25, 0.25))
    assert score.row_entropy == pytest.approx(-0.75 * np.log(0.75) - 0.25 * np.log(0.25))


@pytest.mark.parametrize("encoding", ["edges", "nodes"])
@pytest.mark.parametrize("barred", [INF, 1e9])
def test_forbidden_pairs(encoding, barred):
    problem = Assignment([[1, barred, 5], [1, 2, barred], [barred, 1, 9]], encoding=encoding)
    bridge = solve(problem)
    assert problem.assign(bridge).tolist() == [2, 0, 1]
    assert problem.score(bridge).cost == pytest.approx(7 / 3, rel=1e-4)


def test_huge_entries_do_not_hide_the_small_ones():
    cost = np.full((8, 8), 1e9)
    for block in range(0, 8, 2):
        cost[block : block + 2, block : block + 2] = [[2, 1], [1, 2]]
    assert Assignment(cost, sharpness=3).scale == 3


def test_a_row_with_no_allowed_pair_is_named():
    with pytest.raises(InfeasibleError, match="row 1"):
        Assignment([[1, 2], [INF, INF]])


def test_ties_single_entries_and_empty_rows():
    np.testing.assert_allclose(plan_of(torch.ones(2, 4)), np.full((2, 4), 1 / 8), atol=1e-6)
    assert plan_of([[7]]).item() == pytest.approx(1)
    problem = Assignment([[1, 2], [0, 0], [2, 1]], rows=[3, 0, 3])
    assert problem.assign(solve(problem)).tolist() == [0, -1, 1]
    assert problem.score(solve(problem)).accuracy == 1


@pytest.mark.parametrize("encoding", ["edges", "nodes"])
@pytest.mark.parametrize("seed", range(4))
def test_ties_are_rounded_to_an_optimal_matching(encoding, seed):
    cost = np.random.default_rng(seed).integers(seed + 1, size=(9, 9))
    problem = Assignment(cost, rows=np.full(9, 0.1, np.float32), encoding=encoding)
    columns = problem.assign(solve(problem)).numpy()
    assert sorted(columns) == list(range(9))
    assert cost[range(9), columns].sum() == cost[linear_sum_assignment(cost)].sum()


@pytest.mark.parametrize(
    ("rows", "columns", "taken"),
    [([1] * 6, [2, 1, 3], [2, 1, 3]), ([1, 0, 1], [1, 1, 0], [1, 1, 0])],
)
def test_tied_rows_fill_each_column_to_its_mass(rows, columns, taken):
    problem = Assignment(np.ones((len(rows), 3)), rows, columns)
    chosen = problem.assign(solve(problem))
    assert chosen[chosen >= 0].bincount(minlength=3).tolist() == taken


def test_the_matching_is_the_bridges_and_the_accuracy_the_argmaxs():
    problem = Assignment([[0, 1], [1, 0]])
    assert problem.assign(solve(Assignment([[1, 0], [0, 1]]))).tolist() == [1, 0]
    tied = Assignment(np.ones((4, 4)))
    assert tied.score(solve(tied)).accuracy == 0.25


def test_a_spare_row_makes_a_rectangular_matching():
    cost = distances(4, 7)
    problem = Assignment(np.vstack([cost, np.zeros(7)]), rows=[1, 1, 1, 1, 3])
    assert problem.assign(solve(problem))[:4].tolist() == linear_sum_assignment(cost)[1].tolist()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cost": [1, 2]}, "Pass a matrix"),
        ({"cost": [[1, 2], [3]]}, "rows of one length"),
        ({"cost": [[1, float("nan")]]}, r"cost\[0, 1\] is nan"),
        ({"rows": [1, 2, 3]}, "cost has 2 rows"),
        ({"columns": [1, -1]}, r"columns\[1\] is -1"),
        ({"rows": [1, 1], "columns": [1, 2]}, "totals 2"),
        ({"sharpness": 0}, "sharpness is 0"),
        ({"encoding": "pairs"}, "encoding is 'pairs'"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        Assignment(**{"cost": [[1, 2], [3, 5]], **arguments})


@pytest.mark.parametrize("encoding", ["edges", "nodes"])
def test_the_learned_solver_finds_the_optimum(encoding):
    torch.manual_seed(0)
    rows, columns = np.random.default_rng(0).dirichlet(np.ones(8), 2)
    problem = Assignment(distances(8, 8), rows, columns, encoding=encoding)
    score = problem.score(GSBoG().fit(problem, enable_progress_bar=False))
    assert abs(score.gap) < 0.01
    assert score.marginal_tv < 0.01
    assert score.accuracy == 1


def test_plot_shows_each_rows_choice():
    problem = Assignment(distances(3, 4), sharpness=1)
    bridge = solve(problem)
    image = problem.plot(bridge).axes[1].images[0]
    np.testing.assert_allclose(image.get_array(), 3 * problem.plan(bridge), atol=1e-5)


def test_assign100(data_folder):
    problem = assign100_problem()
    bridge = solve(problem)
    score = problem.score(bridge)
    assert (score.cost, score.assigned_cost) == pytest.approx((3.05, 3.05), rel=1e-3)
    assert len(problem.assign(bridge).unique()) == 100
