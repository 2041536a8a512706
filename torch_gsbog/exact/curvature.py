"""The dual's second derivative, as two linear passes over a chain, and solves against it."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_gsbog.ops.chain import Chain

_MOST_GRADIENT_STEPS = 400


class Covariance:
    """The covariance, given the start, of a particle's visits to a chain's cells and some arcs.

    It is how much less they are used for each unit that is charged on them. A vector holds the
    cells from its start, and `arcs` from position `first_arc`; nothing visits its other entries.
    The chain must have no leaks, which would count as variance.
    """

    def __init__(self, chain: Chain, nodes: int, arcs: Tensor, first_arc: int) -> None:
        self._chain, self._starts = chain, slice(chain.cells_before(1, nodes))
        self._cells, self._arcs = slice(len(chain.cell)), slice(first_arc, first_arc + len(arcs))
        self._origin, self._end = chain.origin[arcs], chain.end[arcs]
        self._probability = chain.probability[arcs]
        self._flow = chain.mass[self._origin] * self._probability

    def __call__(self, charge: Tensor) -> Tensor:
        chain, starts, product = self._chain, self._starts, torch.empty_like(charge)
        product[self._cells.stop :] = 0
        on_cells, on_arcs = charge[self._cells], charge[self._arcs]
        behind, by_arc = product[self._cells], product[self._arcs]
        # Per particle, what is paid from a cell on; then by all its mass, what is paid up to it.
        ahead = chain.pull_(on_cells.index_add(0, self._origin, self._probability * on_arcs))
        torch.mul(chain.mass, on_cells, out=behind).index_add_(0, self._end, self._flow * on_arcs)
        behind[starts] -= chain.mass[starts] * ahead[starts]
        chain.push_(behind)
        torch.mul(self._probability, behind[self._origin], out=by_arc)
        by_arc.addcmul_(self._flow, on_arcs + ahead[self._end])
        behind.addcmul_(chain.mass, ahead.sub_(on_cells))
        return product


def conjugate_gradients(
    multiply: Callable[[Tensor], Tensor],
    right: Tensor,
    precondition: Callable[[Tensor], Tensor],
    start: Tensor,
    accuracy: float,
) -> Tensor:
    """Solve multiply(x) = right. Entries that `precondition` sets to zero keep their start."""
    solution = start.clone()
    residual = right - multiply(start) if bool(start.any()) else right.clone()
    direction = precondition(residual)
    size = (residual @ direction).item()
    goal = accuracy**2 * (right @ precondition(right)).item()
    for _ in range(_MOST_GRADIENT_STEPS):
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
