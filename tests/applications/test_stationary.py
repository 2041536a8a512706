import numpy as np
import pytest
from scipy import sparse

from torch_gsbog.applications import MarkovModel, stationary
from torch_gsbog.datasets import EnergyLandscape


def test_a_barrier_of_40_kt():
    energy = np.array([0.0, 40, 3])
    neighbours = abs(np.arange(3)[:, None] - np.arange(3)) == 1
    hops = 0.25 * np.minimum(1, np.exp(energy[:, None] - energy)) * neighbours
    model = MarkovModel(hops + np.diag(1 - hops.sum(1)))
    np.testing.assert_allclose(model.free_energy, energy, atol=1e-12)


@pytest.mark.parametrize(
    ("size", "reach", "corners"),
    [(300, 300, 2), (300, 300, 3), (4000, 3, 3), (2500, 2500, 3)],
    ids=["detailed balance", "dense", "elimination", "aggregation"],
)
def test_populations_of_metastable_chains(size, reach, corners):
    """Flows that go round cycles leave any law stationary. Four basins barely trade."""
    random = np.random.default_rng(0)
    law = np.exp(-60 * random.random(size))
    cycles = np.tile(np.arange(size), 5) + random.integers(reach, size=(corners, 5 * size))
    cycles[:, :size] = np.arange(size) + np.arange(corners)[:, None]
    cycles %= size
    flow = law[cycles].min(0) * np.where(np.ptp(4 * cycles // size, axis=0), 1e-15, 1)
    tail, head = cycles.ravel(), np.roll(cycles, 1, axis=0).ravel()
    rates = sparse.csr_array((np.tile(flow, corners) / law[tail], (tail, head)))
    np.testing.assert_allclose(stationary.stationary_law(rates), law / law.sum(), rtol=1e-9)


@pytest.mark.parametrize("beta", [1, 10])
def test_populations_of_the_energy_landscape(data_folder, beta):
    data = EnergyLandscape(beta=beta)[0]
    rates = sparse.csr_array((data.rate.numpy(), data.edge_index.numpy()))
    generator = rates - sparse.diags_array(rates.sum(axis=1))
    for matrix in generator, sparse.eye_array(data.num_nodes) + generator / rates.sum():
        np.testing.assert_allclose(MarkovModel(matrix).free_energy, data.free_energy, atol=1e-10)
