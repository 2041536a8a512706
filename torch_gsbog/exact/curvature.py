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

    def __call__(self, on_cells: Tensor, on_arcs: Tensor) -> Response:
        """`on_cells` is used up."""
        chain, starts, ahead = self._chain, self._starts, on_cells
        # Per particle, what is paid from a cell on; then by all its mass, what is paid up to it.
        behind = chain.mass * on_cells
        if self._fused:
            carry(chain, on_arcs, ahead)
        else:
            chain.pull_(ahead.index_add_(0, self._origin, self._probability * on_arcs))
        # Both count a cell's own charge.
        surplus, by_start = torch.addcmul(behind, chain.mass, ahead, value=-1), ahead[starts]
        behind.index_add_(0, starts, chain.mass[starts] * by_start, alpha=-1)
        if self._fused:
            by_arc = carry(chain, on_arcs, ahead, behind)
        else:
            chain.push_(behind.index_add_(0, self._end, self._flow * on_arcs))
            by_arc = behind.index_select(0, self._origin).mul_(self._probability)
            by_arc.addcmul_(self._flow, ahead.index_select(0, self._end).add_(on_arcs))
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
        self._mass, self._links, self._spans = occupation.chain.mass, list(links), spans
        watched = [at for at, link in enumerate(links) if link.on_arcs]
        arcs = [torch.as_tensor(links[at].sites) for at in watched]
        places: Sequence[Selection] = [slice(None)] * len(arcs)
        self.arcs = arcs[0] if arcs else occupation.starts[:0]
        if len(arcs) > 1:
            self.arcs, inverse = distinct(torch.cat(arcs))
            places = inverse.split([len(part) for part in arcs])
        for at, own in zip(watched, places, strict=True):
            self._links[at] = links[at]._replace(sites=own)

    def spread(self, charge: Tensor) -> tuple[Tensor, Tensor]:
        """What the variables charge on each cell, and on each of `arcs`."""
        paid = torch.zeros_like(self._mass), self._mass.new_zeros(len(self.arcs))
        for (on_arcs, sites, variables), span in zip(self._links, self._spans, strict=True):
            _add(paid[on_arcs], sites, _pick(charge[span], variables))
        return paid

    def gather(self, by_cell: Tensor, by_arc: Tensor) -> Tensor:
        """The transpose of `spread`."""
        product = by_cell.new_zeros(self._spans[-1].stop)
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
    start: Tensor,
    accuracy: float,
    most_steps: int,
) -> Tensor:
    """Solve multiply(x) = right. Entries that `precondition` sets to zero keep their start."""
    solution = start.clone()
    residual = right - multiply(start) if bool(start.any()) else right.clone()
    direction = precondition(residual)
    size = (residual @ direction).item()
    goal = accuracy**2 * (right @ precondition(right)).item()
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
        direction = scaled.add_(direction, alpha=size / before)
    return solution
