"""Graphs held in memory by other libraries, as a PyG `Data` with an `edge_index`."""

import copy
import sys
from typing import Any

import numpy as np
from torch import Tensor
from torch_geometric.data import Batch, Data, HeteroData

from torch_gsbog.problem.attributes import Items, from_attributes
from torch_gsbog.problem.matrices import is_matrix, is_sparse, with_matrix


def as_data(graph: Any) -> Data:
    """A `Data` of our own, which shares its tensors with `graph` where it can."""
    # Whoever holds a networkx graph has imported networkx, so it need not be a dependency.
    networkx = sys.modules.get("networkx")
    if networkx is not None and isinstance(graph, networkx.Graph):
        return _from_networkx(graph)
    if is_matrix(graph):
        return with_matrix(Data(), graph)
    if isinstance(graph, HeteroData):
        raise ValueError("data is a HeteroData. Pass data.to_homogeneous().")
    if isinstance(graph, Data):
        data = _from_batch(graph) if isinstance(graph, Batch) else copy.copy(graph)
        if isinstance(data.edge_index, Tensor) and not is_sparse(data.edge_index):
            return data
        for key in ("edge_index", "adj_t", "adj"):
            if key in data and (is_sparse if key == "edge_index" else is_matrix)(data[key]):
                return with_matrix(data, data.pop(key), transposed=key != "adj")
    raise ValueError(
        f"data is {graph!r:.80}, which has no edge_index tensor. Pass a torch_geometric.data.Data, "
        "a networkx graph or a matrix, or read a file with torch_gsbog.io.read_graph."
    )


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
