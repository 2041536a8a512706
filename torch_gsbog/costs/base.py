"""What all costs share: each checks itself against a problem, and says how it is stored."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.checks import as_values

CostFunction = Callable[[Tensor, Tensor], Tensor]
"""A user's own `f(t, p)`: the cost per unit of time at each node, given the marginal at time t."""


@dataclass(frozen=True)
class Setting:
    """What a cost may know of its problem."""

    data: Data
    steps: int
    dt: float = 1.0
    total: Tensor | float = 1.0  # the source's total, in the user's unit; or each node's graph's
    crowdable: Tensor | None = None  # bool [N]: neither source nor target
    # Turns masses in any form that a source may have into shares, [N].
    shares: Callable[[str, Any], Tensor] | None = None

    @property
    def nodes(self) -> int:
        return int(self.data.num_nodes)

    @property
    def edges(self) -> int:
        return int(self.data.edge_index.size(1))

    def values(self, name: str, values: Any, *shapes: tuple[int, ...]) -> Tensor:
        return as_values(name, values, self.data, *shapes)


class Cost:
    """Base class of all costs."""

    @property
    def name(self) -> str:
        return type(self).__name__

    def bind(self, setting: Setting) -> Self:
        """A checked copy, which holds tensors in canonical form. The cost itself is not changed."""
        bound = copy.copy(self)
        bound.check(setting)
        return bound

    def check(self, setting: Setting) -> None:
        """Refuse bad arguments, and put the others in canonical form."""
        raise ValueError(
            f"costs holds a {self.name}, which has no value. "
            "Derive a cost of your own from UsageCost, or use ConvexCost."
        )

    def frees_end(self, steps: int | None = None) -> bool:
        """Whether it can take the place of a target. None stands for steps still to be chosen."""
        return False

    def implied_steps(self, data: Data) -> int | None:
        """The number of steps, if its arguments settle that."""
        return None
