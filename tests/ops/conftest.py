import pytest
import torch

from tests.cases import as_problem, random_case
from torch_gsbog.ops.policy import Policy
from torch_gsbog.ops.potential import FactoredPotential, TablePotential


def with_holes(*shape):
    values = 3 * torch.randn(shape, dtype=torch.float64)
    return values.masked_fill(torch.rand(shape) < 0.3, -torch.inf)


def factored(nodes, steps, offset, columns=3):
    rank = 5 if offset else 8  # with and without whole vectors
    return FactoredPotential(
        terminal=with_holes(nodes),
        column_weight=torch.randn(columns, dtype=torch.float64),
        hops=torch.randint(6, (nodes, columns), dtype=torch.int32),
        offset=with_holes(nodes if offset else 0, columns),
        reach=with_holes(steps, 6),
        coefficients=torch.randn(nodes, rank + columns),
        basis=torch.randn(steps, rank),
    )


@pytest.fixture(params=["one step", "durations"])
def timed(request):
    """Turns a walk into one whose edges take time, or leaves it as it is."""
    return with_durations if request.param == "durations" else lambda walk: walk


def with_durations(walk):
    """Edges of one to six steps, and one that is longer than the walk."""
    duration = torch.randint(1, 7, (walk.num_slots,), dtype=torch.int32)
    duration[0], duration[walk.ptr[1:] - 1] = 1000, 1
    return walk._replace(duration=duration)


@pytest.fixture(params=["table", "factored", "factored with offsets"])
def policy(request, timed):
    """A rough policy on a graph with a hub, closures, and nodes that have no way on."""
    torch.manual_seed(0)
    case = random_case(0, nodes=60, steps=37, costs=("node", "edge"), per_step=True)
    case.edge_index[0, :40] = 7
    case.rate /= 20
    case.target = case.source
    walk = timed(as_problem(case).walk)
    walk.log_weight[torch.rand(walk.log_weight.shape) < 0.2] = -torch.inf
    walk.node_cost[torch.rand(walk.node_cost.shape) < 0.05] = torch.inf
    if request.param == "table":
        return Policy(walk, TablePotential(with_holes(walk.steps + 1, walk.num_nodes)))
    return Policy(walk, factored(walk.num_nodes, walk.steps, offset="offsets" in request.param))
