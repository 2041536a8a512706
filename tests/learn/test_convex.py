"""With its defaults, the learned solver takes every convex cost, and commodities."""

import pytest
import torch
from torch_geometric.data import Batch

from benchmarks.instances import grid_graph
from tests.convex import MIXES, Convex
from tests.learn.conftest import fit, line
from torch_gsbog import ConvergenceWarning, Problem, load, solve
from torch_gsbog.costs import Capacity, Congestion, EdgeCost, NodeCapacity, Snapshot

pytestmark = pytest.mark.filterwarnings("error::torch_gsbog.ConvergenceWarning")


def assert_near(bridge, exact, share):
    report, optimum = bridge.report(particles=10), exact.objective().item()
    assert report.objective == pytest.approx(optimum, rel=share)
    assert optimum - share * abs(optimum) <= report.lower_bound <= optimum + 1e-4


@pytest.mark.parametrize("kinds", [("entropy",), *MIXES], ids=str)
def test_convex_costs_reach_the_optimum(kinds):
    problem = Convex(1, kinds, terminals=3).problem()
    assert_near(fit(problem)[1], solve(problem), 0.02)


@pytest.mark.parametrize(
    ("seed", "kind"),
    [(6, "snapshot"), (6, "unbalanced"), (19, "edge_total")],
    ids=["a price below minus the weight", "the same at the end", "a price of thirty nats"],
)
def test_steep_prices_are_reached(seed, kind):
    problem = Convex(seed, (kind,), terminals=3).problem()
    assert_near(fit(problem)[1], solve(problem), 0.005 if seed == 6 else 0.02)


@pytest.mark.parametrize("weight", [5.0, torch.inf])
def test_a_snapshot_with_masses_too_small_for_particles_has_a_tight_bound(weight):
    ends = grid_graph(12), {0: 1, 30: 1}, {143: 1, 100: 1}
    seen = solve(Problem(*ends, steps=40)).marginals()[17]
    assert 0 < seen[seen > 0].min() < 1e-5
    costs = [EdgeCost(torch.arange(ends[0].num_edges) % 3), Snapshot(20, seen, weight)]
    problem = Problem(*ends, steps=40, costs=costs)
    assert_near(fit(problem)[1], solve(problem), 0.01)


def test_a_saving_from_overstepped_limits_is_said():
    problem = Convex(7, MIXES[1], terminals=3).problem()
    with pytest.warns(ConvergenceWarning, match="overstepping the limits saves"):
        bridge = fit(problem, iterations=100)[1]
    assert bridge.objective() < solve(problem).objective()


def test_a_limits_multipliers_reach_the_bridge_and_its_file(tmp_path):
    data = grid_graph(3)
    depots = NodeCapacity(torch.full((9,), torch.inf).index_fill(0, torch.tensor(4), 0.1))
    problem = Problem(data, {0: 1}, {8: 1}, steps=6, costs=[depots])
    bridge, exact = fit(problem)[1], solve(problem).multipliers(depots)
    assert exact.max() > 1
    torch.testing.assert_close(bridge.multipliers(depots), exact, atol=0.1, rtol=0)
    bridge.save(tmp_path / "bridge.pt")
    assert (
        load(tmp_path / "bridge.pt").multipliers("NodeCapacity").equal(bridge.multipliers(depots))
    )


def test_commodities_share_the_costs_and_keep_their_own_ends(tmp_path):
    data = grid_graph(4)
    data.capacity = torch.full((data.num_edges,), 0.5)
    ends = [{0: 2}, {15: 1}, {3: 1}], [{15: 2}, {0: 1}, {12: 1}]
    problem = Problem(data, *ends, steps=10, costs=[Congestion(60.0), Capacity()])
    bridge = fit(problem)[1]
    assert_near(bridge, solve(problem), 0.02)
    bridge.save(tmp_path / "bridge.pt")
    for commodity, target in zip(load(tmp_path / "bridge.pt"), problem.target, strict=True):
        torch.testing.assert_close(commodity.marginals()[-1], target)


def test_a_batch_of_separate_problems_is_refused():
    batch = Batch.from_data_list([line(2), line(2)])
    with pytest.raises(ValueError, match="per_graph"):
        fit(Problem(batch, {0: 1, 2: 1}, {1: 1, 3: 1}, steps=2, per_graph=True))
