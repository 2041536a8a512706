"""Edges that take time, against the same graph with its edges cut into single steps."""

import csv

import pytest
import torch
from torch.nn.functional import pad
from torch_geometric.data import Data

from tests.cases import random_case
from torch_gsbog import InfeasibleError, Problem, io, load, solve
from torch_gsbog.costs import (
    Capacity,
    ConvexCost,
    EdgeCost,
    NodeCapacity,
    NodeCost,
    Snapshot,
    TerminalCost,
)
from torch_gsbog.plot.animation import _moments

NODES, EDGES, STEPS = 6, 18, 14
INF = torch.inf


def cut(data, taken):
    """The first piece of each edge keeps its number. A node on an edge is left at every step."""
    edges, owner = data.edge_index.T.tolist(), []
    for edge, count in enumerate(taken.tolist()):
        last = edge
        for _ in range(count - 1):
            edges.append([NODES + len(owner), edges[last][1]])
            edges[last][1], last = NODES + len(owner), len(edges) - 1
            owner.append(edge)
    whole = Data(edge_index=torch.tensor(edges).T, num_nodes=NODES + len(owner))
    whole.capacity = pad(data.capacity, (0, len(owner)), value=INF)
    return whole, torch.tensor(owner)


def pair(kind, seed=0):
    """A problem with durations, its cut twin, the edge of each added node, and the tensors."""
    torch.manual_seed(seed)
    case = random_case(seed, NODES, STEPS)
    data = Data(edge_index=torch.tensor(case.edge_index), num_nodes=NODES)
    data.capacity = torch.full((EDGES,), 0.5 if kind == "total" else 0.05).double()
    taken = torch.randint(1, 4, (EDGES,))
    taken[0] = STEPS + 2
    whole, owner = cut(data, taken)
    rate = torch.tensor(case.rate) * (0.2 + torch.rand((STEPS, 1) if kind == "rush" else 1))
    ends = 0.1 + torch.rand(2, *[2] * (kind == "commodities"), NODES).double()
    node, edge = torch.rand(NODES).double(), torch.rand(EDGES).double()
    leaves = [tensor.requires_grad_() for tensor in (rate, ends, node, edge)]

    def problem(graph, durations):
        def padded(values, value=0.0):
            return pad(values, (0, graph.num_nodes - NODES), value=value)

        source, target = padded(ends / ends.sum(-1, keepdim=True))
        costs = [NodeCost(padded(node)), EdgeCost(padded(edge))]
        costs += {
            "edge": [Capacity()],
            "total": [Capacity(total=True)],
            "room": [NodeCapacity(padded(torch.full((NODES,), 0.15), INF))],
            "commodities": [ConvexCost(lambda u, i: 3 * u**2 * (i < NODES), on="node")],
            "snapshot": [Snapshot(7, padded(node.detach()), 2.0)],
            "seen": [Snapshot(7, padded(node.detach()))],
            "free": [TerminalCost(padded(node, INF))],
        }.get(kind, [])
        target = None if kind == "free" else target
        return Problem(
            graph, source, target, STEPS, 1, costs, padded(rate, STEPS), durations=durations
        )

    durations = (taken + 0.8 * torch.rand(EDGES) - 0.4) / STEPS
    return problem(data, durations), problem(whole, None), owner, leaves


KINDS = ["plain", "rush", "free", "edge", "total", "room", "commodities", "snapshot", "seen"]


