"""The exact solver: sparse sweeps, and Newton steps on the dual."""

from torch_gsbog.exact.solver import solve

__all__ = ["solve"]
