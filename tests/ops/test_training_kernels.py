"""The kernels that training runs on: populations, their union, and the fused losses."""

import pytest
import torch

from tests.ops.conftest import factored
from torch_gsbog.learn.losses import weighted_losses
from torch_gsbog.ops import cells as cell_ops
from torch_gsbog.ops import losses as loss_ops
from torch_gsbog.ops import native
from torch_gsbog.ops import push as push_ops
from torch_gsbog.ops.advance import Transit, advance
from torch_gsbog.ops.cells import Cells, unite
from torch_gsbog.ops.losses import Batch
from torch_gsbog.ops.policy import Policy
from torch_gsbog.ops.push import push

START, MASS = torch.tensor([0, 7, 20]), torch.tensor([0.5, 0.3, 0.2])
FACTORS = torch.tensor([0.7, 1.3, 0.4], dtype=torch.float64)


def table(cells, mass, nodes):
    dense = torch.zeros(len(cells.begin), nodes)
    for level, span in enumerate(cells.spans()):
        assert len(cells.node[span].unique()) == len(cells.node[span])
        dense[level, cells.node[span]] = mass[span]
    return dense


def marginals(policy):
    levels = [torch.zeros(policy.walk.num_nodes).index_copy(0, START, MASS).double()]
    transit = Transit(policy.walk)
    for step in range(policy.walk.steps):
        arrived, flow, _ = advance(policy, step, levels[-1])
        levels.append(transit.exchange(step, flow, arrived))
    return torch.stack(levels).float()


def two_populations(policy):
    left, right = (push(policy, START + shift, MASS, 40, seed=shift) for shift in (0, 1))
    return left.cells, left.mass, right.cells.reverse(), right.mass, policy.walk.num_nodes


def batch_of(policy):
    cells, own, other = unite(*two_populations(policy))
    return Batch(cells, other, own + other, torch.rand(len(own)))


@pytest.fixture(params=[False, True])
def learned(request, policy):
    return Policy(policy.walk, factored(policy.walk.num_nodes, policy.walk.steps, request.param))


def test_a_large_population_is_the_marginal(policy):
    population, exact = push(policy, START, MASS, 2**30, seed=0), marginals(policy)
    found = table(population.cells, population.mass, policy.walk.num_nodes)
    torch.testing.assert_close(found, exact, atol=2e-5, rtol=0)
    torch.testing.assert_close(population.arrived, exact[-1], atol=2e-5, rtol=0)


def test_a_small_population_is_small_and_unbiased(policy):
    populations = [push(policy, START, MASS, 8, seed) for seed in range(400)]
    tables = torch.stack([table(p.cells, p.mass, policy.walk.num_nodes) for p in populations])
    assert tables[tables > 0].min() >= 1 / 8
    assert (tables.mean(0) - marginals(policy)).abs().max() < 0.04


def test_both_versions_push_alike(policy):
    fused = push(policy, START, MASS, 50, seed=3)
    with native.scatter_kernels():
        torch.testing.assert_close(push(policy, START, MASS, 50, seed=3), fused, atol=1e-5, rtol=0)


def test_a_union_keeps_both_masses(policy):
    left, left_mass, right, right_mass, nodes = arguments = two_populations(policy)
    cells, *masses = united = unite(*arguments)
    assert table(cells, masses[0], nodes).equal(table(left, left_mass, nodes))
    assert table(cells, masses[1], nodes).equal(table(right, right_mass, nodes))
    with native.scatter_kernels():
        torch.testing.assert_close(unite(*arguments), united)


def test_fused_losses_have_the_gradients_of_autograd(learned):
    batch, nodes = batch_of(learned), torch.arange(learned.walk.num_nodes).flip(0)

    def evaluate():
        coefficients = learned.potential.coefficients[nodes].requires_grad_()
        basis = learned.potential.basis.clone().requires_grad_()
        total, terms = weighted_losses(learned, batch, FACTORS, nodes, coefficients, basis)
        return terms, torch.autograd.grad(2 * total, [coefficients, basis])

    fused = evaluate()
    assert (fused[0] != 0).all() and all(gradient.any() for gradient in fused[1])
    with native.scatter_kernels():
        torch.testing.assert_close(evaluate(), fused, atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize("policy", ["table"], indirect=True)
def test_the_ops_pass_opcheck(learned):
    walk, potential, batch = list(learned.walk), list(learned.potential), batch_of(learned)
    left, left_mass, right, right_mass, nodes = two_populations(learned)
    checks = "test_schema", "test_faketensor", "test_autograd_registration"
    for op, arguments in [
        (push_ops._native, (walk, potential, START.int(), MASS, 20, 0)),
        (cell_ops._native, (list(left), left_mass, list(right), right_mass, nodes)),
        (loss_ops._native, (walk, potential, [*batch.cells, *batch[1:]], FACTORS, START)),
    ]:
        torch.library.opcheck(op, arguments, test_utils=checks)


@pytest.mark.parametrize("policy", ["table"], indirect=True)
def test_cells_off_the_graph_are_refused(policy):
    with pytest.raises(ValueError, match="Nodes run from 0 to"):
        push(policy, START + 10**6, MASS, 10, seed=0)
    left, mass, *rest = two_populations(policy)
    with pytest.raises(ValueError, match="Every level must span"):
        unite(Cells(left.begin + 10**6, left.end + 10**6, left.node), mass, *rest)
