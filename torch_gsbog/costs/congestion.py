"""The paper's congestion cost, and the quadratic behind it."""

import warnings
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_gsbog.checks import as_factor
from torch_gsbog.costs.base import Setting
from torch_gsbog.costs.usage import HUGE, Linearised, UsageCost, mispricing


class Quadratic(UsageCost):
    """½ · stiffness · mass² at each node, with everything in closed form."""

    on = "node"
    stiffness: Tensor  # by index

    def value(self, usage: Tensor, index: Tensor) -> Tensor:
        return 0.5 * self.price(usage, index) * usage

    def cost(self, usage: Tensor, index: Tensor) -> Tensor:
        return self.value(usage, index)

    def price(self, usage: Tensor, index: Tensor) -> Tensor:
        return self.curvature(usage, index) * usage

    def curvature(self, usage: Tensor, index: Tensor) -> Tensor:
        return self.stiffness if index is self.entries else self.stiffness.index_select(0, index)

    def usage_at(self, multiplier: Tensor, guess: Tensor, index: Tensor) -> Tensor:
        stiffness = self.curvature(guess, index).detach()
        return (multiplier / stiffness).where(stiffness > 0, guess)

    def conjugate(self, multiplier: Tensor, index: Tensor, guess: Tensor | None = None) -> Tensor:
        stiffness = self.curvature(multiplier, index).detach()
        return (0.5 * multiplier.square() / stiffness).where(stiffness > 0, multiplier.clamp(min=0))

    def idle_value(self) -> float:
        return 0.0

    def linearise(self, multiplier: Tensor, usage: Tensor, index: Tensor) -> Linearised:
        stiffness = self.curvature(usage, index).detach()
        compliance = stiffness.reciprocal().clamp_(max=HUGE)
        allowed = (multiplier * compliance).where(stiffness > 0, usage)
        error = mispricing(multiplier, stiffness * usage, usage, allowed)
        return Linearised(allowed, compliance, error)


@dataclass
class Congestion(Quadratic):
    """The price `weight · p(x)` per unit of time, at nodes that are neither source nor target.

    The solution is the equilibrium for that price, which minimises KL + (weight / 2) ∫ Σ p² dt.
    For the social optimum, double the weight.

    Args:
        weight: The price at a node that holds all the mass.

    Example:
        >>> problem = Problem(city(size=8), "source", "target", "auto", costs=[Congestion(100)])
    """

    weight: float

    def check(self, setting: Setting) -> None:
        self.place(setting)
        weight = as_factor("Congestion.weight", self.weight)
        crowdable = self.entries >= 0 if setting.crowdable is None else setting.crowdable
        self.stiffness = weight * setting.dt * crowdable.double()
        self.weight = float(weight.detach() if isinstance(weight, Tensor) else weight)
        self.steepness = 0.1 * self.stiffness.median().item()
        if self.weight > 0 and not bool(crowdable.any()):
            warnings.warn(
                "Congestion has no effect here: it is not charged at sources and targets, and "
                "every node is one. To charge it everywhere, use the cost "
                "`lambda t, p: weight * p`.",
                stacklevel=7,
            )

    def stored(self) -> dict[str, Any]:
        return {"weight": self.weight}
