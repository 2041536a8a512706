"""Whether a problem has a solution, told before it is solved."""

from torch_gsbog.problem.feasibility.feasibility import Feasibility

__all__ = ["Feasibility"]
