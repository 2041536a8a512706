import numpy as np
import pytest
import torch

from benchmarks.speed import routes as benchmark
from examples import shanghai
from torch_gsbog.datasets import EMT, Borlange, ShanghaiTaxis

pytestmark = pytest.mark.usefixtures("data_folder")


def test_borlange_has_the_published_likelihood_and_scipys_gradient():
    trips = Borlange()
    value, gradient = benchmark.ours(trips[0], trips.routes, benchmark.PUBLISHED)
    assert value == pytest.approx(-6302.93, abs=0.005)
    wanted = benchmark.scipy_peer(trips[0], trips.routes)(benchmark.PUBLISHED)[1]
    np.testing.assert_allclose(gradient, wanted, atol=1e-6)


def test_a_gnn_on_few_routes_beats_the_linear_model_on_many():
    torch.manual_seed(0)
    np.random.seed(0)
    taxis = ShanghaiTaxis()
    assert [*map(len, (taxis.routes, taxis.few_routes, taxis.test_routes))] == [10_000, 1000, 4893]
    model = shanghai.RouteChoice(taxis[0], shanghai.GNN(taxis[0]), lr=0.01)
    shanghai.fit(model, taxis.few_routes, epochs=12)
    assert model.training_step(taxis.test_routes) < 4.2


def test_a_bridge_meets_the_snapshots_and_never_sees_the_one_left_out():
    pytest.importorskip("ot")
    from examples import cells as example

    cells = EMT()[0]
    assert cells.stage.bincount().tolist() == [577, 885, 788, 883]
    cells.pos, cells.stage = cells.pos[::10], cells.stage[::10]
    marginals = example.bridge_through(cells).marginals()[:: example.STEPS_APART]
    for time, marginal in enumerate(marginals):
        assert (marginal - example.seen(cells, time)).abs().sum() < 1e-3
    left_out = cells.pos[cells.stage == 2, 0].mean().item()
    cells.pos[cells.stage == 2] = torch.nan
    guesses = example.predictions(cells, 2)
    miss = {name: abs(share @ at[:, 0] - left_out) for name, (at, share) in guesses.items()}
    assert miss["Bridge"] < min(miss["Snapshot before"], miss["Snapshot after"])
