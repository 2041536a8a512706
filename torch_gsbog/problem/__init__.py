"""The one gate where input is checked and put in canonical form."""

from torch_gsbog.problem.problem import Problem

__all__ = ["Problem"]
