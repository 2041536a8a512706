"""The paper's data as PyG datasets, a generated city, and families of problems."""

from torch_gsbog.datasets.city import city
from torch_gsbog.datasets.families import random_depots, towns
from torch_gsbog.datasets.observed import EMT, Borlange, ShanghaiTaxis
from torch_gsbog.datasets.public import (
    Assign100,
    Chignolin,
    EnergyLandscape,
    WashingtonRoads,
    assign100_problem,
    chignolin_problem,
    landscape_problem,
    washington_problem,
)

__all__ = [
    "EMT",
    "Assign100",
    "Borlange",
    "Chignolin",
    "EnergyLandscape",
    "ShanghaiTaxis",
    "WashingtonRoads",
    "assign100_problem",
    "chignolin_problem",
    "city",
    "landscape_problem",
    "random_depots",
    "towns",
    "washington_problem",
]
