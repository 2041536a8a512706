"""`plan` beside linear programs, and on cases whose answers are plain to see."""

import numpy as np
import pytest
import torch
from torch_geometric.data import Data

from tests.applications.networks import KINDS, cheapest_cost, check_limits, random_network
from torch_gsbog import InfeasibleError
from torch_gsbog.applications import plan
from torch_gsbog.applications.planning import bridges

INF = float("inf")


def graph(*rows, columns=("cost", "capacity")):
    """Rows of two one-letter names, such as "AB", and their figures."""
    names = list(dict.fromkeys("".join(row[0] for row in rows)))
    ends = torch.tensor([[names.index(name) for name in row[0]] for row in rows]).T
    values = torch.tensor([row[1:] for row in rows], dtype=torch.float64).T
    return Data(edge_index=ends, node_id=names, **dict(zip(columns, values, strict=False)))


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS)))
def test_it_reaches_the_linear_optimum(kind, seed):
    data = random_network(kind, seed)
    result, optimum = plan(data), cheapest_cost(data)
    check_limits(data, result)
    assert result.cost == pytest.approx(optimum, rel=1e-5, abs=1e-3)
    assert kind == "uneven" or result.flow.equal(result.flow.round())
    assert optimum - 1e-5 * abs(optimum) - 1e-6 <= result.lower_bound <= optimum + 1e-6


@pytest.mark.parametrize(
    ("name", "optimum"),
    [("transport_40x30.min", 42_667), ("netgen_8_08a.min", 142_274_536), ("sample.min", 213)],
)
def test_public_instances(data_folder, name, optimum, recwarn):
    result = plan(data_folder / "dimacs" / name)
    assert (result.cost, result.lower_bound) == pytest.approx((optimum, optimum), rel=1e-5)
    assert (result.flow <= result.data.capacity).all()
    assert not recwarn


def test_the_flow_is_that_of_a_solved_bridge(monkeypatch):
    solved, solve = [], bridges.solve
    monkeypatch.setattr(
        bridges, "solve", lambda *a, **k: solved.append(solve(*a, **k)) or solved[-1]
    )
    result = plan(graph(("AC", 1, 2), ("AB", 5, 10), ("BC", 5, 10)), {"A": 10}, {"C": 10})
    assert result.flow.tolist() == [2, 8, 8]
    assert (solved[-1].problem.total * solved[-1].edge_flow()[:3]).tolist() == pytest.approx(
        [2, 8, 8]
    )
    assert [(route.nodes, route.load) for route in result.routes] == [([*"ABC"], 8), ([*"AC"], 2)]


def test_a_route_may_have_any_length():
    hops = np.arange(300)
    data = Data(edge_index=torch.tensor(np.stack([np.append(hops, 0), np.append(hops + 1, 300)])))
    data.cost = torch.tensor([1.0] * 300 + [301.0])
    assert plan(data, {0: 1}, {300: 1}).cost == 300


def test_a_surplus_stays_where_it_is_dearest_to_ship():
    result = plan(graph(("NS", 1), ("FS", 100)), {"N": 100, "F": 100}, {"S": 100})
    assert (result.cost, result.left_over) == (100, {"F": 100})
    assert result.deliveries == {("N", "S"): 100}


def test_huge_and_tiny_amounts_do_not_drown_each_other():
    result = plan(graph(("AB", 1), ("AC", 2), ("DC", 1)), {"A": 1e15, "D": 1}, {"B": 1e8, "C": 3})
    assert result.flow.tolist() == pytest.approx([1e8, 2, 1], abs=1e-2)
    assert result.left_over == {"A": pytest.approx(1e15 - 1e8 - 2, abs=1)}


def test_closed_edges_carry_nothing_and_free_ones_make_no_circles():
    rows = ("AD", 0, 0), ("AD", INF, 9), ("AB", 0, 9), ("BC", 0, 9), ("CA", 0, 9), ("BD", 2, 9)
    assert plan(graph(*rows), {"A": 3}, {"D": 3}).flow.tolist() == [0, 0, 3, 0, 0, 3]


def test_a_circle_that_pays_is_driven_up_to_its_capacity():
    assert plan(graph(("AB", -3, 1e12), ("BA", 1, 7))).flow.tolist() == [7, 7]
    with pytest.raises(ValueError, match="circle of negative cost"):
        plan(graph(("AB", -3, INF), ("BA", 1, INF)))


def test_a_saving_is_what_one_more_unit_gives():
    data = random_network("tight", 1)
    result, worth = plan(data), {}
    for edge, *_ in result.bottlenecks:
        wider = data.clone()
        wider.capacity[edge] += 1
        worth[edge] = result.cost - cheapest_cost(wider)
    assert {edge: saves for edge, saves, _ in result.bottlenecks} == pytest.approx(worth, abs=1e-2)
    assert min(worth.values()) < 1e-2 < max(worth.values())


