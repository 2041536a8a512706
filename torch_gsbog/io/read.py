"""`read_graph`: any supported file, told by its content."""

from torch_geometric.data import Data

from torch_gsbog.io.dimacs import read_dimacs
from torch_gsbog.io.document import Document, FilePath


def read_graph(path: FilePath) -> Data:
    """Read a graph, with its edges in the file's order."""
    document = Document(path)
    data = read_dimacs(document)
    if "supply" in data and data.supply.any():
        data.source, data.target = data.supply.clamp(min=0), (-data.supply).clamp(min=0)
    elif "supply" in data:
        document.warn("no node has a supply or a demand. Give Problem a source and a target.")
    return data
