"""Small helpers for the tests of reading."""

from torch_gsbog.problem.graph import node_names


def write(folder, content, name="graph"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def named_edges(data):
    names = node_names(data)
    return [(names[tail], names[head]) for tail, head in data.edge_index.T.tolist()]
