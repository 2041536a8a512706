"""Bad input is refused with its argument, value and remedy. Odd but ordinary input works."""

import numpy as np
import pytest
import torch
from torch_geometric.data import Data

from tests import reference
from tests.cases import reference_bridge
from tests.problem.graphs import graph, line
from torch_gsbog import InfeasibleError, Problem
from torch_gsbog.costs import Capacity, Congestion, EdgeCost, NodeCost, TerminalCost

INF, NAN = float("inf"), float("nan")

BAD = [
    ({"data": line(3, rate=[1, NAN, 1, 1])}, r"data.rate\[1\] is nan. It must be finite"),
    ({"data": line(3, rate=[1, 1, -2, 1])}, r"data.rate\[2\] is -2"),
    ({"data": line(3, edge_weight=[INF, 1, 1, 1])}, r"data.edge_weight\[0\] is inf"),
    ({"data": line(3, rate=[1, 1])}, r"data.rate has shape \[2\]. Give it shape \[4\]"),
    ({"data": line(3, rate=[1, 200, 50, 1])}, r"node 1 has exit rate 250.* Use steps=250 "),
    ({"data": line(3, rate=[1, 1e308, 1e308, 1])}, "exit rate inf"),
    ({"data": line(3, capacity=[1, -1, 1, 1])}, r"data.capacity\[1\] is -1"),
    ({"data": graph([(0, 3)], nodes=3)}, r"edge_index\[1, 0\] is 3. Node ids run from 0 to 2"),
    ({"data": graph([(-1, 2)])}, r"edge_index\[0, 0\] is -1"),
    ({"data": graph([(0, 2)], nodes=10**12)}, "num_nodes is 1000000000000"),
    ({"data": Data(edge_index=torch.ones(3, 2).long())}, r"shape \[2, E\]"),
    ({"data": Data(edge_index=torch.ones(2, 2))}, "whole numbers"),
    ({"data": "roads.min"}, "read_graph"),
    ({"source": [1, NAN, 0]}, r"source\[1\] is nan"),
    ({"source": [2, -1, 0]}, r"source\[1\] is -1"),
    ({"source": {0: -1}}, r"source\[0\] is -1"),
    ({"source": {0: 10**400}}, "Pass a finite number"),
    ({"source": [1e308, 1e308, 0]}, "source totals more than"),
    ({"source": [0, 0, 0]}, "source has no mass"),
    ({"source": {}}, "source has no mass"),
    ({"source": [1, 0]}, r"source has shape \[2\]. Give it shape \[3\]"),
    ({"source": None}, "source must hold real numbers"),
    ({"source": "supply"}, "data has no such attribute"),
    ({"target": {3: 1}}, "target has the key 3.* from 0 to 2"),
    ({"target": {-1: 1}}, "target has the key -1"),
    ({"target": {2: 1.001}}, "source totals 1 but target totals 1.001"),
    ({"target": None}, "no TerminalCost"),
    ({"steps": 0}, "steps is 0"),
    ({"steps": 2.5}, "steps is 2.5"),
    ({"steps": True}, "steps is True"),
    ({"steps": "many"}, "or 'auto'"),
    ({"steps": 10**13}, "steps=10000000000000 would take .* GB"),
    ({"steps": 10**400}, "would take .* GB"),
    ({"steps": "auto", "rates": [1e30] * 4}, "would take .* GB"),
    ({"horizon": 0}, "horizon is 0"),
    ({"horizon": NAN}, "horizon is nan"),
    ({"horizon": 1e-320}, "horizon is 1e-320"),
    ({"rates": "speed"}, "rates is 'speed'. Pass one of"),
    ({"rates": "time"}, "data has no time"),
    ({"rates": [1, 1, 1, -1]}, r"rates\[3\] is -1"),
    ({"rates": "cost", "data": line(3, cost=[1, NAN, 1, 1])}, r"data.cost\[1\] is nan"),
    ({"costs": [NodeCost([0, NAN, 0])]}, r"NodeCost.values\[1\] is nan"),
    ({"costs": [EdgeCost([0, -INF, 0, 0])]}, r"EdgeCost.values\[1\] is -inf"),
    ({"costs": [EdgeCost([-1e308] * 4, weight=10)]}, "overflow"),
    ({"costs": [NodeCost(torch.ones(5, 3))]}, r"shape \[3\] or \[100, 3\]"),
    ({"costs": [TerminalCost([1, 1, 1], weight=NAN)]}, "TerminalCost.weight is nan"),
    ({"costs": [Congestion(-1)]}, "Congestion.weight is -1"),
    ({"costs": [Congestion]}, "not a cost"),
    ({"costs": torch.ones(3)}, "not a cost"),
    ({"costs": [Capacity()]}, "data has no capacity"),
    ({"costs": [lambda t, p: p.sum()]}, r"returned shape \[\]"),
    ({"costs": [lambda t, p: p.log()]}, "is -inf"),
    ({"costs": [lambda p: p]}, r"f\(t, p\)"),
]


@pytest.mark.parametrize(("change", "message"), BAD, ids=[message[:30] for _, message in BAD])
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message) as error:
        Problem(**{"data": line(3), "source": {0: 1}, "target": {2: 1}} | change)
    assert not isinstance(error.value, InfeasibleError)


def test_a_graph_beyond_memory_is_refused(monkeypatch):
    monkeypatch.setattr("torch_gsbog.memory.memory_limit", lambda: 10**10)
    with pytest.raises(ValueError, match=r"2,000,000,000 nodes .* 10.0 GB"):
        Problem(graph([(0, 1)], nodes=2 * 10**9), {0: 1}, {1: 1})


