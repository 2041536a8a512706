"""The learned solver: the paper's method, as a Lightning module."""

from torch_gsbog.learn.lightning.data import ProblemDataModule
from torch_gsbog.learn.lightning.module import GSBoG
from torch_gsbog.learn.potential.protocol import Potential

__all__ = ["GSBoG", "Potential", "ProblemDataModule"]
