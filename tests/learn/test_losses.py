"""The losses at the true potentials, on a graph of one-way edges."""

import numpy as np
import pytest
import torch

from tests import reference
from tests.cases import as_problem, random_case
from torch_gsbog.learn.losses import weighted_losses
from torch_gsbog.ops.cells import Cells
from torch_gsbog.ops.losses import Batch
from torch_gsbog.ops.policy import Policy
from torch_gsbog.ops.potential import FactoredPotential


def one_way_case():
    case = random_case(2, nodes=9, steps=7, costs=("node", "edge", "congestion"))
    tail, head = case.edge_index
    case.edge_index = np.stack([tail, (tail + 1 + head % 4) % 9])
    case.source, case.target = np.eye(9)[[0, 1]].mean(0), np.eye(9)[[4, 7]].mean(0)
    return case


def gradient_size(walk, potential, marginals, price, term):
    """The table `potential` as one coefficient a step, with the offsets marking dead cells."""
    steps, nodes = walk.steps, walk.num_nodes
    alive = potential[:-1].isfinite()
    coefficients = torch.cat([potential[:-1].nan_to_num(neginf=0).T, torch.zeros(nodes, 1)], 1)
    field = FactoredPotential(
        terminal=potential[-1].contiguous(),
        column_weight=torch.zeros(1).double(),
        hops=torch.arange(nodes).int()[:, None],
        offset=torch.zeros(0, 1).double(),
        reach=alive.double().log().contiguous(),
        coefficients=coefficients.float().contiguous(),
        basis=torch.eye(steps),
    )
    ptr = nodes * torch.arange(steps + 2)
    cells = Cells.from_ptr(ptr, torch.arange(nodes).int().repeat(steps + 1))
    mass = marginals.flatten().float()
    batch = Batch(cells, mass, mass, price.flatten().float())
    leaf = field.coefficients.clone().requires_grad_()
    factors = torch.eye(3).double()[term]
    total, _ = weighted_losses(
        Policy(walk, field), batch, factors, torch.arange(nodes), leaf, field.basis
    )
    return torch.autograd.grad(total, leaf)[0].abs().max()


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("term", range(3), ids=["gIPF", "TD", "path"])
def test_each_loss_is_stationary_at_the_true_potential_alone(term, backward):
    case = one_way_case()
    problem, solution = as_problem(case), reference.solve(case)
    price = torch.tensor(np.vstack([problem.dt * solution.price, np.zeros(9)]))
    marginals, walk = torch.tensor(solution.marginals), problem.walk
    potential = torch.tensor(solution.log_potential) - price
    if backward:
        potential = (torch.tensor(solution.log_backward_potential) - price).flip(0)
        walk, marginals, price = walk.reverse(), marginals.flip(0), price.flip(0)
    assert gradient_size(walk, potential, marginals, price, term) < 1e-5
    torch.manual_seed(0)
    wrong = potential + 0.3 * torch.randn_like(potential)
    assert gradient_size(walk, wrong, marginals, price, term) > 1e-2
