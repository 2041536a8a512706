"""The paper's three applications, each a `Problem` that both solvers take as it is, and `plan`."""

from torch_gsbog.applications.assignment import Assignment
from torch_gsbog.applications.folding import Folding
from torch_gsbog.applications.markov_model import MarkovModel
from torch_gsbog.applications.planning import Plan, plan
from torch_gsbog.applications.supply_chain import SupplyChain

__all__ = ["Assignment", "Folding", "MarkovModel", "Plan", "SupplyChain", "plan"]