@pytest.mark.parametrize("kind", KINDS)
def test_results_and_gradients_are_those_of_the_cut_graph(kind):
    timed, twin, owner, leaves = pair(kind)
    ours, theirs = solve(timed, 1e-9), solve(twin, 1e-9)
    marginals = theirs.marginals()
    on_edges = marginals.new_zeros(STEPS + 1, EDGES).index_add(1, owner, marginals[:, NODES:])
    results = [
        (ours.objective(), theirs.objective()),
        (ours.marginals(), marginals[:, :NODES]),
        (ours.in_transit(), on_edges),
        (ours.coupling().to_dense(), theirs.coupling().to_dense()[:NODES, :NODES]),
    ]
    assert on_edges.sum(1).max() > 0.05
    assert ours.report().gap == pytest.approx(0, abs=1e-6)
    for both in results:
        torch.testing.assert_close(*both, atol=1e-7, rtol=0)
        weights = torch.randn_like(both[0])
        slopes = [torch.autograd.grad((x * weights).sum(), leaves, retain_graph=True) for x in both]
        torch.testing.assert_close(*slopes, atol=1e-5, rtol=1e-5)


def test_paths_show_the_way_and_have_the_cut_graphs_likelihood():
    with torch.no_grad():
        timed, twin, owner, _ = pair("plain")
    ours, theirs = solve(timed, 1e-9), solve(twin, 1e-9)
    paths, edges = ours.sample_with_edges(20_000, seed=0)
    on_the_way = (paths < 0).double().mean(0)
    torch.testing.assert_close(on_the_way, ours.in_transit().sum(1), atol=0.015, rtol=0)
    entered = edges[edges >= 0].bincount(minlength=EDGES) / len(paths)
    torch.testing.assert_close(entered.double(), ours.edge_flow(), atol=0.03, rtol=0)
    potentials = ours.log_potential(9) + ours.log_potential(9, backward=True)
    torch.testing.assert_close(potentials.exp(), ours.marginals()[9])

    # Parallel edges of one duration look alike in a path, and do not once they are cut.
    pieces = theirs.sample(300, seed=0)
    ends = timed.data.edge_index[0] * NODES + timed.data.edge_index[1]
    twinned = pad(ends.bincount()[ends][owner] > 1, (NODES, 0))
    pieces = pieces[~twinned[pieces].any(1)]
    assert (pieces >= NODES).any()
    found = ours.log_prob(pieces.masked_fill(pieces >= NODES, -1))
    torch.testing.assert_close(found, theirs.log_prob(pieces))


@pytest.mark.parametrize("kind", ["rush", "edge", "seen"])
def test_a_saved_bridge_keeps_its_durations_and_rates(kind, tmp_path):
    with torch.no_grad():
        bridge = solve(pair(kind)[0])
    bridge.save(tmp_path / "bridge.pt")
    again = load(tmp_path / "bridge.pt")
    assert again.report() == bridge.report()
    assert again.in_transit().equal(bridge.in_transit())


def line(*durations, **attributes):
    nodes = torch.arange(len(durations) + 1)
    edges = torch.stack([nodes[:-1], nodes[1:]])
    time = torch.tensor(durations, dtype=torch.float64)
    return Data(edge_index=edges, time=time, num_nodes=len(nodes), **attributes)


def trip(data, steps, horizon, **options):
    last = data.num_nodes - 1
    return Problem(data, {0: 1}, {last: 1}, steps, horizon, durations="time", **options)


def test_a_short_deadline_names_the_shortest_that_would_do():
    data = line(3, 4.2, 5)
    with pytest.raises(InfeasibleError, match="shortest deadline that would do is 12") as caught:
        trip(data, 20, 10)
    assert caught.value.horizon == 12
    solve(trip(data, 24, 12))
    with pytest.raises(InfeasibleError):
        trip(data, 23, 11.5)


def test_the_deadline_counts_the_wait_for_room_and_the_latest_commodity():
    data = line(3, 4, capacity=torch.tensor([0.25, 1]))
    with pytest.raises(InfeasibleError, match="shortest deadline that would do is 10"):
        trip(data, 8, 8, costs=[Capacity()])
    with pytest.raises(InfeasibleError, match=r"Commodity 1.*would do is 7"):
        Problem(data, [{0: 1}, {0: 1}], [{1: 1}, {2: 1}], 2, 2, durations="time")


