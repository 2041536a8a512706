"""Files in and out."""

from torch_gsbog.io.read import read_graph

__all__ = ["read_graph"]
