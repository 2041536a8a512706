"""Plans for those who have never heard of a bridge."""

from torch_gsbog.applications.planning.planner import plan
from torch_gsbog.applications.planning.result import Plan

__all__ = ["Plan", "plan"]
