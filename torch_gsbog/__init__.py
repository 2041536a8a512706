"""Generalized Schrödinger Bridges on Graphs, for PyTorch Geometric."""

from torch_gsbog.bridge import Bridge
from torch_gsbog.bridge.storage import load
from torch_gsbog.errors import ConvergenceError, ConvergenceWarning, InfeasibleError
from torch_gsbog.exact import solve
from torch_gsbog.learn import GSBoG, ProblemDataModule
from torch_gsbog.problem import Problem

__all__ = [
    "Bridge",
    "ConvergenceError",
    "ConvergenceWarning",
    "GSBoG",
    "InfeasibleError",
    "Problem",
    "ProblemDataModule",
    "load",
    "solve",
]
