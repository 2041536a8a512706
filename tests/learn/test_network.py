import pytest
import torch
from torch_geometric.nn import GAT, GCNConv, GraphSAGE, Sequential

from benchmarks.instances import grid_graph
from tests.learn.conftest import fit, line, terminal_tv
from torch_gsbog import GSBoG, Problem, solve
from torch_gsbog.learn.lightning.optimiser import RowAdam
from torch_gsbog.learn.potential.network import PyramidNetwork
from torch_gsbog.learn.potential.time_embedding import TimeEmbedding
from torch_gsbog.learn.prior.neighbours import undirected


def pyramid(data, hops=2, x=None):
    torch.manual_seed(0)
    network = PyramidNetwork(undirected(Problem(data, {0: 1}, {0: 1}).walk), x, 4, hops)
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter)
    return network


def test_messages_follow_the_edges():
    network = pyramid(line(30))
    before = network().detach()
    with torch.no_grad():
        network.embeddings[1][10] += 1
    assert (network() != before).any(1).nonzero().flatten().tolist() == [9, 10, 11]


def test_message_passing_matters_to_the_trained_output(problem):
    model, _ = fit(problem)
    own = model.network.embeddings[0]
    assert (model.network() - own).norm() > 0.3 * own.norm() > 0


@pytest.mark.parametrize("hops", [0, 1, 3])
def test_the_visited_part_gives_the_rows_and_gradients_of_the_whole(hops):
    network, nodes = pyramid(grid_graph(20), hops, torch.randn(400, 3)), torch.tensor([3, 4, 250])
    whole, part = network()[nodes], network(nodes)
    torch.testing.assert_close(part, whole)
    dense, sparse = (
        torch.autograd.grad(rows.square().sum(), list(network.parameters()))
        for rows in (whole, part)
    )
    assert sparse[0].is_sparse
    torch.testing.assert_close([gradient.to_dense() for gradient in sparse], list(dense))


def test_node_features_reach_the_output(problem):
    problem.data.x = torch.randn(problem.num_nodes, 3)
    network = fit(problem)[0].network
    before = network().detach()
    network.features = network.features.flip(0)
    assert not torch.allclose(network(), before)


def test_features_that_are_not_finite_are_named(problem):
    problem.data.x = torch.zeros(problem.num_nodes, 2).index_fill(0, torch.tensor(3), torch.nan)
    with pytest.raises(ValueError, match=r"data.x\[3, 0\] is nan"):
        fit(problem)


@pytest.mark.parametrize(
    "layers",
    [
        lambda: GraphSAGE(-1, 32, num_layers=2),
        lambda: GAT(8, 16, num_layers=1),
        lambda: Sequential("x, e", [(GCNConv(16, 24), "x, e -> x"), torch.nn.Tanh()]),
    ],
)
def test_any_layer_stack_can_be_the_network(problem, layers):
    problem.data.x = torch.randn(problem.num_nodes, 3)
    network = layers()
    _, bridge = fit(problem, network=network)
    assert all(parameter.grad.any() for parameter in network.parameters())
    assert bridge.objective().item() == pytest.approx(solve(problem).objective().item(), rel=0.03)
    assert terminal_tv(bridge) < 0.01


def test_a_network_of_the_wrong_form_is_explained(problem):
    with pytest.raises(ValueError, match=r"network\(x, edge_index\) must turn x of shape"):
        GSBoG(torch.nn.Linear(4, 4)).fit(problem)


@pytest.mark.parametrize(
    ("steps", "rank"), [(1, 1), (2, 1), (9, 8), (10, 8), (40, 32), (400, 8), (9, 1)]
)
def test_the_time_embedding_spans_its_rank_and_sums_to_one(steps, rank):
    hats = TimeEmbedding(steps, rank)()[0].detach()
    torch.testing.assert_close(hats.sum(1), torch.ones(steps))
    assert torch.linalg.matrix_rank(hats) == rank


@pytest.mark.parametrize("looked_up", [[0, 1], [1, 0, 1, 1]])
def test_sparse_steps_are_adam_on_their_rows_alone(looked_up):
    torch.manual_seed(0)
    start, rows = torch.randn(6, 3), torch.tensor([1, 4])
    table, part = start.clone().requires_grad_(), start[rows].requires_grad_()
    ours = RowAdam([{"params": [table], "lr": 0.1}], (0.8, 0.99), 1e-4)
    theirs = torch.optim.Adam([part], 0.1, (0.8, 0.99), 1e-4)
    for _ in range(3):
        for optimiser, values in [
            (ours, torch.embedding(table, rows[looked_up], sparse=True)),
            (theirs, part[looked_up]),
        ]:
            optimiser.zero_grad()
            values.pow(3).sum().backward()
            optimiser.step()
    torch.testing.assert_close(table, start.index_copy(0, rows, part))
