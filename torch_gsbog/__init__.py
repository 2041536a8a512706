"""Generalized Schrödinger Bridges on Graphs, for PyTorch Geometric."""

from torch_gsbog.bridge import Bridge
from torch_gsbog.errors import ConvergenceError, ConvergenceWarning, InfeasibleError
from torch_gsbog.problem import Problem

__all__ = ["Bridge", "ConvergenceError", "ConvergenceWarning", "InfeasibleError", "Problem"]