def test_spread_spends_its_budget_on_more_routes():
    data = graph(("AB", 100), ("AB", 104), ("AB", 108), ("AB", 300), ("BA", 1))
    result = plan(data, {"A": 90}, {"B": 90}, spread=3)
    assert 1.029 * 9000 < result.cost < 1.03001 * 9000
    assert result.flow.sum() == pytest.approx(90)
    assert result.flow.max() < 46
    assert result.flow[3:].tolist() == [0, 0]


@pytest.mark.parametrize(("seed", "kind"), [(0, "zones"), (1, "bounded")])
def test_spread_keeps_every_limit(kind, seed):
    data = random_network(kind, seed)
    check_limits(data, result := plan(data, spread=5))
    assert 1.04 < result.cost / cheapest_cost(data) < 1.05001


@pytest.mark.parametrize(("seed", "kind"), [(2, "zones"), (3, "negative")])
def test_a_timetable_reaches_the_time_expanded_optimum(kind, seed):
    data = random_network(kind, seed, nodes=8, edges=30)
    result = plan(data, deadline=5)
    check_limits(data, result, per_period=True)
    assert result.cost == pytest.approx(cheapest_cost(data, periods=5), rel=1e-5)
    stock = np.tile(data.source.numpy(), (6, 1))
    for leaves, arrives, edge, load in result.timetable:
        assert arrives == leaves + data.time[edge] <= 5
        assert load <= data.capacity[edge]
        stock[int(leaves) :, data.edge_index[0, edge]] -= load
        stock[int(arrives) :, data.edge_index[1, edge]] += load
    assert stock.min() > -1e-2


def test_a_timetable_leaves_early_and_takes_a_capacity_as_its_header_says(tmp_path):
    (roads := tmp_path / "roads.csv").write_text("from,to,minutes,capacity (t/h)\nA,B,30,8\n")
    result = plan(roads, {"A": 10}, {"B": 10}, deadline="4h")
    assert result.timetable == [(0, 30, 0, 4), (30, 60, 0, 4), (60, 90, 0, 2)]
    with pytest.raises(InfeasibleError, match=r"is 2\..*A → B \(8\).*works is 90 minutes") as error:
        plan(roads, {"A": 10}, {"B": 10}, deadline=75)
    assert error.value.horizon == 90


def test_travel_times_are_rounded_up():
    result = plan(graph(("AB", 1.1), columns=["time"]), {"A": 1}, {"B": 1}, deadline=2, period=1)
    assert result.timetable == [(0, 2, 0, 1)]
    assert "rounded up" in result.notes[1]


@pytest.mark.parametrize(
    ("rows", "source", "message"),
    [
        (
            [("AB", 1, 3), ("AC", 1, 4), ("CB", 1, 9)],
            {"A": 10},
            r"is 3\..*A → C \(4\), A → B \(3\)",
        ),
        ([("AB", 1, 30)], {"A": 6}, r"is 4\. The demands add up to 10, and the supplies to only 6"),
        ([("BA", 1, 30)], {"A": 20}, r"is 10\. The demand at B is 10\. No other way leads there"),
        ([("AB", 1, 30, 0), ("AC", 1, 9, 2)], {"A": 20}, r"is 2\..* at C .*bring 2 in"),
        ([("AB", 1, 30, 40)], {"A": 20}, "A → B must carry 40"),
    ],
)
def test_an_impossible_plan_names_the_cut_and_the_shortfall(rows, source, message):
    with pytest.raises(InfeasibleError, match=message):
        plan(graph(*rows, columns=("cost", "capacity", "min_flow")), source, {"B": 10})


def test_trips_keep_their_destinations_and_find_the_equilibrium():
    rows = ("AB", 10, 10, 1, 1), ("AB", 20, 20, 1, 1), ("BA", 1, 1, 0, 1)
    data = graph(*rows, columns=("time", "capacity", "bpr_b", "bpr_power"))
    data.trip_index, data.trips = torch.tensor([[0, 1], [1, 0]]), torch.tensor([30.0, 5.0])
    result = plan(data)
    assert result.flow.tolist() == pytest.approx([20, 10, 5], abs=0.3)
    assert result.deliveries == {("A", "B"): 30, ("B", "A"): 5}
    assert result.lower_bound <= 655 <= result.objective <= 655.07
    with pytest.raises(ValueError, match="do not combine with a deadline"):
        plan(data, deadline=9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spread": -1}, "spread is -1"),
        ({"deadline": 5}, "needs a travel time"),
        ({"period": 5}, "Pass a deadline too"),
        ({"target": None}, "Nothing says where goods are wanted"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        plan(graph(("AB", 1)), **{"source": {"A": 1}, "target": {"B": 1}} | options)
