"""What the exact solver does only on large graphs leaves its results as they are."""

import pytest
import torch

from benchmarks.instances import grid, grid_graph
from torch_gsbog import Problem, solve
from torch_gsbog.costs import Congestion


def test_tables_that_are_written_only_in_part(monkeypatch):
    problem = grid(20, steps=16, terminals=3).problem([Congestion(200.0)])
    whole = solve(problem)
    monkeypatch.setattr("torch_gsbog.ops.checkpoints.MOST_TABLE_CELLS", 0)
    monkeypatch.setattr("torch_gsbog.memory._LARGE", 0)
    sparse = solve(problem)
    torch.testing.assert_close(sparse.marginals(), whole.marginals(), rtol=0, atol=1e-9)
    assert sparse.report().gap == pytest.approx(0, abs=1e-6)


def test_a_huge_graph_reports_what_the_part_in_reach_does():
    def report(side):
        data, ends = grid_graph(side), ({0: 1}, {3 * side + 3: 1})
        return solve(Problem(data, *ends, steps=90, rates=torch.ones(data.num_edges))).report()

    huge, part = report(660), report(60)
    assert huge.terminal_tv < 1e-12
    for name in ("objective", "lower_bound", "mean_congestion", "peak_occupancy"):
        assert getattr(huge, name) == pytest.approx(getattr(part, name), rel=1e-11)
