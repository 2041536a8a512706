"""The dual's second derivative, as two linear passes over a chain, and solves against it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.exact.occupation import Occupation, Selection, distinct
from torch_gsbog.ops import native
from torch_gsbog.ops.chain import carry


class Response(NamedTuple):
    """How much less is used for each unit of a charge, and the mean charge from each start."""

    by_cell: Tensor
    by_arc: Tensor
    by_start: Tensor


class Covariance:
    """The covariance, given the start, of a particle's visits to a chain's cells and some arcs.

    A slice of arcs stands for all. What leaks from the chain counts as variance.
    """

    def __init__(self, occupation: Occupation, arcs: Selection) -> None:
        self._chain, self._starts = chain, _ = occupation.chain, occupation.starts
        self._fused = isinstance(arcs, slice) and native.available("carry", chain.mass.device)
        arcs = slice(0) if self._fused else arcs
        self._origin, self._end = chain.origin[arcs], chain.end[arcs]
        self._probability = chain.probability[arcs]
        self._flow = chain.mass.index_select(0, self._origin).mul_(self._probability)

    def __call__(self, on_cells: Tensor, on_arcs: Tensor, out: Tensor | None = None) -> Response:
        """`on_cells` is used up, and `on_arcs` may be empty. `out` takes the response by cell."""
        chain, starts, ahead = self._chain, self._starts, on_cells
        on_arcs = on_arcs if len(on_arcs) else torch.zeros_like(self._flow)
        # Per particle, what is paid from a cell on; then by all its mass, what is paid up to it.
        behind = torch.mul(chain.mass, on_cells, out=out)
        if self._fused:
            carry(chain, on_arcs, ahead)
        else:
            chain.pull_(ahead.index_add_(0, self._origin, self._probability * on_arcs))
        by_start, by_arc = ahead[starts], ahead.index_select(0, self._end)
        # Both count a cell's own charge.
        surplus = torch.addcmul(
            behind, chain.mass, ahead, value=-1, out=None if self._fused else ahead
        )
        behind.index_add_(0, starts, chain.mass[starts] * by_start, alpha=-1)
        if self._fused:
            by_arc = carry(chain, on_arcs, ahead, behind)
        else:
            chain.push_(behind.index_add_(0, self._end, self._flow * on_arcs))
            by_arc.add_(on_arcs).mul_(self._flow)
            by_arc.addcmul_(behind.index_select(0, self._origin), self._probability)
        return Response(behind.sub_(surplus), by_arc, by_start)


class Link(NamedTuple):
    """Which of some variables is charged on each of some cells or arcs."""

    on_arcs: bool
    sites: Selection
    variables: Selection


class Incidence:
    """Where on a chain each variable is charged. Link i is of the variables `spans[i]`."""

    def __init__(
        self, occupation: Occupation, links: Sequence[Link], spans: Sequence[slice]
    ) -> None:
        self._links, self._spans = list(links), spans
        watched = [at for at, link in enumerate(links) if link.on_arcs]
        arcs = [torch.as_tensor(links[at].sites) for at in watched]
        places: Sequence[Selection] = [slice(None)] * len(arcs)
        self.arcs = arcs[0] if arcs else occupation.starts[:0]
        if len(arcs) > 1:
            self.arcs, inverse = distinct(torch.cat(arcs))
            places = inverse.split([len(part) for part in arcs])
        for at, own in zip(watched, places, strict=True):
            self._links[at] = links[at]._replace(sites=own)

    def spread(self, charge: Tensor, on_cells: Tensor) -> tuple[Tensor, Tensor]:
        """`on_cells` plus what the variables charge there, and what they charge on `arcs`."""
        paid = on_cells, charge.new_zeros(len(self.arcs))
        for (on_arcs, sites, variables), span in zip(self._links, self._spans, strict=True):
            _add(paid[on_arcs], sites, _pick(charge[span], variables))
        return paid

    def gather(self, by_cell: Tensor, by_arc: Tensor, product: Tensor) -> Tensor:
        """The transpose of `spread`, added to `product`."""
        for (on_arcs, sites, variables), span in zip(self._links, self._spans, strict=True):
            _add(product[span], variables, _pick(by_arc if on_arcs else by_cell, sites))
        return product


def _pick(values: Tensor, chosen: Selection) -> Tensor:
    return values[chosen] if isinstance(chosen, slice) else values.index_select(0, chosen)


def _add(total: Tensor, chosen: Selection, values: Tensor) -> None:
    if isinstance(chosen, slice):
        total[chosen].add_(values)
    else:
        total.index_add_(0, chosen, values)


def conjugate_gradients(
    multiply: Callable[[Tensor], Tensor],
    right: Tensor,
    precondition: Callable[[Tensor], Tensor],
    solution: Tensor,
    accuracy: float,
    most_steps: int,
) -> Tensor:
    """Solve multiply(x) = right, in `solution`. Entries that `precondition` sets to zero stay.

    What either function returns is needed only until the next call, so they may share a buffer.
    """
    goal = accuracy**2 * (right @ precondition(right)).item()
    residual = right - multiply(solution) if bool(solution.any()) else right.clone()
    direction = precondition(residual).clone()
    size = (residual @ direction).item()
    for _ in range(most_steps):
        if not size > goal:
            break
        product = multiply(direction)
        curvature = (direction @ product).item()
        if not curvature > 0:
            break
        solution.add_(direction, alpha=size / curvature)
        residual.sub_(product, alpha=size / curvature)
        scaled = precondition(residual)
        size, before = (residual @ scaled).item(), size
        torch.add(scaled, direction, alpha=size / before, out=direction)
    return solution
