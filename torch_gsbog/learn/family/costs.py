"""The costs that the shared network can price, and how far its prices are from right."""

from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torch_gsbog.duality.multipliers import Charges
from torch_gsbog.problem import Problem

# Keeps the network's float32 finite where a cost is all but a wall.
_HIGHEST_PRICE = 1e6


def require_priceable(problem: Problem) -> None:
    terms = problem.terms
    kinds = {
        "continuous time": problem.continuous,
        "commodities": problem.source.dim() == 2,
        "a function f(t, p)": bool(terms.functions),
    }
    refused = [kind for kind, present in kinds.items() if present]
    for term in terms.convex:
        smooth = not term.is_limit and term.always is None
        if not (smooth and term.on == "node" and term.times == range(problem.steps)):
            refused.append(f"this {term.name}")
    if refused:
        raise ValueError(
            f"The shared network cannot take {refused[0]}. It takes one commodity, with fixed "
            'costs, Congestion, and ConvexCost(on="node") whose slope at zero is finite. Use the '
            "exact solver, or fit a new GSBoG() on this problem alone."
        )


class NodeCosts:
    """A problem's convex costs at some of its nodes. Tables are [steps, nodes]."""

    @torch.no_grad()
    def __init__(self, problem: Problem, nodes: Tensor) -> None:
        self._terms, self._index = problem.terms.convex, nodes.repeat(problem.steps)
        self._nodes, self._width = nodes, problem.num_nodes
        full = problem.source.new_ones(len(nodes))
        self.priced = reduce(torch.add, self._prices(full, nodes)) > 0

    @torch.no_grad()
    def implied(self, density: Tensor) -> Tensor:
        """The prices that a density implies, in float32."""
        prices = reduce(torch.add, self._prices(density.flatten(), self._index))
        return prices.float().clamp_(0, _HIGHEST_PRICE).view_as(density)

    @torch.no_grad()
    def slope(self, prices: Tensor, density: Tensor) -> Tensor:
        """Of the gap in the prices: the usage at which they would be right, less the density."""
        usage, price = density.flatten(), prices.to(density).flatten()
        slope = -usage
        for term, share in zip(self._terms, self._shares(usage), strict=True):
            slope += share * term.usage_at(share * price, usage, self._index)
        return slope.view_as(density)

    @torch.no_grad()
    def settle(self, prices: Tensor, density: Tensor) -> tuple[float, float, list[Charges]]:
        """What the objective and the dual each add to what particles paid, and the multipliers."""
        usage, price, index = density.flatten(), prices.to(density).flatten(), self._index
        idle = sum(term.idle_value() for term in self._terms)
        owed, dual, charges = idle - (price @ usage).item(), idle, []
        steps = torch.arange(len(density), device=index.device)
        keys, visits = (steps[:, None] * self._width + self._nodes).flatten(), density.sum(0)
        for term, share in zip(self._terms, self._shares(usage), strict=True):
            # The walk charges the base price, and the idle value is counted.
            owed += term.cost(usage, index).sum().item()
            owed -= len(density) * term.cost(0 * visits, self._nodes).sum().item()
            if term.base is not None:
                owed -= (visits @ term.base[0, self._nodes].nan_to_num(posinf=0)).item()
            at = price.nonzero().squeeze(1)
            own, where, guess = (part.index_select(0, at) for part in (share * price, index, usage))
            dual -= term.conjugate(own, where, guess).sum().item()
            charges.append(Charges(keys.index_select(0, at), own))
        return owed, dual, charges

    def _prices(self, usage: Tensor, index: Tensor) -> list[Tensor]:
        return [term.surcharge(usage, index) for term in self._terms]

    def _shares(self, usage: Tensor) -> list[Any]:
        """Each cost's share of a price. Any split gives a bound; this is exact at the optimum."""
        if len(self._terms) == 1:
            return [1.0]
        parts = torch.stack(self._prices(usage, self._index))
        return list((parts / parts.sum(0)).nan_to_num_(1 / len(parts)))
