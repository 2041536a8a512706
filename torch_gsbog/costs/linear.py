"""Costs that are known beforehand. They are folded into the reference walk."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.checks import as_factor, refuse
from torch_gsbog.costs.base import Cost, Setting


class LinearCost(Cost):
    """A table of costs, times a weight. Once checked, `table` is [1 or steps, N or E]."""

    on: ClassVar[Literal["node", "edge", "terminal"]]
    values: Tensor | str
    weight: float

    def check(self, setting: Setting) -> None:
        width = self._width(setting.data)
        shapes = [(width,)] if self.on == "terminal" else [(width,), (setting.steps, width)]
        values = setting.values(f"{self.name}.values", self.values, *shapes)
        refuse_undefined(f"{self.name}.values", values)
        weight = as_factor(f"{self.name}.weight", self.weight, signed=True)
        # What is forbidden stays forbidden at any weight.
        closed = values == torch.inf
        weighted = (weight * values.masked_fill(closed, 0.0)).masked_fill(closed, torch.inf)
        self.table = torch.atleast_2d(weighted)

    def implied_steps(self, data: Data) -> int | None:
        values = data.get(self.values) if isinstance(self.values, str) else self.values
        shape = tuple(values.shape) if isinstance(values, Tensor) else np.shape(values)
        by_step = self.on != "terminal" and shape[1:] == (self._width(data),) and shape[0] > 0
        return int(shape[0]) if by_step else None

    def _width(self, data: Data) -> int:
        return int(data.edge_index.size(1) if self.on == "edge" else data.num_nodes)


@dataclass(eq=False)
class NodeCost(LinearCost):
    """A cost per unit of time spent at a node, as in `NodeCost("free_energy", weight=10)`.

    Args:
        values: Shape [N], or [steps, N] for a cost that changes in time.
        weight: A factor on the values.
    """

    on = "node"
    values: Tensor | str
    weight: float = 1.0


@dataclass(eq=False)
class EdgeCost(LinearCost):
    """A cost per hop along an edge, as in `EdgeCost("length", weight=0.1)`.

    Args:
        values: Shape [E], or [steps, E] for a cost that changes in time.
        weight: A factor on the values.

    Example:
        >>> data = Data(edge_index=torch.tensor([[0, 0], [1, 1]]), num_nodes=2)  # parallel roads
        >>> solve(Problem(data, {0: 1}, {1: 1}, 1, costs=[EdgeCost([0.0, 1.0])])).edge_flow()
        tensor([0.7311, 0.2689], dtype=torch.float64)
    """

    on = "edge"
    values: Tensor | str
    weight: float = 1.0


@dataclass(eq=False)
class TerminalCost(LinearCost):
    """A cost on the node where a particle ends. With `target=None` it takes the target's place.

    Args:
        values: Shape [N].
        weight: A factor on the values.

    Example:
        >>> eastwards = TerminalCost(-data.pos[:, 0])
        >>> problem = Problem(data, "source", None, steps=40, costs=[eastwards])
    """

    on = "terminal"
    values: Tensor | str
    weight: float = 1.0

    def frees_end(self, steps: int | None = None) -> bool:
        return True


def refuse_undefined(name: str, values: Tensor) -> None:
    refuse(name, values, ~(values > -torch.inf), "Use a finite cost, or +inf to forbid it.")
