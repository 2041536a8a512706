"""The graphs of a PyG `Batch`, whose nodes are numbered one graph after another."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.checks import EntryError


def graph_of_nodes(data: Data) -> Tensor | None:
    """Each node's graph, if `data` was a batch."""
    batch = data.get("batch") if "ptr" in data else None
    return batch if isinstance(batch, Tensor) and batch.shape == (data.num_nodes,) else None


def separate_graphs(data: Data) -> Tensor:
    """The same, once it is known that the graphs can be solved each by itself."""
    if (batch := graph_of_nodes(data)) is None:
        raise ValueError("per_graph needs a PyG Batch. Pass one, or leave per_graph out.")
    if not bool((sizes := data.ptr.diff()).all()):
        raise ValueError(f"Graph {int(sizes.argmin())} has no nodes. Leave it out of the batch.")
    tail, head = (batch.index_select(0, nodes) for nodes in data.edge_index)
    if not tail.equal(head):
        edge = int((tail != head).nonzero()[0])
        raise ValueError(
            f"Edge {edge} joins graph {int(tail[edge])} to graph {int(head[edge])}. "
            "Remove it, or leave per_graph out."
        )
    return batch


def in_graphs(data: Data, nodes: list[int]) -> str:
    """For an error message: the graphs of a batch that these nodes lie in."""
    batch = graph_of_nodes(data)
    graphs = [] if batch is None else batch[nodes].unique().tolist()
    shown = ", ".join(map(str, graphs[:8])) + " and more" * (len(graphs) > 8)
    return f" of graph{'s' * (len(graphs) > 1)} {shown}" if graphs else ""


@contextmanager
def naming_the_graph(data: Data) -> Iterator[None]:
    """Adds to the error about an entry of a tensor over a batch's nodes or edges."""
    try:
        yield
    except EntryError as error:
        if (batch := graph_of_nodes(data)) is not None:
            fitting = [own for own in (batch, batch[data.edge_index[0]]) if len(own) == error.size]
            if graphs := sorted({int(own[error.index]) for own in fitting}):
                error.args = (f"In graph {' or '.join(map(str, graphs))}, {error}",)
        raise


def place_in_graph(nodes: Tensor, batch: Tensor) -> tuple[Tensor, Tensor]:
    """The graph of each of some ascending nodes, and its rank among those of that graph."""
    graph = batch[nodes]
    counts = torch.bincount(graph)
    return graph, torch.arange(len(nodes), device=nodes.device) - (counts.cumsum(0) - counts)[graph]
