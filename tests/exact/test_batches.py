"""A batch under `per_graph` is its graphs, each solved alone."""

import pytest
import torch
from torch_geometric.data import Batch, Data

from tests.cases import random_case
from tests.exact.graphs import line
from torch_gsbog import InfeasibleError, Problem, load, solve
from torch_gsbog.costs import (
    Capacity,
    Congestion,
    ConvexCost,
    EdgeCost,
    NodeCost,
    Snapshot,
    TerminalCost,
)


def graphs():
    found = []
    for seed, (nodes, terminals) in enumerate([(7, 2), (9, 1), (20, 18), (6, 3)]):
        case = random_case(seed, nodes, 6, ("edge",), sources=terminals, targets=terminals)
        data = Data(edge_index=torch.tensor(case.edge_index), num_nodes=nodes)
        data.rate, data.cost = torch.tensor(case.rate), torch.tensor(case.edge_cost)
        data.source, data.target = (10**seed * torch.tensor(x) for x in (case.source, case.target))
        data.capacity = 10**seed * (1.05 * solve(alone(data)).edge_flow().double() + 1e-3)
        data.height = torch.linspace(1, 3, nodes).double()
        found.append(data)
    return found


def alone(data, costs=(), target="target", **options):
    return Problem(data, "source", target, steps=6, costs=costs, **options)


COSTS = {
    "fixed": lambda: [EdgeCost("cost"), NodeCost("height")],
    "steep": lambda: [EdgeCost("cost", 3000)],
    "convex": lambda: [EdgeCost("cost"), Congestion(9), ConvexCost(lambda u, i: u.exp(), "edge")],
    "limit": lambda: [EdgeCost("cost", 4), Capacity(total=True)],
    "free end": lambda: [TerminalCost("height"), Snapshot(-1, "height", 2.0), EdgeCost("cost")],
}


@pytest.mark.filterwarnings("ignore:Congestion has no effect")
@pytest.mark.parametrize("kind", COSTS)
def test_each_graph_as_if_alone(kind, tmp_path):
    each, target = graphs(), None if kind == "free end" else "target"
    batch, weight = Batch.from_data_list(each), torch.arange(1.0, 5)
    for data in (batch, *each):
        data.cost.requires_grad_()
        data.source.requires_grad_()
    bridge = solve(alone(batch, COSTS[kind](), target, per_graph=True), 1e-8)
    own = [solve(alone(data, COSTS[kind](), target), 1e-8) for data in each]
    objectives = torch.stack([one.objective() for one in own])
    close = {"atol": 1e-5, "rtol": 1e-5}
    torch.testing.assert_close(bridge.objective(), objectives, **close)
    marginals = torch.cat([one.marginals() for one in own], dim=1)
    torch.testing.assert_close(bridge.marginals(), marginals, **close)
    for together, apart in ((bridge.objective(), objectives), (bridge.marginals(), marginals)):
        for values in (together, apart)[: 2 * (kind != "steep" or apart is objectives)]:
            (values @ weight.double() if values.dim() == 1 else values.square().sum()).backward(
                retain_graph=True
            )
        for name in ("cost", "source")[: 1 + (kind != "steep")]:
            slopes = torch.cat([data[name].grad for data in each])
            torch.testing.assert_close(batch[name].grad, slopes, atol=1e-3, rtol=1e-3)

    report = bridge.report(400)
    assert report.objective == pytest.approx(objectives.sum().item(), rel=1e-6)
    assert report.gap == pytest.approx(0, abs=1e-4)
    assert report.sampled.terminal_tv < 0.2
    bridge.save(tmp_path / "bridge.pt")
    loaded = load(tmp_path / "bridge.pt")
    torch.testing.assert_close(loaded.objective(), objectives, **close)
    assert loaded.report(1).max_load == pytest.approx(report.max_load)


def lines(**last):
    ends = {"source": torch.eye(4)[0], "target": torch.eye(4)[2], "cost": torch.ones(6)}
    each = [line(4).update(ends | (last if k == 2 else {})) for k in range(3)]
    return Batch.from_data_list(each)


@pytest.mark.parametrize(
    ("fault", "error"),
    [
        ({"source": torch.zeros(4)}, ValueError),
        ({"target": torch.ones(4)}, ValueError),
        ({"source": torch.tensor([2.0, -1, 0, 0])}, ValueError),
        ({"cost": torch.full((6,), torch.nan)}, ValueError),
        ({"target": torch.eye(4)[3]}, InfeasibleError),
        ({"cost": torch.full((6,), torch.inf)}, InfeasibleError),
    ],
)
def test_an_error_names_the_graph(fault, error):
    with pytest.raises(error, match="graph 2"):
        Problem(lines(**fault), "source", "target", 2, costs=[EdgeCost("cost")], per_graph=True)


def test_a_batch_is_still_one_problem_by_default():
    bridge = solve(alone(lines()))
    assert bridge.objective().shape == ()
    assert bridge.marginals()[0].sum().item() == pytest.approx(1)
    with pytest.raises(ValueError, match="needs a PyG Batch"):
        alone(lines()[0], per_graph=True)
