"""The one result type of both solvers."""

from torch_gsbog.bridge.bridge import Bridge
from torch_gsbog.bridge.loading import load
from torch_gsbog.bridge.report import Report

__all__ = ["Bridge", "Report", "load"]
