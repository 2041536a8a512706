"""The costs that the shared network can price, and how far its prices are from right."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.duality.multipliers import Charges
from torch_gsbog.problem import Problem

# Keeps the network's float32 finite where a cost is all but a wall.
_HIGHEST_PRICE = 1e6
# Costs are evaluated on this many cells at a time, which stay in the cache.
_PIECE = 2**16


class Mispricing(NamedTuple):
    density: Tensor  # [steps, nodes]
    implied: Tensor  # float32 [steps, nodes]: the prices that the density implies
    owed: float  # the convex costs at the density, less the prices that were paid
    conjugate: float  # what the prices take off the lower bound
    multipliers: list[Tensor]  # each cost's share of the prices, flat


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


@torch.no_grad()
def most_owed(problem: Problem, nodes: Tensor, peak: Tensor) -> float:
    """What convex costs can add to the fixed ones at nodes that never hold more than `peak`."""
    prices = sum(term.surcharge(peak, nodes) for term in problem.terms.convex)
    return problem.steps * (prices * peak).sum().item()


class NodeCosts:
    """A problem's convex costs at some of its nodes. The others count as empty."""

    @torch.no_grad()
    def __init__(self, problem: Problem, nodes: Tensor) -> None:
        self.nodes, self._width = nodes, problem.num_nodes
        self._terms, self._index = problem.terms.convex, nodes.repeat(problem.steps)
        self.idle_value = sum(term.idle_value() for term in self._terms)
        empty = problem.source.new_zeros(len(nodes))
        self.priced = sum((term.surcharge(empty + 1, nodes) for term in self._terms), empty) > 0
        self._idle = problem.steps * sum(t.cost(empty, nodes).sum().item() for t in self._terms)
        bases = (term.base[0, nodes] for term in self._terms if term.base is not None)
        self._base = sum(bases, empty).nan_to_num(posinf=0)

    @torch.no_grad()
    def judge(self, prices: Tensor, density: Tensor) -> Mispricing:
        """Compare prices with the density that they lead to, both [steps, nodes]."""
        whole = density.flatten(), prices.flatten(), self._index
        implied = torch.empty_like(whole[0], dtype=torch.float32)
        multipliers = density.new_empty(len(self._terms), len(implied))
        owed, conjugate = -self._idle - (density.sum(0) @ self._base).item(), 0.0
        pieces = (values.split(_PIECE, dim=-1) for values in (*whole, implied, multipliers))
        for usage, price, index, due, shares in zip(*pieces, strict=True):
            parts = torch.stack([term.surcharge(usage, index) for term in self._terms])
            due.copy_(total := parts.sum(0)).clamp_(0, _HIGHEST_PRICE)
            shares.copy_(price)
            if len(parts) > 1:
                # Any split gives a valid bound, and this one is exact at the optimum.
                shares *= (parts / total).nan_to_num_(1 / len(parts))
            for term, own in zip(self._terms, shares, strict=True):
                owed += (term.cost(usage, index).sum() - own @ usage).item()
                conjugate += term.conjugate(own, index, usage).sum().item()
        return Mispricing(density, implied.view_as(density), owed, conjugate, list(multipliers))

    @torch.no_grad()
    def slope(self, found: Mispricing) -> Tensor:
        """Of the gap in the prices: the usage at which they would be right, less the density."""
        usage, price = found.density.flatten(), torch.stack(found.multipliers).sum(0)
        slope = -usage
        for term, own in zip(self._terms, found.multipliers, strict=True):
            slope += (own / price).nan_to_num_(0) * term.usage_at(own, usage, self._index)
        return slope.view_as(found.density)

    def charges(self, multipliers: list[Tensor]) -> list[Charges]:
        charged = [values.nonzero().squeeze(1) for values in multipliers]
        return [
            Charges(at // len(self.nodes) * self._width + self._index[at], own[at])
            for at, own in zip(charged, multipliers, strict=True)
        ]
