"""The equilibrium of trips between given pairs of nodes, under convex costs on total flows."""

from torch_gsbog.exact.traffic.assignment import Route, TrafficAssignment
from torch_gsbog.exact.traffic.solver import assign_trips

__all__ = ["Route", "TrafficAssignment", "assign_trips"]
