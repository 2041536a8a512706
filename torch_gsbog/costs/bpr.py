"""The delay on a crowded road, by the curve of the US Bureau of Public Roads."""

from dataclasses import dataclass

from torch import Tensor

from torch_gsbog.checks import refuse, refuse_unless_amounts
from torch_gsbog.costs.base import Setting
from torch_gsbog.costs.calculus import TINY
from torch_gsbog.costs.usage import UsageCost


@dataclass(eq=False)
class BPRDelay(UsageCost):
    """Its price is time · b · (flow / capacity)^power, with the flow in the unit of the trips."""

    on = "edge_total"
    time: Tensor | str
    capacity: Tensor | str
    b: Tensor | str
    power: Tensor | str

    def check(self, setting: Setting) -> None:
        self.place(setting)
        names = "time", "capacity", "bpr_b", "bpr_power"
        time, capacity, b, power = (
            setting.values(name, values, (self.width,))
            for name, values in zip(
                names, (self.time, self.capacity, self.b, self.power), strict=True
            )
        )
        refuse("capacity", capacity, ~(capacity > 0), "Use more than 0, or inf for no delay.")
        for name, values in {"time": time, "bpr_b": b, "bpr_power": power}.items():
            refuse_unless_amounts(name, values)
        self._at_capacity, self._load, self._power = time * b, setting.total / capacity, power

    def value(self, usage: Tensor, index: Tensor) -> Tensor:
        return usage * self.price(usage, index) / (self._power[index] + 1)

    def cost(self, usage: Tensor, index: Tensor) -> Tensor:
        return self.value(usage, index)

    def price(self, usage: Tensor, index: Tensor) -> Tensor:
        return self._at_capacity[index] * (usage * self._load[index]) ** self._power[index]

    def curvature(self, usage: Tensor, index: Tensor) -> Tensor:
        return self._power[index] * self.price(usage, index) / usage.clamp(min=TINY)
