"""Hard limits: the convex cost that is zero up to a limit, and infinite beyond."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_gsbog.checks import as_factor, refuse
from torch_gsbog.costs.base import Setting
from torch_gsbog.costs.usage import Linearised, UsageCost


class Limit(UsageCost):
    """usage ≤ limit. Its multiplier, a *toll*, is zero wherever there is room to spare."""

    is_limit = True
    limit: Tensor  # [width], in shares of all mass; infinite also where `base` closes the entry
    units: float | None

    def hold(self, name: str, values: Any, setting: Setting, times: range | None = None) -> None:
        """Limit each entry to its value, of which all mass has `units`."""
        self.place(setting, times)
        self.most = values = setting.values(name, values, (self.width,))
        refuse(name, values, ~(values >= 0), "Use 0 or more, or inf for no limit.")
        units = setting.total
        if self.units is not None:
            units = as_factor(f"{self.name}.units", self.units, positive=True)
        elif isinstance(units, Tensor) and units.dim() and self.on != "node":
            units = units[setting.data.edge_index[0]]
        self.scale = torch.as_tensor(units, dtype=torch.float64, device=values.device).detach()
        self.units = None if self.scale.dim() else self.scale.item()
        closed, limited = values == 0, (values > 0) & (values < torch.inf)
        self.limit = (values.where(limited, 0.0) / units).where(limited, torch.inf)
        if bool(closed.any()):
            self.base = torch.zeros_like(values).masked_fill_(closed, torch.inf).detach()[None]

    def load(self, usage: Tensor) -> Tensor:
        """Usage over its limit, [width]. What carries nothing is not loaded."""
        return torch.where(usage > 0, usage * self.scale / self.most.detach(), 0.0)

    def value(self, usage: Tensor, index: Tensor) -> Tensor:
        return torch.zeros_like(usage)

    def figures(self, usage: Tensor, index: Tensor) -> dict[str, float]:
        load = self.load(usage).max().item() if self.width else 0.0
        basis = {"units": self.units, "steps": None if self.on == "node" else self.most_usage}
        return {"value": 0.0, "load": load} | {name: one for name, one in basis.items() if one}

    def surcharge(self, usage: Tensor, index: Tensor) -> Tensor:
        return torch.zeros_like(usage)

    def usage_at(self, multiplier: Tensor, guess: Tensor, index: Tensor) -> Tensor:
        return self.limit.detach()[index]

    def adjust(self, multiplier: Tensor, usage: Tensor, index: Tensor, step_size: float) -> Tensor:
        load = usage / self.usage_at(multiplier, usage, index)
        return (multiplier + step_size * load.log().clamp(min=-1)).clamp(min=0)

    def conjugate(self, multiplier: Tensor, index: Tensor, guess: Tensor | None = None) -> Tensor:
        return (multiplier * self.usage_at(multiplier, multiplier, index)).where(
            multiplier > 0, 0.0
        )

    def idle_value(self) -> float:
        return 0.0

    def linearise(self, multiplier: Tensor, usage: Tensor, index: Tensor) -> Linearised:
        limit, zero = self.usage_at(multiplier, usage, index), torch.zeros_like(usage)
        excess = usage / limit - 1
        misloaded = torch.maximum(excess, torch.minimum(multiplier, -excess))
        return Linearised(limit, zero, torch.cat([misloaded, usage.new_zeros(1)]).max(), zero)

    def tracked(self, usage: Tensor, index: Tensor) -> Tensor:
        return self.limit[index].nan_to_num(posinf=0.0)


@dataclass
class Capacity(Limit):
    """A hard limit: `units` × the expected flow over an edge in one step ≤ `data.capacity`.

    Args:
        units: The whole mass, in the unit of the capacities. By default, the source's total.
        total: Whether the limit is on an edge's flow summed over all steps, as in a DIMACS file.

    Example:
        >>> data = Data(edge_index=torch.tensor([[0, 0], [1, 1]]), num_nodes=2)  # parallel roads
        >>> data.capacity = torch.tensor([30.0, 90.0])
        >>> solve(Problem(data, {0: 100}, {1: 100}, steps=1, costs=[Capacity()])).edge_flow()
        tensor([0.3000, 0.7000], dtype=torch.float64)
    """

    units: float | None = None
    total: bool = False

    @property
    def on(self) -> Any:  # type: ignore[override]
        return "edge_total" if self.total else "edge"

    def check(self, setting: Setting) -> None:
        if not isinstance(self.total, bool):
            raise ValueError(f"Capacity.total is {self.total!r}. Pass True or False.")
        if "capacity" not in setting.data:
            raise ValueError("costs has a Capacity, but data has no capacity. Set it, as [E].")
        self.hold("data.capacity", "capacity", setting)

    def stored(self) -> dict[str, Any]:
        return {"units": self.units, "total": self.total}


@dataclass(eq=False)
class NodeCapacity(Limit):
    """A hard limit: `units` × the expected mass at a node ≤ `values`, at times 1 to steps − 1.

    Args:
        values: Shape [N], with infinity where there is no limit.
        units: The whole mass, in the unit of the values. By default, the source's total.

    Example:
        >>> room = torch.full((data.num_nodes,), 500.0)
        >>> problem = Problem(data, "source", "target", 40, costs=[NodeCapacity(room, units=1000)])
    """

    on = "node"
    values: Tensor | str
    units: float | None = None

    def check(self, setting: Setting) -> None:
        self.hold("NodeCapacity.values", self.values, setting, range(1, setting.steps))

    def stored(self) -> dict[str, Any]:
        return {"values": self.most, "units": self.units}
