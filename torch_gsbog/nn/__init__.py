"""Layers and losses for other people's models."""

from torch_gsbog.nn.routes import route_log_prob

__all__ = ["route_log_prob"]
