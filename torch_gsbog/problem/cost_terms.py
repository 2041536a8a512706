"""The user's list of costs, checked and sorted by kind."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.checks import refuse
from torch_gsbog.costs import Cost, CostFunction, UsageCost
from torch_gsbog.costs.base import Setting
from torch_gsbog.costs.limits import Limit
from torch_gsbog.costs.linear import LinearCost, refuse_undefined


@dataclass
class CostTerms:
    """Costs in canonical form. The tensors are float64 and keep their gradients."""

    crowdable: Tensor  # bool [N]: neither source nor target, so congestion counts here
    node: Tensor | None = None  # [1 or steps, N], per unit of time
    edge: Tensor | None = None  # [1 or steps, E], per hop
    terminal: Tensor | None = None  # [N]
    convex: list[UsageCost] = field(default_factory=list)
    functions: list[CostFunction] = field(default_factory=list)

    @property
    def depends_on_density(self) -> bool:
        """Whether a particle's price depends on where the others are. A limit has no price."""
        return bool(self.functions) or any(not term.is_limit for term in self.convex)

    @property
    def names(self) -> list[str]:
        """What reports call each convex cost. A second of one kind is "Snapshot 2"."""
        kinds = [term.name for term in self.convex]
        counts = [kinds[:at].count(kind) + 1 for at, kind in enumerate(kinds)]
        return [kind + f" {n}" * (n > 1) for kind, n in zip(kinds, counts, strict=True)]

    def limits(self, on: str) -> list[Limit]:
        return [term for term in self.convex if isinstance(term, Limit) and term.on == on]

    def tightest(self, on: str) -> Tensor | None:
        """The most that the limits allow of one usage, in shares of all mass, [N or E]."""
        shares = [term.most.detach() / term.scale for term in self.limits(on)]
        return torch.stack(shares).amin(0) if shares else None

    def function_cost(self, time: float, marginal: Tensor) -> Tensor:
        """The user's own functions, summed: a cost per unit of time, [N]."""
        when = marginal.new_tensor(time)
        total = torch.zeros_like(marginal)
        for function in self.functions:
            total = total + _evaluate(function, when, marginal)
        return total

    @torch.no_grad()
    def fixed(self, steps: int, dt: float) -> tuple[Tensor | None, Tensor, Tensor]:
        """All that is known beforehand: edge costs [1 or steps, E], node costs, and their rows."""
        edge, free = (
            self.edge,
            self.crowdable.new_zeros(1, len(self.crowdable), dtype=torch.float64),
        )
        running = free if self.node is None else dt * self.node
        node = torch.cat([running, free if self.terminal is None else self.terminal[None]])
        step = torch.arange(steps, device=free.device)
        row = torch.cat([step % len(running), step.new_tensor([len(running)])])
        for term in self.convex:
            if term.base is not None and term.on != "node":
                edge = _add(edge, term.base)
            elif term.base is not None and term.times:
                # The levels at which it counts get rows of their own, shared as far as before.
                levels = slice(term.times.start, term.times.stop)
                used, own = row[levels].unique(return_inverse=True)
                if len(term.base) > 1:
                    used, own = row[levels], step[: len(term.times)]
                node, row[levels] = torch.cat([node, node[used] + term.base]), own + len(node)
        used, row = row.unique(return_inverse=True)
        return edge, node[used], row


def as_costs(costs: Any) -> tuple[Cost | CostFunction, ...]:
    """The costs as a tuple, from a collection, a single cost or None."""
    several = isinstance(costs, Iterable) and not (
        callable(costs) or isinstance(costs, str | Tensor)
    )
    costs = tuple(costs) if several else () if costs is None else (costs,)
    for cost in costs:
        if not isinstance(cost, Cost) and (not callable(cost) or isinstance(cost, type)):
            raise ValueError(
                f"costs holds {cost!r:.80}, which is not a cost. "
                "Use instances of the classes in torch_gsbog.costs, or a function f(t, p)."
            )
    return costs


def tabulated_steps(costs: Sequence[Cost | CostFunction], data: Data) -> int | None:
    """The number of steps that a cost given step by step implies, if there is one."""
    implied = (cost.implied_steps(data) for cost in costs if isinstance(cost, Cost))
    return next((steps for steps in implied if steps is not None), None)


def sum_costs(costs: Sequence[Cost | CostFunction], setting: Setting) -> CostTerms:
    assert setting.crowdable is not None
    terms = CostTerms(setting.crowdable)
    for cost in costs:
        if not isinstance(cost, Cost):
            terms.functions.append(cost)
        elif isinstance(bound := cost.bind(setting), LinearCost):
            table = bound.table[0] if bound.on == "terminal" else bound.table
            setattr(terms, bound.on, _add(getattr(terms, bound.on), table))
        else:
            assert isinstance(bound, UsageCost)
            terms.convex.append(bound)
    for kind in ("node", "edge", "terminal"):
        if (summed := getattr(terms, kind)) is not None:
            remedy = "The weights or the sum overflow a float64: use a larger unit."
            refuse(f"The total {kind} cost", summed, ~(summed > -torch.inf), remedy)
    return terms


def _add(total: Tensor | None, values: Tensor) -> Tensor:
    return values if total is None else total + values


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
    refuse_undefined(name, values)
    return values.to(marginal)
