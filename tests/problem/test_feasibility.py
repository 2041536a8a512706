import re
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from ortools.graph.python.max_flow import SimpleMaxFlow
from torch_geometric.data import Batch, Data

from benchmarks.instances import grid_graph
from tests.problem.graphs import graph, line
from torch_gsbog import InfeasibleError, Problem
from torch_gsbog.costs import Capacity, EdgeCost, NodeCost, TerminalCost
from torch_gsbog.io import read_graph
from torch_gsbog.ops.native import scatter_kernels
from torch_gsbog.problem.feasibility import transport

INF = float("inf")


def refused(pattern):
    return pytest.raises(InfeasibleError, match=pattern)


def test_too_few_steps_names_the_fewest():
    with refused(r"target at node 9 .* fewest steps that would do is 9:"):
        Problem(line(10), {0: 1}, {9: 1}, steps=3)
    assert Problem(line(10), {0: 1}, {9: 1}, steps=9).steps == 9


def test_the_fewest_steps_follow_the_masses_not_the_nearest_partner():
    with refused("would do is 8:"):
        Problem(line(10), {0: 2, 9: 1}, {1: 1, 8: 2}, steps=2)


def test_unreachable_nodes_are_named():
    data = graph([(0, 1), (2, 1)])
    data.node_id = ["a", "b", "Köln"]
    with refused(r"No number of steps .* target at node 2 \(named 'Köln'\)"):
        Problem(data, {"a": 1}, {"b": 1 - 1e-12, "Köln": 1e-12})


@pytest.mark.parametrize("excess", [0.5, 1e-5])
def test_components_that_balance_only_in_total(excess):
    with refused(r"No number of steps .* target at node 3 .* source at node 0 "):
        Problem(graph([(0, 1), (2, 3)]), {0: 1 + excess, 2: 1}, {1: 1, 3: 1 + excess})


def test_components_that_balance_to_float32_rounding():
    source, target = torch.tensor([[0.1, 0.2, 0, 0.7, 0], [0, 0, 0.3, 0, 0.7]])
    assert Problem(graph([(0, 2), (1, 2), (3, 4)]), source, target).total == pytest.approx(1)


def test_hall_violation_in_one_component():
    data = graph([(0, 3), (1, 3), (2, 3), (2, 4), (2, 5)])
    with refused(r"target at nodes 4, 5 .* source at nodes 0, 1 "):
        Problem(data, {0: 1, 1: 1, 2: 1}, {3: 1, 4: 1, 5: 1})


@pytest.mark.parametrize(
    ("rate", "costs"),
    [
        ([1, 0], []),
        ([1, 1], [EdgeCost([0, INF])]),
        ([1, 1], [NodeCost([0, INF, 0])]),
        ([1, 1], [NodeCost([INF, 0, 0], weight=0)]),
        ([1, 1], [TerminalCost([0, 0, INF])]),
        ([1, 1], [Capacity()]),
    ],
)
def test_what_closes_a_route(rate, costs):
    with refused("No number of steps"):
        Problem(graph([(0, 1), (1, 2)], rate=rate, capacity=[1, 0]), {0: 1}, {2: 1}, costs=costs)


def test_closures_in_time():
    data, closed = graph([(0, 1), (1, 2)]), torch.zeros(4, 2)
    closed[:2, 0] = INF
    Problem(data, {0: 1}, {2: 1}, steps=4, costs=[EdgeCost(closed)])
    closed[2, 0] = INF
    with refused("closures are in the way"):
        Problem(data, {0: 1}, {2: 1}, steps=4, costs=[EdgeCost(closed)])


def test_parity_where_no_node_can_stay():
    data = graph([(0, 1), (1, 0)], rate=[4, 4])
    Problem(data, {0: 1}, {0: 1}, steps=4)
    with refused("would do is 5:"):
        Problem(data, {0: 1}, {1: 1}, steps=4)


def test_free_end():
    only_last = [TerminalCost([INF] * 5 + [0])]
    Problem(line(6), {0: 1}, steps=5, costs=only_last)
    with refused(r"source at node 0 .* would do is 5:"):
        Problem(line(6), {0: 1, 4: 1}, steps=2, costs=only_last)


def test_capacity_that_cannot_carry_the_demand():
    data = graph([(0, 1), (0, 1)], capacity=[2, 3])
    Problem(data, {0: 100}, {1: 100}, steps=20, costs=[Capacity()])
    with refused(r"capacities .* node 1 .* No fewer than 20 steps"):
        Problem(data, {0: 100}, {1: 100}, steps=10, costs=[Capacity()])
    assert Problem(data, {0: 100}, {1: 100}, steps="auto", costs=[Capacity()]).steps == 30


def flows_through_time(edges, stays, is_open, allowed, source, target):
    """The truth, by a maximum flow in the time-expanded graph."""
    steps, nodes = allowed.shape
    network, total, every = SimpleMaxFlow(), int(source.sum()), np.arange(nodes)
    inlet, outlet = (steps + 1) * nodes + np.arange(2)
    for k in range(steps):
        tail, head = np.hstack([edges[:, is_open[k]], [every[stays]] * 2])
        network.add_arcs_with_capacity(
            k * nodes + tail, (k + 1) * nodes + head, total * allowed[k, tail]
        )
    network.add_arcs_with_capacity(np.full(nodes, inlet), every, source)
    network.add_arcs_with_capacity(steps * nodes + every, np.full(nodes, outlet), target)
    network.solve(inlet, outlet)
    return network.optimal_flow() == total


