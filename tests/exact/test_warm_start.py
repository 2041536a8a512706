"""`solve(problem, start=bridge)`."""

import pytest
import torch

from tests.convex import MIXES, Convex
from tests.exact.graphs import line
from torch_gsbog import ConvergenceError, Problem, load, solve


@pytest.mark.parametrize(("kinds", "few"), list(zip(MIXES, (2, 3, 5), strict=True)))
def test_a_near_start_takes_few_iterations(kinds, few, tmp_path):
    case = Convex(1, kinds, terminals=3)
    solve(case.problem()).save(tmp_path / "start.pt")
    case.edge_cost *= 1.01
    with pytest.raises(ConvergenceError):
        solve(case.problem(), 1e-3, max_iterations=few)
    warm = solve(case.problem(), 1e-3, max_iterations=few, start=load(tmp_path / "start.pt"))
    torch.testing.assert_close(
        warm.objective(), solve(case.problem()).objective(), atol=0.01, rtol=0
    )


def test_a_start_with_other_ends_and_costs_changes_no_answer():
    case = Convex(1, MIXES[0], terminals=3)
    start = solve(Problem(case.data, case.target, case.target, 6))
    warm, cold = solve(case.problem(), start=start), solve(case.problem())
    torch.testing.assert_close(warm.marginals(), cold.marginals(), atol=1e-5, rtol=0)


def test_a_start_of_another_size_is_refused():
    start = solve(Problem(line(4), {0: 1}, {3: 1}, steps=5))
    with pytest.raises(ValueError, match="Only masses, rates and costs may differ"):
        solve(Problem(line(4), {0: 1}, {3: 1}, steps=6), start=start)
