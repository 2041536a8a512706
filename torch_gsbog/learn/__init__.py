"""The learned solver: the paper's method, as a Lightning module."""

from torch_gsbog.learn.data import ProblemDataModule
from torch_gsbog.learn.module import GSBoG

__all__ = ["GSBoG", "ProblemDataModule"]
