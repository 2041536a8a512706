"""The paper's three applications. Each is a `Problem` that both solvers take as it is."""

from torch_gsbog.applications.assignment import Assignment
from torch_gsbog.applications.folding import Folding
from torch_gsbog.applications.markov_model import MarkovModel
from torch_gsbog.applications.supply_chain import SupplyChain

__all__ = ["Assignment", "Folding", "MarkovModel", "SupplyChain"]
