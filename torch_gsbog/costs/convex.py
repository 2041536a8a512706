"""Any smooth convex cost in one line, and the form in which files hold it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_gsbog.costs.base import Setting
from torch_gsbog.costs.usage import HUGE, Linearised, Usage, UsageCost


@dataclass(eq=False)
class ConvexCost(UsageCost):
    """Adds Σ `function(usage, index)` to the objective, with no factor Δt.

    Example:
        >>> time, capacity = torch.tensor([1.0, 2.0]), torch.tensor([0.5, 0.8])
        >>> def bpr(flow, edge):  # the integral of the travel time
        ...     return time[edge] * flow * (1 + 0.03 * (flow / capacity[edge]) ** 4)
        >>> cost = ConvexCost(bpr, on="edge_total")

    Args:
        function: Takes shares of all mass, and the node or edge of each, and works entry by
            entry. It must be convex in the usage. Its derivatives come from autograd.
        on: "node" for the mass at a node at each time k < steps, "edge" for the flow on an edge
            in each step, and "edge_total" for that flow summed over the steps.
    """

    # With a stated result, a config could name only a function that is annotated.
    function: Callable[..., Any]
    on: Usage = "node"

    def check(self, setting: Setting) -> None:
        if not callable(self.function):
            raise ValueError(
                f"ConvexCost.function is {self.function!r:.60}. Pass a function f(usage, index)."
            )
        super().check(setting)

    def value(self, usage: Tensor, index: Tensor) -> Tensor:
        return self.function(usage, index)


@dataclass(eq=False)
class Tangent(UsageCost):
    """A cost that was code, as its tangent at one bridge's usage: the same there, and never more.

    So that bridge keeps its objective and its multipliers, and a lower bound stays true.
    """

    on: Usage
    label: str
    prices: Tensor  # [times, width]
    constant: Tensor  # [width], summed over the times

    @property
    def name(self) -> str:
        return str(self.label)

    def check(self, setting: Setting) -> None:
        self.place(setting)
        self.base = self.prices = setting.values(
            f"{self.name}.prices", self.prices, (len(self.times), self.width)
        )
        self.constant = setting.values(f"{self.name}.constant", self.constant, (self.width,))
        self.limit = self.base.new_full((self.width,), torch.inf)

    def index(self, keys: Tensor) -> Tensor:
        return keys

    def index_at(self, time: int) -> Tensor:
        return self.entries + time * self.width

    def value(self, usage: Tensor, index: Tensor) -> Tensor:
        constant = self.constant[index % self.width] / len(self.times)
        return self.price(usage, index) * usage + constant

    def price(self, usage: Tensor, index: Tensor) -> Tensor:
        assert self.base is not None
        return self.base.view(-1)[index]

    def surcharge(self, usage: Tensor, index: Tensor) -> Tensor:
        return torch.zeros_like(usage)

    def adjust(self, multiplier: Tensor, usage: Tensor, index: Tensor, step_size: float) -> Tensor:
        return torch.zeros_like(usage)

    def conjugate(self, multiplier: Tensor, index: Tensor, guess: Tensor | None = None) -> Tensor:
        return multiplier.clamp(min=0) * self.most_usage

    def idle_value(self) -> float:
        return self.constant.sum().item()

    def linearise(self, multiplier: Tensor, usage: Tensor, index: Tensor) -> Linearised:
        return Linearised(usage, torch.full_like(usage, HUGE), usage.new_zeros(()))

    def stored(self) -> dict[str, Any]:
        return {
            "on": self.on,
            "label": self.label,
            "prices": self.prices,
            "constant": self.constant,
        }
