"""The user's list of costs, checked and summed by kind."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.costs import (
    Capacity,
    Congestion,
    Cost,
    CostFunction,
    EdgeCost,
    NodeCost,
    TerminalCost,
)
from torch_gsbog.problem.checks import as_number, as_values, refuse


@dataclass
class CostTerms:
    """Costs in canonical form. The tensors are float64 and keep their gradients."""

    crowdable: Tensor  # bool [N]: neither source nor target, so congestion counts here
    node: Tensor | None = None  # [1 or steps, N], per unit of time
    edge: Tensor | None = None  # [1 or steps, E], per hop
    terminal: Tensor | None = None  # [N]
    congestion: float = 0.0
    units: float | None = None  # of `Capacity`; None when flows are not limited
    functions: list[CostFunction] = field(default_factory=list)

    @property
    def depends_on_density(self) -> bool:
        return self.congestion > 0 or bool(self.functions)

    def function_cost(self, time: float, marginal: Tensor) -> Tensor:
        """The user's own functions, summed: a cost per unit of time, [N]."""
        when = marginal.new_tensor(time)
        total = torch.zeros_like(marginal)
        for function in self.functions:
            total = total + _evaluate(function, when, marginal)
        return total

    def price(self, time: float, marginal: Tensor) -> Tensor:
        """All that depends on the density: what a particle pays per unit of time, [N]."""
        return self.congestion * marginal * self.crowdable + self.function_cost(time, marginal)


def as_costs(costs: Any) -> tuple[Cost | CostFunction, ...]:
    """The costs as a tuple, from a collection, a single cost or None."""
    if isinstance(costs, Iterable) and not (callable(costs) or isinstance(costs, str | Tensor)):
        return tuple(costs)
    return () if costs is None else (costs,)


def tabulated_steps(costs: Sequence[Cost | CostFunction], data: Data) -> int | None:
    """The number of steps that a cost given step by step implies, if there is one."""
    for cost in costs:
        if isinstance(cost, NodeCost | EdgeCost):
            values = data.get(cost.values) if isinstance(cost.values, str) else cost.values
            size = data.num_nodes if isinstance(cost, NodeCost) else data.edge_index.size(1)
            shape = tuple(values.shape) if isinstance(values, Tensor) else np.shape(values)
            if shape[1:] == (size,) and shape[0] > 0:
                return int(shape[0])
    return None


def sum_costs(
    costs: Sequence[Cost | CostFunction], data: Data, steps: int, crowdable: Tensor, total: float
) -> CostTerms:
    terms = CostTerms(crowdable)
    nodes, edges = data.num_nodes, data.edge_index.size(1)
    for cost in costs:
        if isinstance(cost, NodeCost):
            values = _weighted(cost, data, (nodes,), (steps, nodes))
            terms.node = _add(terms.node, torch.atleast_2d(values))
        elif isinstance(cost, EdgeCost):
            values = _weighted(cost, data, (edges,), (steps, edges))
            terms.edge = _add(terms.edge, torch.atleast_2d(values))
        elif isinstance(cost, TerminalCost):
            terms.terminal = _add(terms.terminal, _weighted(cost, data, (nodes,)))
        elif isinstance(cost, Congestion):
            terms.congestion += as_number("Congestion.weight", cost.weight)
        elif isinstance(cost, Capacity):
            units = total if cost.units is None else cost.units
            terms.units = max(terms.units or 0, as_number("Capacity.units", units, positive=True))
        elif callable(cost) and not isinstance(cost, type):
            terms.functions.append(cost)
        else:
            raise ValueError(
                f"costs holds {cost!r:.80}, which is not a cost. "
                "Use instances of the classes in torch_gsbog.costs, or a function f(t, p)."
            )
    for kind in ("node", "edge", "terminal"):
        if (summed := getattr(terms, kind)) is not None:
            remedy = "The weights or the sum overflow a float64: use a larger unit."
            refuse(f"The total {kind} cost", summed, ~(summed > -torch.inf), remedy)
    if terms.congestion > 0 and not bool(crowdable.any()):
        warnings.warn(
            "Congestion has no effect here: it is not charged at sources and targets, and every "
            "node is one. To charge it everywhere, use the cost `lambda t, p: weight * p`.",
            stacklevel=5,
        )
    return terms


def _add(total: Tensor | None, values: Tensor) -> Tensor:
    return values if total is None else total + values


def _weighted(
    cost: NodeCost | EdgeCost | TerminalCost, data: Data, *shapes: tuple[int, ...]
) -> Tensor:
    name = type(cost).__name__
    values = as_values(f"{name}.values", cost.values, data, *shapes)
    _refuse_undefined(f"{name}.values", values)
    weight = as_number(f"{name}.weight", cost.weight, signed=True)
    # What is forbidden stays forbidden at any weight.
    return torch.where(values == torch.inf, values, weight * values)


def _refuse_undefined(name: str, values: Tensor) -> None:
    refuse(name, values, ~(values > -torch.inf), "Use a finite cost, or +inf to forbid it.")


def _evaluate(function: CostFunction, time: Tensor, marginal: Tensor) -> Tensor:
    name = f"The cost {getattr(function, '__name__', type(function).__name__)}(t={time:g}, p)"
    try:
        values = function(time, marginal.clone())
    except TypeError as error:
        raise ValueError(f"{name} failed: {error}. Write it as f(t, p), on tensors.") from error
    except RuntimeError:
        # A function built on float32 weights cannot take float64.
        values = function(time.float(), marginal.float())
    if not isinstance(values, Tensor) or values.shape != marginal.shape:
        got = f"shape {list(values.shape)}" if isinstance(values, Tensor) else f"{values!r:.40}"
        raise ValueError(f"{name} returned {got}. Return a tensor of shape [{len(marginal)}].")
    _refuse_undefined(name, values)
    return values.to(marginal)
