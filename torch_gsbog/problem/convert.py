"""Graphs held in memory by other libraries, as a PyG `Data` with an `edge_index`."""

import copy
import sys
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch_geometric.data import Batch, Data, HeteroData
from torch_geometric.typing import SparseTensor

from torch_gsbog.problem.attributes import Items, from_attributes

# How far from 0 the rows of a generator may sum, as a share of the diagonal.
_GENERATOR_ROUNDING = 1e-4


def as_data(graph: Any) -> Data:
    """A `Data` of our own, which shares its tensors with `graph` where it can."""
    # Whoever holds a networkx graph has imported networkx, so it need not be a dependency.
    networkx = sys.modules.get("networkx")
    if networkx is not None and isinstance(graph, networkx.Graph):
        return _from_networkx(graph)
    if _is_sparse(graph):
        return _with_matrix(Data(), graph, transposed=False)
    if isinstance(graph, HeteroData):
        raise ValueError("data is a HeteroData. Pass data.to_homogeneous().")
    if isinstance(graph, Data):
        data = _from_batch(graph) if isinstance(graph, Batch) else copy.copy(graph)
        if isinstance(data.edge_index, Tensor) and not _is_sparse(data.edge_index):
            return data
        for key in ("edge_index", "adj_t", "adj"):
            if key in data and _is_sparse(data[key]):
                return _with_matrix(data, data.pop(key), transposed=key != "adj")
    raise ValueError(
        f"data is {graph!r:.80}, which has no edge_index tensor. Pass a torch_geometric.data.Data, "
        "a networkx graph or a sparse matrix, or read a file with torch_gsbog.io.read_graph."
    )


def _is_sparse(matrix: Any) -> bool:
    if isinstance(matrix, Tensor):
        return matrix.layout != torch.strided
    return isinstance(matrix, SparseTensor) or scipy.sparse.issparse(matrix)


def _from_networkx(graph: Any) -> Data:
    names, edges = list(graph), list(graph.edges(data=True))
    position = {name: at for at, name in enumerate(names)}
    ends = np.array([(position[tail], position[head]) for tail, head, _ in edges], dtype=np.int64)
    return from_attributes(
        names,
        Items(
            [attributes for _, attributes in graph.nodes(data=True)],
            lambda at, cause: ValueError(f"At the node {names[at]!r}, {cause}"),
        ),
        ends.reshape(-1, 2).T,
        Items(
            [attributes for _, _, attributes in edges],
            lambda at, cause: ValueError(f"On the edge {edges[at][:2]!r}, {cause}"),
        ),
        np.full(len(edges), not graph.is_directed()),
    )


def _from_batch(batch: Any) -> Data:
    """The graphs side by side. Their names may clash, so each gets its graph's number in front."""
    data = Data.from_dict(batch.to_dict())
    data.num_nodes = batch.num_nodes
    if "node_id" in data:
        names = data.node_id
        if isinstance(names, Tensor):
            names = [part.tolist() for part in names.tensor_split(batch.ptr[1:-1].cpu())]
        data.node_id = [f"{graph}:{name}" for graph, part in enumerate(names) for name in part]
    return data


def _with_matrix(data: Data, matrix: Any, transposed: bool) -> Data:
    """Set the edges to a matrix's entries, in their stored order, which other attributes share."""
    shape = tuple(matrix.sparse_sizes() if isinstance(matrix, SparseTensor) else matrix.shape[:2])
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"The adjacency matrix has shape {list(shape)}. Give it shape [N, N].")
    ends, values = _entries(matrix)
    if values is not None and values.dim() == 1:
        if _is_generator(ends, values, shape[0]) and not data.keys():
            hops = ends[0] != ends[1]
            ends, data.rate = ends[:, hops], values[hops]
        elif values.requires_grad or not bool((values == 1).all()):
            # A matrix of ones says only which edges there are.
            data.edge_weight = values
    data.edge_index = ends.flip(0) if transposed else ends
    data.num_nodes = shape[0]
    return data


def _entries(matrix: Any) -> tuple[Tensor, Tensor | None]:
    if isinstance(matrix, SparseTensor):
        row, column, values = matrix.coo()
        return torch.stack([row, column]), values
    if isinstance(matrix, Tensor):
        coo = matrix.to_sparse_coo()
        if coo.requires_grad:
            coo = coo.coalesce()  # the values of no other form carry gradients
            return coo.indices(), coo.values()
        return coo._indices(), coo._values()
    coo = matrix.tocoo()
    return torch.tensor(np.stack([coo.row, coo.col]), dtype=torch.long), torch.tensor(coo.data)


def _is_generator(ends: Tensor, values: Tensor, nodes: int) -> bool:
    """Whether the diagonal is minus the sum of the rest of its row."""
    if values.is_complex():
        return False
    values = values.detach().double()
    diagonal = values * (ends[0] == ends[1])
    if not bool((diagonal < 0).any()):
        return False
    sums = values.new_zeros(2, nodes).index_add_(1, ends[0], torch.stack([values, diagonal]))
    return bool((sums[0].abs() <= -_GENERATOR_ROUNDING * sums[1]).all())
