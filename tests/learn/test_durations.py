"""The learned solver where edges take time, and where rates change in time."""

import pytest
import torch

from benchmarks.instances import grid_graph
from tests.learn.conftest import fit
from tests.learn.test_quality import assert_near
from torch_gsbog import Problem, solve
from torch_gsbog.costs import Capacity, Congestion


@pytest.mark.filterwarnings("error::torch_gsbog.ConvergenceWarning")
@pytest.mark.parametrize("cost", [Congestion(2), Capacity()], ids=["rush hour", "capacity"])
def test_it_is_near_the_optimum(cost):
    torch.manual_seed(0)
    data, steps = grid_graph(3), 12
    data.capacity = torch.full((24,), 0.15)
    rates = None
    if isinstance(cost, Congestion):
        rates = torch.linspace(0.05, 0.2, steps)[:, None].repeat(1, 24)
        rates[4:7, ::3] = 0
    ends, durations = ({0: 0.7, 2: 0.3}, {8: 0.5, 6: 0.5}), torch.randint(1, 4, (24,))
    problem = Problem(data, *ends, steps, steps, [cost], rates, durations=durations)
    assert_near(fit(problem, iterations=200)[1], solve(problem).objective())