@pytest.mark.parametrize("seed", range(8))
def test_automatic_steps_keep_a_trips_time_and_take_the_deadline_that_they_name(seed):
    torch.manual_seed(seed)
    data = line(*(10.0 ** (seed - 4) * torch.rand(seed + 1) ** 2).tolist())
    time = data.time.sum().item()
    with pytest.raises(InfeasibleError) as caught:
        trip(data, "auto", time * (0.001, 0.8)[seed % 2])
    assert caught.value.horizon == pytest.approx(time, rel=0.05)
    for horizon in (caught.value.horizon, 1.7 * time):
        problem = trip(data, "auto", horizon)
        rounded = problem.dt * (data.time / problem.dt).round().clamp(min=1)
        assert rounded.sum().item() == pytest.approx(time, rel=0.05)
        assert problem.steps < 500


def test_automatic_steps_say_what_rounding_they_cannot_avoid():
    with pytest.warns(UserWarning, match="moves a trip's time by up to 1900%"):
        trip(line(0.01), "auto", 1000)


def test_a_slow_trip_between_zones_may_leave_before_the_middle():
    data = Data(edge_index=torch.tensor([[0, 1], [1, 0]]), through=torch.zeros(2), num_nodes=2)
    ends = [{0: 1}, {1: 1}]
    bridge = solve(Problem(data, ends, ends[::-1], 10, 10, durations=torch.tensor([9, 9])))
    assert bridge.edge_flow().tolist() == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize("bad", [-1.0, INF, torch.nan])
def test_bad_durations_are_refused(bad):
    with pytest.raises(ValueError, match=r"durations\[1\] is"):
        trip(line(1, bad), 10, 10)


def test_durations_have_no_gradient_and_say_so():
    data = line(1, 2)
    data.time.requires_grad_()
    with pytest.raises(RuntimeError, match="no gradient in durations"):
        solve(trip(data, 5, 5)).objective().backward()


def test_rates_that_change_in_time_weigh_each_step_by_its_own():
    data, rates = line(1), torch.tensor([[0.5], [0.0], [0.2]], dtype=torch.float64)
    bridge = solve(Problem(data, {0: 1}, {1: 1}, "auto", 3, rates=rates))
    chances = torch.tensor([0.5, 0.0, 0.5 * 0.2], dtype=torch.float64)
    torch.testing.assert_close(bridge.edge_flow(per_step=True)[:, 0], chances / chances.sum())
    assert bridge.report().kl == pytest.approx(-chances.sum().log().item())
    with pytest.raises(ValueError, match="exit rate 2 at step 2"):
        Problem(data, {0: 1}, {1: 1}, 3, 3, rates=torch.tensor([[0.5], [0.0], [2.0]]))
    with pytest.raises(ValueError, match=r"Give it shape \[1\] or \[4, 1\]"):
        Problem(data, {0: 1}, {1: 1}, 4, 3, rates=rates)


def test_tables_and_the_animation_show_the_mass_on_its_way(tmp_path):
    data = line(4, 1, node_id=["A", "B", "C"], pos=torch.tensor([[0.0, 0], [4, 0], [4, 1]]))
    bridge = solve(trip(data, 5, 5))

    def table(write):
        write(bridge, tmp_path / "table.csv")
        return list(csv.DictReader((tmp_path / "table.csv").read_text("utf-8-sig").splitlines()))

    assert list(table(io.write_paths)[0].values())[1:] == ["A", *["A → B"] * 3, "B", "C"]
    assert [row["arrival_step"] for row in table(io.write_routing)] == ["4", "5"]
    assert [float(row["peak_in_transit"]) for row in table(io.write_flows)] == [1, 0]
    fullest = [moment.places[-1].tolist() for moment in _moments(bridge, 6, data.pos.numpy())]
    assert fullest == [[0, 0], [1, 0], [2, 0], [3, 0], [4, 0], [4, 1]]