def random_verdicts(seed):
    """Masses that were carried for some steps, against a number of steps that may differ."""
    random = np.random.default_rng(seed)
    nodes, steps = random.choice([6, 30, 300]), int(random.integers(1, 7))
    tail = np.arange(nodes).repeat(3)
    edges = np.stack([tail, (tail + random.choice([-3, -1, 1, 2, 5], len(tail))) % nodes])
    stays = random.random(nodes) < random.choice([0, 0.5, 1, 1])
    is_open = random.random((random.choice([1, steps]), len(tail))) > random.choice([0, 0.02])
    allowed = random.random((random.choice([1, steps]), nodes)) > random.choice([0, 0, 0.003])
    is_open, allowed = (np.resize(rows, (steps, rows.shape[1])) for rows in (is_open, allowed))
    here = start = random.choice(nodes, random.choice([2, nodes, 20 * nodes]))
    for _ in range(max(0, steps + random.integers(-2, 3))):
        here = edges[1, 3 * here + random.integers(3, size=len(here))]
    source, target = np.bincount(start, minlength=nodes), np.bincount(here, minlength=nodes)

    rate = np.where(stays[tail], 0.1, steps / 3)
    data = Data(edge_index=torch.tensor(edges), rate=torch.tensor(rate), num_nodes=nodes)
    costs = [EdgeCost(np.where(is_open, 0, INF)), NodeCost(np.where(allowed, 0, INF))]
    truth = flows_through_time(edges, stays, is_open, allowed, source, target)
    with nullcontext() if truth else pytest.raises(InfeasibleError):
        Problem(data, source, target, steps, costs=costs)
    return truth


@pytest.mark.parametrize(("kernels", "cases"), [(nullcontext, 100), (scatter_kernels, 20)])
def test_verdicts_are_those_of_the_time_expanded_flow(kernels, cases):
    with kernels():
        feasible = [random_verdicts(seed) for seed in range(cases)]
    assert 0.2 < np.mean(feasible) < 0.8


def two_bumps(side):
    data = grid_graph(side)
    bumps = [(-((data.pos - side * at) ** 2).sum(1) / side).softmax(0) for at in (0.3, 0.7)]
    return data, *bumps


def test_dense_marginals_get_the_exact_fewest_steps():
    with pytest.raises(InfeasibleError) as error:
        Problem(*two_bumps(16), steps=2)
    fewest = int(re.search(r"would do is (\d+)", str(error.value))[1])
    assert fewest < 30  # the diameter
    Problem(*two_bumps(16), steps=fewest)
    with refused(f"would do is {fewest}:"):
        Problem(*two_bumps(16), steps=fewest - 1)


def test_many_components_with_dense_marginals():
    data = Batch.from_data_list([line(3)] * 200)
    source, target = torch.tensor([[3.0, 1, 1], [1, 1, 3]]).repeat(1, 200)
    Problem(data, source, target, steps=2)
    target[[4, 10]] += torch.tensor([-0.5, 0.5])
    with refused("No number .* target at nodes 9, 10, 11 .* source at nodes 3, 4, 5 "):
        Problem(data, source, target, steps=2)


def test_a_question_too_large_to_settle_is_a_warning(monkeypatch):
    monkeypatch.setattr(transport, "_MOST_WORDS", 0)
    source = torch.ones(300)
    source[0] = 1.5
    with pytest.warns(UserWarning, match="too dense to tell"):
        Problem(line(300), source, source.flip(0), steps=1)


def test_auto_steps():
    assert Problem(line(41), {0: 1}, {40: 1}, steps="auto").steps == 60
    assert Problem(line(3), {0: 1}, {0: 1}, steps="auto").steps == 10
    assert Problem(line(2, rate=[70, 1]), {0: 1}, {1: 1}, steps="auto").steps == 140
    assert Problem(line(3), {0: 1}, steps="auto", costs=[TerminalCost([1, 2, 3])]).steps == 100
    assert Problem(line(3), {0: 1}, {2: 1}, "auto", costs=[NodeCost(torch.ones(7, 3))]).steps == 7
    with refused("No number of steps"):
        Problem(graph([(1, 0)]), {0: 1}, {1: 1}, steps="auto")


def test_auto_steps_allow_for_the_detour_around_a_zone():
    around = [(node, node + 1) for node in range(15)]
    data = graph([*around, (0, 16), (16, 15)], through=[1] * 16 + [0])
    assert Problem(data, {0: 2, 16: 1}, {15: 2, 16: 1}, steps="auto").steps == 20


def test_road_benchmark(data_folder):
    data = read_graph(data_folder / "road/road_flow_01_DC_e.min")
    assert Problem(data, "source", "target", steps="auto", rates="capacity").steps == 100
    with refused("would do is 63:"):
        Problem(data, "source", "target", steps=62, rates="capacity")
