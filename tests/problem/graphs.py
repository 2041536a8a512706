import torch
from torch_geometric.data import Data


def graph(edges, nodes=None, **attributes):
    edge_index = torch.tensor(edges, dtype=torch.long).view(-1, 2).T
    values = {name: torch.tensor(x, dtype=torch.float64) for name, x in attributes.items()}
    return Data(edge_index=edge_index, num_nodes=nodes or int(edge_index.max()) + 1, **values)


def line(nodes, **attributes):
    """The edges to the right, then those to the left."""
    right = [(node, node + 1) for node in range(nodes - 1)]
    return graph(right + [(y, x) for x, y in right], **attributes)
