import math

import networkx
import numpy as np
import pytest
import scipy.sparse
import torch
from torch_geometric.data import Batch, Data, HeteroData
from torch_geometric.transforms import ToSparseTensor

from tests.io.files import named_edges, write
from torch_gsbog import Problem
from torch_gsbog.io import read_graph

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")

# One-way, with an isolated last node, so that a transpose or a lost size shows.
RATES = torch.tensor([[0, 1.0, 2, 0], [0, 0, 3, 0], [0, 0, 0, 0], [0, 0, 0, 0]])
EXPECTED = {(0, 1): 1, (0, 2): 2, (1, 2): 3}


def one_way(**more):
    return Data(edge_index=torch.tensor([[1, 0, 0], [2, 2, 1]]), num_nodes=4, **more)


def rates_by_edge(graph):
    problem = Problem(graph, {0: 1}, {2: 1}, steps=5)
    assert problem.num_nodes == 4
    return dict(zip(named_edges(problem.data), problem.rate.tolist(), strict=True))


def sparse_tensor(dense):
    return pytest.importorskip("torch_sparse").SparseTensor.from_dense(dense)


@pytest.mark.parametrize(
    "convert",
    [
        scipy.sparse.csr_matrix,
        scipy.sparse.csc_array,
        lambda dense: scipy.sparse.lil_array(dense.numpy()),
        torch.Tensor.to_sparse,
        torch.Tensor.to_sparse_csr,
        torch.Tensor.to_sparse_csc,
        sparse_tensor,
        lambda dense: Data(adj_t=sparse_tensor(dense.T)),
        lambda dense: Data(adj=dense.to_sparse()),
        lambda dense: scipy.sparse.csr_array(dense - dense.sum(1).diag()),  # a generator
    ],
)
def test_rows_of_a_matrix_are_origins(convert):
    assert rates_by_edge(convert(RATES)) == EXPECTED


@pytest.mark.parametrize("layout", [None, torch.sparse_coo, torch.sparse_csr])
def test_adj_t_is_the_graph_that_it_was_made_from(layout):
    weights = torch.tensor([3.0, 2, 1])
    data = ToSparseTensor(layout=layout)(one_way(edge_weight=weights, cost=10 * weights))
    assert rates_by_edge(data) == EXPECTED
    assert "adj_t" in data and "edge_index" not in data
    read = read_graph(data)
    assert torch.equal(read.cost, 10 * read.edge_weight)
    assert rates_by_edge(ToSparseTensor(layout=layout)(one_way())) == rates_by_edge(one_way())


def test_gradients_reach_the_values_of_a_sparse_matrix():
    dense = RATES.clone().requires_grad_()
    Problem(dense.to_sparse(), {0: 1}, {2: 1}, steps=5).rate.sum().backward()
    assert torch.equal(dense.grad, (RATES > 0).float())


def test_networkx_keeps_names_parallel_edges_and_attributes():
    graph = networkx.MultiDiGraph()
    graph.add_node((0, 1), demand=-2, pos=(1, 2), height=5)
    graph.add_node("shop", demand=2, pos=(3, 4), height=6)
    graph.add_edge((0, 1), "shop", travel_time=[1, 2], weight=7, capacity=np.int32(4), name="A1")
    graph.add_edge((0, 1), "shop", travel_time=5.0, weight=8)
    data = read_graph(graph)
    assert named_edges(data) == [((0, 1), "shop")] * 2
    assert data.time.tolist() == data.travel_time.tolist() == [3, 5]
    assert (data.capacity.tolist(), data.weight.tolist()) == ([4, math.inf], [7, 8])
    assert (data.pos.tolist(), data.height.tolist()) == ([[1, 2], [3, 4]], [5, 6])
    for masses in (("source", "target"), ({(0, 1): 1}, {"shop": 1})):
        assert Problem(graph, *masses, steps=2).target.tolist() == [0, 1]


def test_an_undirected_graph_runs_both_ways_and_takes_a_supply_table(tmp_path):
    data = read_graph(networkx.path_graph(3), supply=write(tmp_path, "node,supply\n2,4\n0,-4"))
    assert named_edges(data) == [(0, 1), (1, 2), (1, 0), (2, 1)]
    assert data.source.tolist() == [0, 0, 4]


def test_the_keys_of_a_networkx_graph_are_its_own_nodes():
    graph = networkx.DiGraph([(2, 0), (0, 1)])  # node 2 comes first
    problem = Problem(graph, {2: 1}, {1: 1}, steps=3)
    names = problem.data.node_id
    assert (names[problem.source.argmax()], names[problem.target.argmax()]) == (2, 1)


@pytest.mark.parametrize("names", [["a", "b", "c", "d"], torch.arange(1, 5)])
def test_a_batch_is_its_graphs_side_by_side(names):
    batch = Batch.from_data_list([one_way(node_id=names), one_way(node_id=names)])
    first, third = (f"1:{names[at]}" for at in (0, 2))
    problem = Problem(batch, {first: 1}, {third: 1}, steps=3)
    assert (problem.num_nodes, problem.num_edges) == (8, 6)
    assert (problem.source.argmax(), problem.target.argmax()) == (4, 6)


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (scipy.sparse.csr_array((2, 3)), r"shape \[2, 3\]"),
        (scipy.sparse.coo_array((10**12, 10**12)), "from 1 to 2147483647 nodes"),
        (networkx.DiGraph([("a", "b", {"cost": "dear"})]), r"edge \('a', 'b'\), 'cost' is 'dear'"),
        (networkx.DiGraph(), "num_nodes is 0"),
        (HeteroData(), "to_homogeneous"),
        (object(), "a networkx graph or a matrix"),
    ],
)
def test_what_is_no_graph_is_refused(graph, message):
    with pytest.raises(ValueError, match=message):
        read_graph(graph)
