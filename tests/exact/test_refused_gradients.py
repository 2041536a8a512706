"""Ways to ask for a gradient that must not give zeros or None."""

import pytest
import torch
from torch.autograd import forward_ad
from torch_geometric.data import Data

from torch_gsbog import Problem, solve
from torch_gsbog.costs import Capacity, Congestion, EdgeCost

ROADS = Data(edge_index=torch.tensor([[0, 0], [1, 1]]), capacity=torch.tensor([0.3, 0.9]))
ROADS.num_nodes = 2


def bridge(*costs, **options):
    return solve(Problem(ROADS, {0: 1}, {1: 1}, steps=1, costs=costs, **options))


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("name", ["rates", "kernel", "log_potential"])
def test_a_policy_has_its_values_and_no_gradient(name, continuous):
    cost = torch.tensor([0.0, 1.0], requires_grad=True)
    tracked, plain = (
        getattr(bridge(EdgeCost(x), continuous=continuous), name)(0).to_dense()
        for x in (cost, cost.detach())
    )
    assert tracked.equal(plain)
    with pytest.raises(RuntimeError, match=rf"{name}\(\) has no gradient"):
        (tracked.sum() + cost.sum()).backward()


def test_tolls_have_no_gradient():
    cost = torch.zeros(2, requires_grad=True)
    with pytest.raises(RuntimeError, match=r"tolls\(\) has no gradient"):
        (bridge(EdgeCost(cost), Capacity()).tolls().sum() + cost.sum()).backward()


def test_tensors_in_a_list_keep_their_gradients():
    price = torch.tensor(0.0, requires_grad=True)
    bridge(EdgeCost([3 * price, 0])).objective().backward()
    assert price.grad.item() == pytest.approx(1.5)


@pytest.mark.parametrize("cost", [lambda x: EdgeCost(x.expand(2)), Congestion])
def test_other_kinds_of_autograd_are_refused(cost):
    def objective(x):
        return bridge(cost(x)).objective()

    one = torch.tensor(1.0)
    with pytest.raises(RuntimeError, match="cannot follow"):
        torch.func.grad(objective)(one)
    with forward_ad.dual_level(), pytest.raises(RuntimeError, match="cannot follow"):
        objective(forward_ad.make_dual(one, one))
