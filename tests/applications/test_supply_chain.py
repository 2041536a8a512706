import pytest
import torch
from torch_geometric.data import Data

from torch_gsbog.applications import SupplyChain
from torch_gsbog.exact import solve


def fork():
    """From the mill to the shop: two parallel roads, or round by the ford."""
    return Data(
        edge_index=torch.tensor([[0, 0, 0, 1], [2, 2, 1, 2]]),
        cost=torch.tensor([2.0, 3.0, 0.0, 8.0]),
        capacity=torch.tensor([1.0, 1.0, 8.0, 8.0]),
        node_id=["mill", "ford", "shop"],
    )


def chain(**options):
    return SupplyChain(fork(), {"mill": 15}, {"shop": 15}, steps=3, **options)


def test_a_file_is_enough(tmp_path):
    path = tmp_path / "roads.min"
    path.write_text("p min 4 3\nn 1 5\nn 3 -2\nn 4 -3\na 1 2 0 9 1\na 2 3 0 9 1\na 2 4 0 3 1\n")
    problem = SupplyChain(path)
    deliveries = problem.deliveries(solve(problem))
    assert list(deliveries) == [(1, 4), (1, 3)]
    assert list(deliveries.values()) == pytest.approx([3, 2], abs=1e-4)
    assert problem.rate[1] / problem.rate[2] == pytest.approx(3)


def test_overhead_is_against_the_shortest_of_parallel_roads():
    problem = chain()
    bridge = solve(problem)
    assert problem.path_overhead(bridge).unique().tolist() == [0, 1]
    assert problem.path_overhead(bridge, "cost").unique().tolist() == [0, 0.5, 3]


def test_edge_use_counts_traversals():
    problem = chain()
    bridge = solve(problem)
    use = problem.edge_use(bridge, particles=20_000)
    assert use.edges_used == 4
    assert use.peak == pytest.approx(20_000 * bridge.edge_flow().max().item(), rel=0.03)
    assert use.busiest_mean == pytest.approx(20_000 * bridge.edge_flow().mean().item(), rel=0.03)


def test_congestion_and_capacity_take_effect():
    free, crowded = (solve(chain(congestion=weight)).report() for weight in (0, 50))
    assert crowded.peak_occupancy < 0.7 * free.peak_occupancy
    assert free.max_load > 1.1
    assert solve(chain(within_capacity=True), tol=1e-4).report().max_load < 1.005
