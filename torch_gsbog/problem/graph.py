"""The graph of a problem: its edges and its nodes' names."""

from typing import Any

import torch
from torch_geometric.data import Data

from torch_gsbog.checks import refuse
from torch_gsbog.problem.batch import in_graphs
from torch_gsbog.problem.convert import as_data

# The kernels keep node ids in 32 bits.
MAX_NODES = 2**31 - 1


def checked_graph(data: Any) -> Data:
    """Any graph as a `Data` with a valid int64 `edge_index` of its own and a set `num_nodes`."""
    graph = as_data(data)
    edges = graph.edge_index
    if edges.dim() != 2 or edges.size(0) != 2 or edges.is_floating_point():
        raise ValueError(
            f"data.edge_index is {edges.dtype} of shape {list(edges.shape)}. "
            "It must hold whole numbers in shape [2, E]: a row of origins and a row of ends."
        )
    graph.edge_index = edges = torch.empty(
        edges.shape, dtype=torch.long, device=edges.device
    ).copy_(edges)
    graph.num_nodes = nodes = _count_nodes(graph)
    if not 0 < nodes <= MAX_NODES:
        raise ValueError(f"data.num_nodes is {nodes}. A graph needs from 1 to {MAX_NODES} nodes.")
    refuse(
        "data.edge_index",
        edges,
        (edges < 0) | (edges >= nodes),
        f"Node ids run from 0 to {nodes - 1}: renumber the nodes or raise data.num_nodes.",
    )
    return graph


def _count_nodes(data: Data) -> int:
    if any(key in data for key in ("num_nodes", "x", "pos")):
        return int(data.num_nodes)
    if "node_id" in data:
        return len(data.node_id)
    return int(data.edge_index.max()) + 1 if data.edge_index.numel() else 0


def node_names(data: Data) -> list[Any]:
    """Each node's name in `data.node_id`, or else its index."""
    if "node_id" not in data:
        return list(range(data.num_nodes))
    names = data.node_id
    return names.tolist() if hasattr(names, "tolist") else list(names)


def describe_nodes(data: Data, nodes: list[int], most: int = 8) -> str:
    """Nodes as an error message lists them: by index, with the name where that differs."""
    names = node_names(data)
    shown = [f"{n}" if names[n] == n else f"{n} (named {names[n]!r})" for n in nodes[:most]]
    more = f" and {len(nodes) - most} more" if len(nodes) > most else ""
    return f"node{'s' * (len(nodes) > 1)} {', '.join(shown)}{more}{in_graphs(data, nodes)}"