def ordinary(edges=((0, 1), (1, 2)), source=(1, 0, 0), target=(0, 0, 1), rate=1, steps=5, **costs):
    edge_index = np.array(edges, dtype=np.int64).reshape(-1, 2).T
    source, target = (np.array(mass) / sum(mass) for mass in (source, target))
    costs = {name: np.array(values, dtype=float) for name, values in costs.items()}
    return reference.Case(edge_index, np.ones(len(edges)) * rate, source, target, steps, **costs)


TRIANGLE = [(0, 1), (1, 2), (0, 2)]
ORDINARY = {
    "point masses": ordinary(),
    "isolated nodes": ordinary(source=[1, 0, 0, 0, 1], target=[0, 0, 1, 0, 1]),
    "dead end": ordinary([(0, 1), (0, 2)]),
    "self-loops": ordinary([(0, 0), (0, 2), (2, 2), (2, 2)], edge_cost=[1, 0, INF, -1]),
    "parallel edges": ordinary([(0, 2)] * 3, rate=[1, 2, 0], edge_cost=[0, 1, 0]),
    "source equal to target": ordinary([(0, 1), (1, 0)], [1, 2], [1, 2]),
    "one node and no edges": ordinary([], [1], [1]),
    "exactly enough steps": ordinary(steps=2),
    "no node can stay": ordinary(steps=2, rate=2),
    "infinite cost": ordinary(TRIANGLE, node_cost=[0, INF, 0]),
    "a target that is forbidden until the end": ordinary(node_cost=[0, 0, INF]),
    "huge costs": ordinary(TRIANGLE, edge_cost=[1e6, 0, 1e6], node_cost=[0, 1e300, 0]),
    "negative costs": ordinary(TRIANGLE, edge_cost=[-3, 0, 1], node_cost=[-1e4, 5, 0]),
    "tiny rates": ordinary(rate=1e-30),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_input(name):
    case = ORDINARY[name]
    bridge, truth = reference_bridge(case)
    assert bridge.objective().item() == pytest.approx(truth.objective, rel=1e-9, abs=1e-9)
    np.testing.assert_allclose(bridge.marginals(), truth.marginals, atol=1e-9)
    assert case.target[bridge.sample(50, seed=0)[:, -1].numpy()].all()


@pytest.mark.parametrize(
    "source",
    [
        torch.tensor([3, 0, 0]),
        torch.tensor([[3.0], [0], [0]]).half(),
        torch.tensor([3.0, 0, 0]).to_sparse(),
        np.array([0, 0, 3])[::-1],
        {np.int64(0): np.float32(3)},
        {"a": 1, 0: torch.tensor(2.0)},
        "supply",
    ],
)
def test_forms_of_a_mass(source):
    data = line(3, supply=[3, 0, 0])
    data.node_id = ["a", "b", "c"]
    problem = Problem(data, source, {"c": 3}, steps=np.int64(4), costs=None)
    assert (problem.source.tolist(), problem.total) == ([1, 0, 0], 3)


def test_totals_that_differ_by_float32_rounding_are_equal():
    source, target = torch.rand(2, 50, generator=torch.Generator().manual_seed(0))
    problem = Problem(line(50), source / source.sum(), target / target.sum())
    assert problem.target.sum().item() == pytest.approx(1, abs=1e-14)


def test_numbers_are_names_only_where_they_cannot_be_indices():
    data = line(3)
    data.node_id = torch.tensor([900, 800, 2**40])
    assert Problem(data, {800: 1}, {2**40: 1}).source.tolist() == [0, 1, 0]
    data.node_id = ["1", "2", "3"]
    assert Problem(data, {"1": 1}, {"3": 1}).source.tolist() == [1, 0, 0]
    with pytest.raises(ValueError, match=r"key 3.* as text"):
        Problem(data, {"1": 1}, {3: 1})
    with pytest.warns(UserWarning, match="taken as an index: the node named '2'"):
        assert Problem(data, {1: 1}, {"3": 1}).source.tolist() == [0, 1, 0]
    data.node_id = [2, 0, 1]
    assert Problem(data, {2: 1}, {1: 1}).source.tolist() == [1, 0, 0]


def test_the_callers_data_is_neither_changed_nor_followed():
    data, source = line(3, rate=[1, 1, 1, 1]), torch.tensor([1.0, 0, 0]).double()
    problem = Problem(data, source, {2: 1})
    assert sorted(data.keys()) == ["edge_index", "num_nodes", "rate"]
    for tensor in (data.edge_index, data.rate, source):
        tensor.fill_(7)
    assert (problem.data.edge_index.max(), problem.rate.max(), problem.source.max()) == (2, 1, 1)


@pytest.mark.parametrize(
    ("rates", "values", "shares"),
    [
        ("uniform", [1, 2, 3, 4], [1, 1, 1, 1]),
        ("capacity", [1, 0, 3, INF], [1, 0, 3, 3]),
        ("capacity", [INF, 0, INF, INF], [1, 0, 1, 1]),
        ("cost", [2, 4, 0, -5], [2, 1, 2, 2]),
        ("cost", [0, 0, 0, 0], [1, 1, 1, 1]),
        ("time", [1, 2, INF, 0], [2, 1, 0, 2]),
    ],
)
def test_named_rates_share_half_a_hop(rates, values, shares):
    data = graph([(0, 1)] * 4, rate=[9] * 4, **{rates: values})
    problem = Problem(data, {0: 1}, {1: 1}, steps=10, horizon=2, rates=rates)
    np.testing.assert_allclose(problem.rate * problem.dt, np.array(shares) / sum(shares) / 2)
