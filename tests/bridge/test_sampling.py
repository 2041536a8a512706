from contextlib import nullcontext

import numpy as np
import pytest
import torch
from scipy.stats import chi2

from tests.cases import random_case, reference_bridge
from torch_gsbog.ops.native import scatter_kernels

PARTICLES = 40_000


@pytest.fixture(scope="module")
def solved():
    return reference_bridge(random_case(3, costs=("node", "edge"), per_step=True))


def assert_follows(counts, expected):
    """Pearson's test, which a correct sampler fails once in a million seeds."""
    assert not counts[expected == 0].any()
    large = expected > 10
    statistic = ((counts - expected)[large] ** 2 / expected[large]).sum()
    assert statistic < chi2.isf(1e-6, large.sum())


@pytest.mark.parametrize("kernels", [nullcontext, scatter_kernels])
def test_transitions_follow_the_kernel(solved, kernels):
    bridge, _ = solved
    with kernels():
        paths = bridge.sample(PARTICLES, seed=1).numpy()
    for step in range(bridge.problem.steps):
        counts = np.zeros((8, 8))
        np.add.at(counts, (paths[:, step], paths[:, step + 1]), 1)
        assert_follows(counts, counts.sum(1)[:, None] * bridge.kernel(step).to_dense().numpy())


def test_whole_paths_follow_the_coupling(solved):
    """This would fail if the draws of one particle at different steps were correlated."""
    bridge, truth = solved
    paths, counts = bridge.sample(PARTICLES, seed=2).numpy(), np.zeros((8, 8))
    np.add.at(counts, (paths[:, 0], paths[:, -1]), 1)
    assert_follows(counts, PARTICLES * truth.coupling)


def test_parallel_edges_are_taken_at_their_own_rates(solved):
    bridge, truth = solved
    paths, edges = bridge.sample_with_edges(PARTICLES, seed=3)
    assert paths.equal(bridge.sample(PARTICLES, seed=3))
    hops, moved = torch.stack([paths[:, :-1], paths[:, 1:]]), edges >= 0
    assert hops[:, moved].equal(bridge.problem.data.edge_index[:, edges[moved]])
    assert hops[0, ~moved].equal(hops[1, ~moved])
    for taken, flow in zip(edges.T.numpy(), truth.edge_flow, strict=True):
        assert_follows(np.bincount(taken[taken >= 0], minlength=len(flow)), PARTICLES * flow)


def test_seeds(solved):
    bridge, _ = solved
    assert not bridge.sample(50, seed=0).equal(bridge.sample(50, seed=1))
    assert bridge.sample(50, seed=2**64 - 1).equal(bridge.sample(50, seed=-1))
    torch.manual_seed(0)
    first, second = bridge.sample(50), bridge.sample(50)
    torch.manual_seed(0)
    assert bridge.sample(50).equal(first)
    assert not second.equal(first)


def test_no_particles(solved):
    assert solved[0].sample(0).shape == (0, 11)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((-1,), "particles is -1"), ((2.5,), "particles is 2.5"), ((5, 0.5), "seed is 0.5")],
)
def test_bad_arguments(solved, arguments, message):
    with pytest.raises(ValueError, match=message):
        solved[0].sample(*arguments)
