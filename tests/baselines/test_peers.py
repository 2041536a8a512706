import pytest
import torch

from benchmarks import instances
from torch_gsbog import solve
from torch_gsbog.costs import Congestion

peers = pytest.importorskip("benchmarks.speed.exact_peers")


def test_the_scipy_peers_solve_the_same_problems():
    grid = instances.grid(8, steps=12, terminals=3)
    grid.data.rate = torch.ones(grid.data.num_edges, dtype=torch.float64)
    free, crowded = (solve(grid.problem(costs)).objective() for costs in ([], [Congestion(50)]))
    assert peers.column_sweep(grid, 1e-8) == pytest.approx(free.item(), abs=1e-4)
    assert peers.damped_fixed_point(grid, 50, 1e-7, 0.3) == pytest.approx(crowded.item(), abs=1e-4)
