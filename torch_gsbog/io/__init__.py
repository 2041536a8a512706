"""Files in and out."""

from torch_gsbog.io.read import read_graph
from torch_gsbog.io.write_csv import write_coupling, write_flows, write_paths, write_routing
from torch_gsbog.io.write_geojson import write_geojson
from torch_gsbog.problem.description import describe

__all__ = [
    "describe",
    "read_graph",
    "write_coupling",
    "write_flows",
    "write_geojson",
    "write_paths",
    "write_routing",
]
