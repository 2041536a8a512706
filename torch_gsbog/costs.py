"""What a particle pays on its way. Pass any mix of these as `Problem(costs=[...])`.

Costs of one kind add up. An infinite cost forbids the node or edge, at that step. Wherever a
tensor is expected, the name of an attribute of `data` will do.
"""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

__all__ = ["Capacity", "Congestion", "Cost", "EdgeCost", "NodeCost", "TerminalCost"]

CostFunction = Callable[[Tensor, Tensor], Tensor]
"""A user's own `f(t, p)`: the cost per unit of time at each node, given the marginal at time t."""


class Cost:
    """Base class of the built-in costs."""


@dataclass(eq=False)
class NodeCost(Cost):
    """A cost per unit of time spent at a node.

    Args:
        values: Shape [N], or [steps, N] for a cost that changes in time.
        weight: A factor on the values.
    """

    values: Tensor | str
    weight: float = 1.0


@dataclass(eq=False)
class EdgeCost(Cost):
    """A cost per hop along an edge.

    Args:
        values: Shape [E], or [steps, E] for a cost that changes in time.
        weight: A factor on the values.
    """

    values: Tensor | str
    weight: float = 1.0


@dataclass(eq=False)
class TerminalCost(Cost):
    """A cost on the node where a particle ends. With `target=None` it takes the target's place.

    Args:
        values: Shape [N].
        weight: A factor on the values.
    """

    values: Tensor | str
    weight: float = 1.0


@dataclass
class Congestion(Cost):
    """The price `weight · p(x)` per unit of time, at nodes that are neither source nor target.

    The solution is the equilibrium for that price, which minimises KL + (weight / 2) ∫ Σ p² dt.
    For the social optimum, double the weight.

    Args:
        weight: The price at a node that holds all the mass.
    """

    weight: float


@dataclass
class Capacity(Cost):
    """A hard limit: `units` × the expected flow over an edge in one step ≤ `data.capacity`.

    Args:
        units: The whole mass, in the unit of the capacities. By default, the source's total.
    """

    units: float | None = None
