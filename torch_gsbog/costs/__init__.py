"""What a particle pays on its way. Pass any mix of these as `Problem(costs=[...])`.

Costs add up. An infinite cost forbids the node or edge, at that step. Wherever a tensor is
expected, the name of an attribute of `data` will do.
"""

from torch_gsbog.costs.base import Cost, CostFunction
from torch_gsbog.costs.congestion import Congestion
from torch_gsbog.costs.convex import ConvexCost
from torch_gsbog.costs.limits import Capacity, NodeCapacity
from torch_gsbog.costs.linear import EdgeCost, NodeCost, TerminalCost
from torch_gsbog.costs.snapshot import Snapshot
from torch_gsbog.costs.usage import UsageCost

__all__ = [
    "Capacity",
    "Congestion",
    "ConvexCost",
    "Cost",
    "CostFunction",
    "EdgeCost",
    "NodeCapacity",
    "NodeCost",
    "Snapshot",
    "TerminalCost",
    "UsageCost",
]
