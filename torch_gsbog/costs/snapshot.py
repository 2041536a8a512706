"""A marginal that was seen on the way, or an end that need not be met in full."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.checks import as_factor
from torch_gsbog.costs.base import Setting
from torch_gsbog.costs.calculus import TINY
from torch_gsbog.costs.usage import Linearised, UsageCost

_SLIGHT, _BOLDEST = 1e-3, 1.0


@dataclass(eq=False)
class Snapshot(UsageCost):
    """Adds `weight` · KL(the marginal at `step` ‖ `mass`).

    At the last step, with `target=None`, it is an unbalanced end: `Snapshot(-1, "target", 5.0)`.

    Args:
        step: From 1 to `steps`. A negative one counts from the end, so −1 is the last.
        mass: In any form that a source may have, and any unit. No mass can be where it has none.
        weight: Infinity makes it a constraint.

    Example:
        >>> seen = Snapshot(1, torch.tensor([0.9, 0.1]))
        >>> problem = Problem([[-1.0, 1.0], [1.0, -1.0]], {0: 1}, {1: 1}, steps=2, costs=[seen])
        >>> solve(problem).marginals()[1]
        tensor([0.9000, 0.1000], dtype=torch.float64)
    """

    on = "node"
    step: int
    mass: Tensor | dict[Any, float] | str
    weight: float = math.inf

    def frees_end(self, steps: int | None = None) -> bool:
        return self.step in (-1, steps)

    def implied_steps(self, data: Data) -> int | None:
        if self.step != -1:
            raise ValueError(
                f"Snapshot.step is {self.step!r}, which has no meaning while steps is 'auto'. "
                "Pass the number of steps."
            )
        return None

    def check(self, setting: Setting) -> None:
        step, steps = self.step, setting.steps
        step = step.item() if isinstance(step, Tensor) and step.numel() == 1 else step
        if not isinstance(step, numbers.Integral) or not 0 < abs(int(step)) <= steps:
            raise ValueError(
                f"Snapshot.step is {self.step!r}. Pass a whole number from 1 to steps={steps}; "
                "the marginal at step 0 is the source."
            )
        self.step = int(step) % (steps + 1)
        self.place(setting, range(self.step, self.step + 1))
        assert setting.shares is not None
        self.law: Tensor = setting.shares("Snapshot.mass", self.mass)
        self.mass = self.law
        self.is_limit = isinstance(self.weight, Tensor | float) and bool(self.weight == math.inf)
        self.factor: Any = 0.0 if self.is_limit else as_factor("Snapshot.weight", self.weight)
        self.weight = (
            math.inf if self.is_limit else torch.as_tensor(self.factor, dtype=float).item()
        )
        if self.weight == 0:
            self.limit = torch.full_like(self.law, torch.inf).detach()
            return
        seen = self.law > 0
        self.always = self.step * self.width + seen.nonzero().squeeze(1)
        self.base = torch.zeros_like(self.law).masked_fill_(~seen, torch.inf).detach()[None]

    def value(self, usage: Tensor, index: Tensor) -> Tensor:
        # The last two terms sum to zero, and give each entry a minimum of zero at its mass.
        return usage * self.price(usage, index) + self.factor * (self.law[index] - usage)

    def cost(self, usage: Tensor, index: Tensor) -> Tensor:
        return self.value(usage, index)

    def price(self, usage: Tensor, index: Tensor) -> Tensor:
        return self.factor * self._log_ratio(usage, index)

    def curvature(self, usage: Tensor, index: Tensor) -> Tensor:
        return self.weight / usage.clamp(min=TINY)

    def figures(self, usage: Tensor, index: Tensor) -> dict[str, float]:
        return super().figures(usage, index) | {"tv": (usage - self.law).abs().sum().item() / 2}

    def surcharge(self, usage: Tensor, index: Tensor) -> Tensor:
        return self.price(usage, index).detach().where(self.law[index] > 0, 0.0)

    def usage_at(self, multiplier: Tensor, guess: Tensor, index: Tensor) -> Tensor:
        return self.law.detach()[index] * (multiplier / self.weight).clamp(max=200).exp()

    def adjust(self, multiplier: Tensor, usage: Tensor, index: Tensor, step_size: float) -> Tensor:
        excess = self._log_ratio(usage, index).detach() - multiplier / self.weight
        return multiplier + excess.clamp(min=-1) / (1 / step_size + 1 / self.weight)

    def conjugate(self, multiplier: Tensor, index: Tensor, guess: Tensor | None = None) -> Tensor:
        law = self.law.detach()[index]
        if self.is_limit:
            return multiplier * law
        return self.weight * law * (multiplier / self.weight).clamp(max=200).expm1()

    def linearise(self, multiplier: Tensor, usage: Tensor, index: Tensor) -> Linearised:
        allowed = self.usage_at(multiplier, usage, index)
        # The logarithmic mean of the two usages makes the step of a lone entry exact.
        ratio = (usage.clamp(min=TINY) / allowed.clamp(min=TINY)).log()
        mean = ((usage - allowed) / ratio).where(ratio.abs() > 1e-6, allowed)
        error = (usage - allowed).abs().sum() / 2
        # The model says little about masses far below the error, and a bold step floods them.
        slight = usage + allowed < _SLIGHT * error
        lowest = torch.where(slight, multiplier - _BOLDEST, -math.inf)
        return Linearised(allowed, mean / self.weight, error, lowest)

    def tracked(self, usage: Tensor, index: Tensor) -> Tensor:
        return self.law[index] if self.is_limit else self.price(usage, index)

    def stored(self) -> dict[str, Any]:
        return {"step": self.step, "mass": self.law, "weight": self.weight}

    def _log_ratio(self, usage: Tensor, index: Tensor) -> Tensor:
        return usage.clamp(min=TINY).log() - self.law[index].clamp(min=TINY).log()
