import pytest
import torch
from torch_geometric.data import Data

from torch_gsbog import InfeasibleError, Problem
from torch_gsbog.costs import TerminalCost
from torch_gsbog.exact import solve
from torch_gsbog.io import read_graph


def passes_through_a_zone(paths, through):
    moved = paths[:, 1:] != paths[:, :-1]
    moved_before = moved.cumsum(1) > 1
    return bool((moved & moved_before & ~through[paths[:, :-1]]).any())


def shortcut():
    """From zone 0 to zone 2: through zone 1, or round by the junctions 3 and 4."""
    edges = torch.tensor([[0, 1], [1, 2], [0, 3], [3, 4], [4, 2]]).T
    return Data(edge_index=edges, through=torch.arange(5) > 2)


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ({0: 1}, {2: 1}),
        ({0: 2, 1: 1}, {2: 3}),
        ({0: 2}, {1: 1, 2: 1}),
        ({0: 2, 1: 1}, {1: 1, 2: 2}),
    ],
    ids=["neither", "source", "target", "both"],
)
def test_no_path_takes_the_shortcut_through_a_zone(source, target):
    data = shortcut()
    paths = solve(Problem(data, source, target, steps=6)).sample(500, seed=0)
    assert not passes_through_a_zone(paths, data.through)
    free = solve(Problem(Data(edge_index=data.edge_index), source, target, steps=6))
    assert passes_through_a_zone(free.sample(500, seed=0), data.through)


def test_a_free_end_may_be_a_zone_but_not_beyond_one():
    data = shortcut()
    problem = Problem(data, {0: 1}, None, steps=6, costs=[TerminalCost(torch.zeros(5))])
    paths = solve(problem).sample(500, seed=0)
    assert (paths[:, -1] == 1).any() and not passes_through_a_zone(paths, data.through)


def test_the_way_round_needs_its_own_steps():
    with pytest.raises(InfeasibleError):
        Problem(shortcut(), {0: 1}, {2: 1}, steps=2)


def test_zones_that_both_send_and_receive_can_be_neighbours():
    data = Data(edge_index=torch.tensor([[0, 1], [1, 0]]), through=torch.zeros(2, dtype=torch.bool))
    flow = solve(Problem(data, {0: 3, 1: 1}, {0: 1, 1: 3}, steps=4)).edge_flow()
    assert (flow[0] - flow[1]).item() == pytest.approx(0.5, abs=1e-5)


@pytest.mark.filterwarnings("ignore:.*two marginals")
def test_anaheim_has_no_traffic_through_its_zones(data_folder):
    data = read_graph(data_folder / "tntp/Anaheim_net.tntp")
    bridge = solve(Problem(data, "source", "target", steps="auto", rates="time"), tol=1e-4)
    assert not passes_through_a_zone(bridge.sample(2000, seed=0), data.through)
