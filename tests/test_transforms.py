import pytest
import torch
from torch_geometric.data import Batch, Data
from torch_geometric.loader import DataLoader
from torch_geometric.transforms import ToSparseTensor

from torch_gsbog import Problem
from torch_gsbog.costs import EdgeCost
from torch_gsbog.exact import solve
from torch_gsbog.transforms import AddBridge


def fork(nodes):
    """A one-way line from the first node to the last, and an edge straight there."""
    line = torch.arange(nodes)
    edges = torch.cat([torch.tensor([[0], [nodes - 1]]), torch.stack([line[:-1], line[1:]])], 1)
    ends = torch.eye(nodes)
    toll = torch.tensor([torch.inf] + [0.0] * (nodes - 1))
    return Data(edge_index=edges, source=ends[0], target=ends[-1], toll=toll, num_nodes=nodes)


def test_flows_and_marginals_are_attached_to_a_copy():
    data = fork(3)
    labelled = AddBridge(steps=2, costs=[EdgeCost("toll")])(data)
    assert labelled.edge_flow.tolist() == pytest.approx([0, 1, 1])
    assert torch.allclose(labelled.marginals, torch.eye(3))
    assert labelled.marginals.dtype == torch.float32
    assert "edge_flow" not in data


def test_graphs_of_different_sizes_go_through_a_loader():
    graphs = [AddBridge(steps=6)(fork(nodes)) for nodes in (3, 5)]
    batch = next(iter(DataLoader(graphs, batch_size=2)))
    assert (batch.edge_flow.shape, batch.marginals.shape) == ((8,), (8, 7))
    assert torch.allclose(batch.marginals[:, -1], batch.target, atol=1e-5)


def test_a_batch_solved_at_once_shares_its_unit_of_mass_among_its_graphs():
    graphs = [fork(3), fork(5)]
    apart = torch.cat([AddBridge(steps=6)(graph).edge_flow for graph in graphs])
    together = solve(Problem(Batch.from_data_list(graphs), "source", "target", steps=6))
    assert torch.allclose(2 * together.edge_flow().float(), apart, atol=1e-5)


@pytest.mark.filterwarnings("ignore:Sparse")
def test_flows_on_adj_t_line_up_with_the_other_edge_attributes():
    transform, to_sparse = AddBridge(steps=6, costs=[EdgeCost("toll")]), ToSparseTensor()
    data = fork(4)
    # With as many edges as nodes, PyG would take the toll for an attribute of the nodes.
    data.num_nodes, data.source, data.target = 5, torch.eye(5)[0], torch.eye(5)[3]
    before, after = to_sparse(transform(data)), transform(to_sparse(data))
    assert torch.allclose(before.edge_flow, after.edge_flow)


def test_a_solver_and_a_prefix_can_be_chosen():
    problems = []
    transform = AddBridge(steps=5, prefix="my_", solver=lambda p: problems.append(p) or solve(p))
    assert transform(fork(3)).my_marginals.shape == (3, 6)
    assert len(problems) == 1
    assert repr(AddBridge(steps=5)) != repr(AddBridge(steps=6))
