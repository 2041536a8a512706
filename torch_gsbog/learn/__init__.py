"""The learned solver: the paper's method, as a Lightning module."""

from torch_gsbog.learn.lightning.data import ProblemDataModule
from torch_gsbog.learn.lightning.module import GSBoG

__all__ = ["GSBoG", "ProblemDataModule"]
