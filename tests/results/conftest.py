import pytest
import torch

from tests.cases import random_case, reference_bridge

NAMES = ["007", "NA", "Köln", "=1+1", 'a, "b"\nc', "-5", "@home", "$1 or $2^"]


@pytest.fixture
def solved():
    """A bridge of 200 units with awkward names and coordinates, and the reference's solution."""
    bridge, solution = reference_bridge(random_case(3, costs=("node", "edge")))
    problem = bridge.problem
    problem.data.node_id = list(NAMES)
    jitter = torch.rand(8, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    problem.data.pos = torch.tensor([7.0, 60.0]) + 0.1 * jitter
    problem.capacity = torch.full((problem.num_edges,), 10.0, dtype=torch.float64)
    problem.capacity[0] = torch.inf
    problem.total = 200.0
    return bridge, solution


@pytest.fixture
def bridge(solved):
    return solved[0]
