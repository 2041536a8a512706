"""All the costs of an assignment as one convex function of each open edge's flow."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.checks import refuse
from torch_gsbog.costs import Cost, UsageCost
from torch_gsbog.costs.base import Setting
from torch_gsbog.costs.calculus import TINY
from torch_gsbog.costs.linear import LinearCost

_NEWTON_STEPS = 2
_HALVINGS = 1100  # after which no double is left


class Curve(NamedTuple):
    """A point on each edge's curve of prices."""

    usage: Tensor
    price: Tensor
    slope: Tensor


class LinkCosts:
    """Flows are shares of all trips. What a cost charges at no flow is left out of its value."""

    def __init__(self, data: Data, costs: Sequence[Cost], total: float) -> None:
        setting = Setting(data, steps=1, total=total)
        zero = data.edge_index.new_zeros(setting.edges, dtype=torch.float64)
        fixed, self._convex = zero, []
        for cost in costs:
            bound = cost.bind(setting) if isinstance(cost, Cost) and _counts(cost) else None
            if isinstance(bound, LinearCost):
                fixed = fixed + bound.table[0].detach()
            elif isinstance(bound, UsageCost) and not bound.is_limit:
                self._convex.append(bound)
            else:
                raise ValueError(
                    f"Trips cannot be assigned under {cost!r:.80}. They have no clock and no hard "
                    "limits: pass fixed costs of edges, and smooth convex costs on 'edge_total'."
                )
        self.edges, self._fixed = torch.arange(len(zero), device=zero.device), fixed
        free = self.price(zero)
        remedy = "Trips would circle for ever to earn it: raise that edge's cost to 0 or more."
        refuse("At no flow, the price of edge ", free, ~(free >= 0), remedy)
        self.edges = (free < torch.inf).nonzero()[:, 0]
        self._fixed, self.free = fixed[self.edges], free[self.edges]
        self._idle = 0.0
        self._idle = self.value(zero[self.edges])

    def value(self, flow: Tensor) -> float:
        convex = sum(cost.cost(flow, self.edges).sum() for cost in self._convex)
        return float(self._fixed @ flow + convex) - self._idle

    def price(self, flow: Tensor) -> Tensor:
        return sum((cost.price(flow, self.edges).detach() for cost in self._convex), self._fixed)

    def at(self, usage: Tensor, back: Tensor | None = None) -> Curve:
        """Where its price would be infinite, the usage goes towards `back`, or else towards 0."""
        for _ in range(_HALVINGS):
            if (price := self.price(usage)).max() != torch.inf:
                break
            usage = usage.where(price < torch.inf, (usage + (0 if back is None else back)) / 2)
        slopes = (cost.curvature(usage, self.edges).detach() for cost in self._convex)
        return Curve(usage, price, sum(slopes, torch.full_like(usage, TINY)))

    def balance(self, goal: Tensor, factor: Tensor, near: Curve) -> Curve:
        """Newton's steps to usage + factor · (price − free) = goal.

        They go in logarithms, in which a power law is a straight line.
        """
        goal = goal.clamp(min=TINY)
        for _ in range(_NEWTON_STEPS):
            usage = near.usage.clamp(min=TINY)
            level = usage.addcmul(factor, (near.price - self.free).clamp_(min=0))
            elasticity = usage.addcmul(usage * factor, near.slope) / level
            near = self.at(
                (usage * (goal / level) ** elasticity.reciprocal_()).minimum(goal), usage
            )
        return near


def _counts(cost: Cost) -> bool:
    return getattr(cost, "on", None) == ("edge" if isinstance(cost, LinearCost) else "edge_total")
