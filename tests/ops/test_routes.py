"""Both native ways to sum over routes agree with the scatter version."""

import pytest
import torch

from torch_gsbog.ops import native, routes
from torch_gsbog.ops.routes import Pairs, eliminate_routes, elimination_pattern, sweep_routes


def case(scale, nodes=40, edges=110, count=90):
    """Loops, parallel and closed edges, pairs with no route, and masses of both signs."""
    torch.manual_seed(0)
    pairs = Pairs.of(torch.randint(nodes, (2, edges)), nodes, *torch.randint(nodes, (2, count)))
    cost = scale * (1 + torch.rand(edges, dtype=torch.float64))
    cost[:5] = torch.inf
    return pairs, cost, torch.randn(count, dtype=torch.float64)


def assert_agree(found, wanted):
    assert wanted.log_sum.isinf().any() and wanted.flow.any()
    torch.testing.assert_close(found, wanted, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("scale", [1, -1, 300, -300, 1e4])
@pytest.mark.parametrize("steps", [1, 9, 11])
@pytest.mark.parametrize("cached", [0, 2**19])
def test_a_sweep_holds_in_and_beyond_the_range_of_a_double(scale, steps, cached, monkeypatch):
    monkeypatch.setattr(routes, "_CACHED", cached)
    pairs, cost, mass = case(scale)
    with native.scatter_kernels():
        wanted = sweep_routes(pairs, cost, steps, mass)
    assert_agree(sweep_routes(pairs, cost, steps, mass), wanted)
    torch.testing.assert_close(sweep_routes(pairs, cost, steps).log_sum, wanted.log_sum)


@pytest.mark.parametrize("scale", [1, 300, 1e4])
def test_elimination_is_a_sweep_without_a_limit(scale):
    pairs, cost, mass = case(scale)
    wanted = sweep_routes(pairs, cost, 200, mass)
    for pattern in elimination_pattern(pairs, 1000), None:
        assert_agree(eliminate_routes(pairs, cost, pattern, mass), wanted)


def test_elimination_says_when_the_sums_diverge(monkeypatch):
    monkeypatch.setattr(routes, "_MOST_RETURNS", 50)
    pairs, cost, _ = case(0.1)
    for pattern in elimination_pattern(pairs, 1000), None:
        assert (eliminate_routes(pairs, cost, pattern).log_sum == torch.inf).all()


def test_a_pattern_keeps_to_its_room():
    pairs = case(1)[0]
    if (pattern := elimination_pattern(pairs, 1000)) is None:
        pytest.skip("needs the native kernels")
    assert sorted(pattern.rank.tolist()) == list(range(pairs.num_nodes))
    assert all(elimination_pattern(pairs, room) is None for room in range(len(pattern.later)))


@pytest.mark.parametrize("value", [torch.nan, -torch.inf, 1e308, -1e308])
def test_wild_costs_leave_other_components_alone(value):
    pairs = Pairs.of(torch.tensor([[0, 1, 2], [1, 0, 3]]), 4, *torch.tensor([[0, 2], [1, 3]]))
    cost = torch.tensor([value, value, 2.0], dtype=torch.float64)
    eliminate_routes(pairs, cost, elimination_pattern(pairs, 9), cost[:2])
    assert sweep_routes(pairs, cost, 3, cost[:2]).log_sum[1] == pytest.approx(-2)
