import numpy as np
import pytest
import torch
from torch_geometric.data import Data
from torch_geometric.utils import grid, remove_self_loops

from torch_gsbog.nn import log_sums, route_log_prob
from torch_gsbog.ops import native

# With a loop, two edges from 0 to 1, and ways on from every node.
EDGES = [(0, 1), (0, 1), (1, 0), (1, 1), (1, 2), (2, 0), (0, 3), (2, 3), (3, 1), (3, 2)]
DATA = Data(edge_index=torch.tensor(EDGES).T, node_id=list("abcd"))
ROUTES = [[0, 1, 2], [0, 3], [3, 1, 1, 0], [2], [0, 3]]


@pytest.fixture
def cost():
    torch.manual_seed(0)
    return torch.randn(len(EDGES), dtype=torch.float64, requires_grad=True)


def every_route(nodes, end, steps, cost):
    if nodes[-1] == end:
        yield tuple(nodes), 1.0
    elif steps:
        for (tail, head), weight in zip(EDGES, (-cost).exp().tolist(), strict=True):
            if tail == nodes[-1]:
                rest = every_route([*nodes, head], end, steps - 1, cost)
                yield from ((route, weight * more) for route, more in rest)


@pytest.mark.parametrize("steps", [2, 6])
def test_it_is_a_share_of_all_routes_listed_one_by_one(cost, steps):
    weights = {}
    for route, weight in every_route([0], 2, steps, cost):
        weights[route] = weights.get(route, 0) + weight
    wanted = np.array([*weights.values()]) / sum(weights.values())
    assert route_log_prob(DATA, weights, cost, steps).exp().tolist() == pytest.approx(wanted)


def test_the_gradient_is_right(cost):
    assert torch.autograd.gradcheck(lambda cost: route_log_prob(DATA, ROUTES, cost, 5), cost)


def test_a_second_derivative_raises(cost):
    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.autograd.functional.hessian(lambda c: route_log_prob(DATA, ROUTES, c, 5).sum(), cost)


def test_a_closed_edge_has_no_chance_and_leaves_the_gradient_finite(cost):
    closed = cost.index_fill(0, torch.tensor([0, 1, 6]), torch.inf)
    log_prob = route_log_prob(DATA, ROUTES, closed, 5)
    assert log_prob.isneginf().tolist() == [True, True, False, False, True]
    log_prob.sum().backward()
    assert cost.grad.isfinite().all() and cost.grad.any()


def test_routes_and_costs_come_in_any_form(cost):
    wanted = route_log_prob(DATA, ROUTES, cost, 5)
    for form in torch.tensor, np.uint8, tuple:
        found = route_log_prob(DATA, map(form, ROUTES), cost.float()[:, None], 5)
        torch.testing.assert_close(found, wanted.float())
    assert route_log_prob(DATA, [], cost, 5).shape == (0,)


@pytest.mark.parametrize(
    ("route", "message"),
    [
        ([0, 1, 3], r"route 1, hop 1 from node 1 \(named 'b'\) to node 3 .* is no edge"),
        ([0, 0, 1], "route 1, hop 0 .* Drop the repeated node"),
        ([0, 1, 1, 1, 1, 2], "route 1, hop 3 .* beyond steps=3. Raise steps to 5"),
        ([0, 1, 0, 1], "route 1, hop 1 .* leaves the route's last node"),
        ([0, 1, -1], r"routes\[1\]\[2\] is -1"),
        ([0, 4], r"routes\[1\]\[1\] is 4"),
        *((route, r"routes\[1\] is") for route in ([], 2, [0.0, 1.0], ["a"], [[0], [1, 2]])),
    ],
)
def test_an_error_names_the_route_and_the_hop(cost, route, message):
    with pytest.raises(ValueError, match=message):
        route_log_prob(DATA, [[0, 1], route], cost, 3)


@pytest.mark.parametrize("value", [torch.nan, -torch.inf])
def test_a_cost_that_is_no_number_is_refused(cost, value):
    with pytest.raises(ValueError, match=r"cost\[3\]"):
        route_log_prob(DATA, ROUTES, cost.index_fill(0, torch.tensor(3), value), 5)


@pytest.mark.skipif(not native.available("route_sweep", torch.device("cpu")), reason="native only")
@pytest.mark.parametrize(
    ("level", "steps", "fewest", "most"), [(5.0, 60, 0, 0), (5.0, 14, 1, 10), (1.0, 60, 11, 11)]
)
def test_only_pairs_for_which_the_limit_may_matter_are_swept(
    monkeypatch, level, steps, fewest, most
):
    torch.manual_seed(0)
    data = Data(edge_index=remove_self_loops(grid(3, 12)[0])[0], num_nodes=36)
    routes = [range(end + 1) for end in range(1, 12)]
    cost = (level + torch.rand(data.num_edges, dtype=torch.float64)).requires_grad_()

    def value_and_gradient():
        log_prob = route_log_prob(data, routes, cost, steps)
        return log_prob, *torch.autograd.grad(log_prob, cost, torch.arange(11.0))

    wanted, sweep, swept = value_and_gradient(), log_sums.sweep_routes, [0]

    def counting(pairs, *arguments, **options):
        swept.append(len(pairs.pair))
        return sweep(pairs, *arguments, **options)

    for name, value in {"_MANY_PASSES": 0, "_MANY_EDGES": 0, "sweep_routes": counting}.items():
        monkeypatch.setattr(log_sums, name, value)
    torch.testing.assert_close(value_and_gradient(), wanted, rtol=0, atol=1e-6)
    assert fewest <= swept[-1] <= most
