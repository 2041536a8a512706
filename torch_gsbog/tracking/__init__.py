"""Experiment tracking: CSV logs always, and Weights & Biases on request."""

from torch_gsbog.tracking.bridge_log import LogBridge, log_bridge
from torch_gsbog.tracking.layout import dashboard
from torch_gsbog.tracking.login import loggers

__all__ = ["LogBridge", "dashboard", "log_bridge", "loggers"]
