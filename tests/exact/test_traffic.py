import warnings

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from torch_geometric.data import Data
from torch_geometric.utils import grid, remove_self_loops

from benchmarks.speed.traffic import OPTIMA, beckmann, network
from torch_gsbog import ConvergenceError, InfeasibleError, assign_trips
from torch_gsbog.costs import Capacity, Congestion, ConvexCost, EdgeCost, NodeCost
from torch_gsbog.io import read_graph

pytestmark = pytest.mark.filterwarnings("ignore:Delays are in the unit")


def roads(edges, trips, **values):
    """`trips` maps pairs to amounts. Each value is one number, or a list with one for each edge."""
    data = Data(edge_index=torch.tensor(edges).T, num_nodes=int(np.max(edges)) + 1)
    data.trip_index, data.trips = torch.tensor([*trips]).T, torch.tensor([*trips.values()])
    for name, value in values.items():
        data[name] = torch.tensor(value, dtype=torch.float64).expand(len(edges)).clone()
    return data


def two_roads(**values):
    """With 100 trips both take 20, at flows of 50."""
    curves = {"time": [10, 16], "capacity": [50, 200], "bpr_b": 1, "bpr_power": 1}
    return roads([(0, 1), (0, 1)], {(0, 1): 100}, **curves | values)


def town(seed, side=3, pairs=6):
    """Curves of all shapes, loads from light to jammed, and a few free roads."""
    random = np.random.default_rng(seed)
    edges = remove_self_loops(grid(side, side)[0])[0].T.numpy()
    edges = edges[
        abs(edges // side - (edges // side)[:, ::-1])[:, 0] + abs(np.diff(edges % side))[:, 0] == 1
    ]
    count, ends = len(edges), random.integers(side**2, size=(pairs, 2))
    data = roads(
        edges.tolist(),
        {(0, side**2 - 1): 1.0} | {tuple(pair): random.exponential() for pair in ends.tolist()},
        time=10.0 ** random.integers(-3, 4)
        * random.exponential(size=count)
        * (random.random(count) > 0.15),
        capacity=10 ** random.uniform(-1, 0.5) * random.uniform(0.5, 2, count),
        bpr_b=random.choice([0, 0.15, 1], count),
        bpr_power=random.choice([0.5, 1, 4, 6], count),
    )
    data.cost = data.time
    return data


def paths(data, nodes, end):
    if nodes[-1] == end:
        yield []
        return
    for edge, (tail, head) in enumerate(data.edge_index.T.tolist()):
        if tail == nodes[-1] and head not in nodes:
            yield from ([edge, *rest] for rest in paths(data, [*nodes, head], end))


def optimum_over_listed_routes(data, scale):
    listed = [
        (pair, np.bincount(path, minlength=data.num_edges))
        for pair, (start, end) in enumerate(data.trip_index.T.tolist())
        for path in paths(data, [start], end)
        if path
    ]
    pair, uses = map(np.array, zip(*listed, strict=True))
    owns, trips = (np.unique(pair)[:, None] == pair) * 1.0, data.trips.numpy()[np.unique(pair)]

    def objective(loads):
        flow = torch.from_numpy(loads.clip(0) @ uses)
        price = data.time * (1 + data.bpr_b * (flow / data.capacity) ** data.bpr_power)
        return beckmann(data, flow) / scale, uses @ price.numpy() / scale

    all_travel = {"type": "eq", "fun": lambda loads: owns @ loads - trips, "jac": lambda _: owns}
    start, bounds = trips / owns.sum(1) @ owns, [(0, None)] * len(pair)
    options = {"ftol": 1e-12, "maxiter": 1000}
    found = minimize(
        objective, start, jac=True, bounds=bounds, constraints=all_travel, options=options
    )
    return found.fun * scale


def test_both_roads_take_the_same_time():
    result = assign_trips(two_roads(), tol=1e-8)
    assert result.flow.tolist() == pytest.approx([50, 50], abs=0.02)
    assert [*result.price, *result.trip_price] == pytest.approx([20, 20, 20], abs=0.01)
    assert result.lower_bound <= 1650 <= result.objective
    # 50 trips, each saving 10 · 50 / 50² and 16 · 50 / 200².
    assert result.capacity_value.tolist() == pytest.approx([10, 1], rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_it_agrees_with_an_optimiser_over_listed_routes(seed):
    data = town(seed)
    result = assign_trips(data)
    optimum = optimum_over_listed_routes(data, result.objective)
    assert result.objective == pytest.approx(beckmann(data, result.flow))
    assert result.lower_bound <= optimum * (1 + 1e-7)
    assert optimum * (1 - 1e-7) <= result.objective <= optimum * (1 + 1e-4)
    starts, ends = (end.bincount(data.trips.double(), data.num_nodes) for end in data.trip_index)
    leaves, enters = (end.bincount(result.flow, data.num_nodes) for end in data.edge_index)
    torch.testing.assert_close(leaves - enters, starts - ends)


@pytest.mark.parametrize("name", OPTIMA)
def test_public_networks_reach_their_published_optimum(data_folder, name):
    data = network(data_folder, name)
    result = assign_trips(data)
    assert result.lower_bound <= OPTIMA[name] <= beckmann(data, result.flow)
    assert beckmann(data, result.flow) <= result.lower_bound * (1 + 1e-4)


def test_braess_paradox(data_folder):
    with warnings.catch_warnings(action="ignore"):
        data = read_graph(data_folder / "tntp/Braess_net.tntp")
    assert assign_trips(data, tol=1e-6).trip_price.item() == pytest.approx(92, abs=0.2)
    data.capacity[3] = 0
    assert assign_trips(data, tol=1e-6).trip_price.item() == pytest.approx(83, abs=0.2)


def test_a_zone_is_left_and_entered_but_not_driven_through():
    trips = {(0, 2): 5, (0, 1): 2, (1, 2): 3, (1, 1): 9}
    data = roads([(0, 1), (1, 2), (0, 2)], trips, time=[1, 1, 9])
    assert assign_trips(data).flow.tolist() == pytest.approx([7, 8, 0], abs=1e-3)
    data.through = torch.tensor([False, False, False])
    result = assign_trips(data)
    assert result.flow.tolist() == pytest.approx([2, 3, 5])
    assert result.trip_price.tolist() == [9, 1, 1, 0]
    assert [route.nodes for route in result.routes(0, 2)] == [[0, 2]]


def test_routes_and_who_uses_an_edge():
    data = roads([(0, 1), (0, 1), (1, 2), (2, 0)], {(0, 2): 60, (0, 1): 40, (1, 2): 7})
    costs = [
        EdgeCost([1, 1.5, 1, 1]),
        ConvexCost(lambda u, e: (e < 2) * 0.535 * u**2, "edge_total"),
    ]
    result = assign_trips(data, costs, tol=1e-8)
    first, second = result.routes(0, 2)
    assert (first.nodes, first.edges, second.edges) == ([0, 1, 2], [0, 2], [1, 2])
    assert [first.share, first.price] == pytest.approx([0.75, 2.75], abs=1e-3)
    assert second.share == pytest.approx(0.25, abs=1e-3)
    assert result.routes(0, 2, least=0.3) == result.routes(0, 2, most=1) == [first]
    assert result.through(1).tolist() == pytest.approx([15, 10, 0], abs=0.05)
    assert result.through(2).tolist() == pytest.approx([60, 0, 7])
    with pytest.raises(ValueError, match="Pass an index below 4"):
        result.through(4)


@pytest.mark.parametrize("slack", [0.002, 0.02])
def test_slack_is_spent_on_a_dearer_route(slack):
    result = assign_trips(roads([(0, 1), (0, 1)], {(0, 1): 100}, time=[10, 12]), slack=slack)
    assert 0.9 * slack <= result.gap <= slack
    assert result.flow[1].item() == pytest.approx(500 * result.gap)


def test_a_barrier_is_never_crossed():
    data = roads([(0, 1), (0, 1)], {(0, 1): 1})
    room = torch.tensor([0.3, 0.9], dtype=torch.float64)
    queue = ConvexCost(
        lambda u, e: torch.where(u < room[e], -(room[e] - u).abs().log(), torch.inf), "edge_total"
    )
    assert assign_trips(data, [queue], tol=1e-5).flow.tolist() == pytest.approx(
        [0.2, 0.8], abs=1e-3
    )


def test_without_native_kernels_it_is_the_same(monkeypatch):
    wanted = assign_trips(two_roads()).flow
    monkeypatch.setattr("torch_gsbog.ops.native.available", lambda *_: False)
    torch.testing.assert_close(assign_trips(two_roads()).flow, wanted)


def test_a_pair_without_a_route_is_named():
    data = roads([(0, 1), (1, 2)], {(0, 2): 5, (2, 0): 1200, (1, 0): 3, (2, 1): 0}, time=1)
    data.node_id = ["Ada", "Bo", "Cy"]
    with pytest.raises(InfeasibleError, match=r"1,200 trips from .*'Cy'.* to .*'Ada'.* 2 pairs"):
        assign_trips(data)
    data.through = torch.tensor([True, False, True])
    with pytest.raises(InfeasibleError, match=r"5 trips from .* leads through a zone"):
        assign_trips(data)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({}, "each costs 1"),
        ({"time": 1, "capacity": 9}, "usual bpr_b = 0.15 and bpr_power = 4"),
        ({"time": 1, "toll": 2}, "Tolls are not charged"),
        ({"time": 1, "cost": 2, "capacity": 9, "bpr_b": 1, "bpr_power": 1}, "unit of time"),
    ],
)
def test_a_guess_is_said_aloud(values, message):
    with pytest.warns(UserWarning, match=message):
        assign_trips(roads([(0, 1)], {(0, 1): 1}, **values))


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ({"bpr_b": [1, -1]}, {}, r"bpr_b\[1\] is -1"),
        ({"capacity": [1, torch.nan]}, {}, r"capacity\[1\] is nan"),
        ({}, {"costs": [EdgeCost([1, -1])]}, r"edge \[1\] is -1"),
        ({}, {"trips": [-1]}, r"trips\[0\] is -1"),
        ({}, {"trip_index": [[0], [2]]}, r"trip_index\[1, 0\] is 2"),
        ({}, {"trip_index": [[0], [0]]}, "No trip leaves"),
        ({}, {"trip_index": "pairs"}, "no such attribute"),
        ({}, {"slack": -1}, "slack is -1"),
        *(
            ({}, {"costs": [cost]}, "no clock and no hard limits")
            for cost in (Capacity(1, total=True), Congestion(1), NodeCost([1, 1]), lambda t, p: p)
        ),
    ],
)
def test_bad_input_is_refused(values, options, message):
    with pytest.raises(ValueError, match=message):
        assign_trips(two_roads(**values), **options)


def test_too_few_iterations_keep_the_best_assignment():
    with pytest.raises(ConvergenceError, match="max_iterations=1") as caught:
        assign_trips(two_roads(), max_iterations=1)
    assert caught.value.bridge.flow.sum().item() == pytest.approx(100)


def test_free_roads_loops_and_a_network_that_is_all_closed():
    data = roads([(0, 0), (0, 1), (1, 0), (1, 2)], {(0, 2): 5}, time=0)
    result = assign_trips(data)
    assert (result.objective, result.flow[3].item()) == pytest.approx((0, 5))
    with pytest.raises(InfeasibleError, match="5 trips from node 0 to node 2"):
        assign_trips(data, EdgeCost([torch.inf] * 4))
