from functools import partial

import numpy as np
import pytest
import torch
from torch_geometric.data import Batch, Data
from torch_geometric.data.dataset import _repr
from torch_geometric.loader import DataLoader
from torch_geometric.transforms import AddSelfLoops, ToSparseTensor

from torch_gsbog import Problem
from torch_gsbog.costs import EdgeCost, NodeCost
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


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("steps", [6, "auto"])
def test_each_graph_of_a_batch_comes_back_as_if_solved_alone(steps):
    graphs = [fork(3), fork(5)]
    batch = Batch.from_data_list(graphs)
    batch.late = torch.arange(8.0)
    graphs[0].late, graphs[1].late = batch.late.split([3, 5])
    labelled = AddBridge(steps=steps, costs=[NodeCost("late")])(batch)
    alone = AddBridge(steps=labelled.marginals.size(1) - 1, costs=[NodeCost("late")])
    for part, graph in zip(labelled.to_data_list(), graphs, strict=True):
        assert torch.equal(part.edge_flow, alone(graph).edge_flow)
        assert torch.equal(part.marginals, alone(graph).marginals)
    assert "edge_flow" not in batch[0]


def test_a_batch_that_cannot_be_taken_apart_is_one_problem_and_says_so():
    batch = Batch.from_data_list([fork(3), fork(5)])
    with pytest.warns(UserWarning, match="one problem.*shape"):
        assert AddBridge(batch.source, batch.target, steps=6)(batch)[1].marginals[0, 0] == 0.5
    with pytest.warns(UserWarning, match="not as they were batched"):
        assert len(AddBridge(steps=6)(AddSelfLoops()(batch)).edge_flow) == 16


def long(value):
    return torch.zeros(5000, dtype=torch.float64).index_fill(0, torch.tensor(2500), value)


def compiled(source):
    scope = {"torch": torch, "__name__": __name__}
    exec(source, scope)
    return scope["f"]


def layer(value):
    module = torch.nn.Linear(5000, 1, bias=False)
    module.weight.data = long(value)[None]
    return module


@pytest.mark.parametrize(
    "settings",
    [
        lambda x: {"costs": [NodeCost(long(x))]},
        lambda x: {"costs": [NodeCost(long(x).to_sparse())]},
        lambda x: {"source": long(x).numpy(), "target": {0: np.float64(1)}},
        lambda x: {"rates": torch.tensor(1 + x * 1e-6)},
        lambda x: {"costs": [lambda t, p: x * p]},
        lambda x: {"costs": [lambda t, p, weight=x: weight * p]},
        lambda x: {"costs": [torch.no_grad()(lambda t, p: x * p)]},
        lambda x: {"costs": [compiled(f"f = lambda t, p: {x} * p")]},
        lambda x: {"costs": [compiled(f"w = {x}\ng = lambda p: f(w * p)\nf = lambda p: g(p)")]},
        lambda x: {"costs": [compiled(f"class f:\n def __call__(self, t, p): return {x}")()]},
        lambda x: {"costs": [compiled(f"f = torch.{'exp' if x == 1 else 'log'}")]},
        lambda x: {"costs": [layer(x)]},
        lambda x: {"solver": layer(x).forward},
        lambda x: {"solver": partial(solve, tol=x)},
    ],
)
def test_a_dataset_sees_every_change_of_the_transform_and_no_other(settings):
    transforms = [AddBridge(**settings(x)) for x in (1.0, 1.0, 2.0)]
    first, same, other = map(_repr, transforms)
    assert first == same != other
