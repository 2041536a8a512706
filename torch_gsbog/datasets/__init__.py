"""The paper's data as PyG datasets, and a generated city."""

from torch_gsbog.datasets.city import city
from torch_gsbog.datasets.public import (
    Assign100,
    Chignolin,
    WashingtonRoads,
    assign100_problem,
    chignolin_problem,
    washington_problem,
)

__all__ = [
    "Assign100",
    "Chignolin",
    "WashingtonRoads",
    "assign100_problem",
    "chignolin_problem",
    "city",
    "washington_problem",
]
