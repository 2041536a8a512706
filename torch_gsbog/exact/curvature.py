"""The dual's second derivative, as two linear passes over a chain, and solves against it."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_gsbog.ops.chain import Chain

_MOST_GRADIENT_STEPS = 400


class Covariance:
    """The covariance, given the start, of a particle's visits to some cells and arcs.

    It is how much less they are used for each unit that is charged on them. Vectors hold the cells
    first and then the arcs; `cells` and `arcs` are positions in the chain.
    """

    def __init__(self, chain: Chain, nodes: int, cells: Tensor, arcs: Tensor) -> None:
        self._starts = int((chain.cell < nodes).sum())
        self._chain = chain = _without_leaks(chain, nodes, self._starts)
        self._cells, self._origin, self._end = cells, chain.origin[arcs], chain.end[arcs]
        self._probability = chain.probability[arcs]
        self._flow = chain.mass[self._origin] * self._probability

    def __call__(self, charge: Tensor) -> Tensor:
        chain, starts = self._chain, slice(self._starts)
        on_cells, on_arcs = charge.split([len(self._cells), len(self._flow)])
        own = torch.zeros_like(chain.mass).index_copy_(0, self._cells, on_cells)
        # Per particle, what is paid from a cell on; then by all mass, what is paid up to a cell.
        ahead = chain.pull(own.index_add(0, self._origin, self._probability * on_arcs))
        paid = (chain.mass * own).index_add_(0, self._end, self._flow * on_arcs)
        paid[starts] -= chain.mass[starts] * ahead[starts]
        behind = chain.push(paid)
        by_arc = self._probability * behind[self._origin] + self._flow * (
            on_arcs + ahead[self._end]
        )
        by_cell = behind.addcmul_(chain.mass, ahead.sub_(own))
        return torch.cat([by_cell.index_select(0, self._cells), by_arc])


def _without_leaks(chain: Chain, nodes: int, starts: int) -> Chain:
    """The chain given that a particle stays on it. Mass that leaks would count as variance."""
    last_level = chain.cell >= (len(chain.arcs_before) - 1) * nodes
    survival = chain.pull(last_level.double())
    inverse = survival.reciprocal().masked_fill_(survival < 1e-300, 0.0)
    probability = survival.index_select(0, chain.end).mul_(chain.probability)
    chain = chain._replace(probability=probability.mul_(inverse.index_select(0, chain.origin)))
    initial = torch.zeros_like(chain.mass)
    initial[:starts] = chain.mass[:starts] * (inverse[:starts] > 0)
    return chain._replace(mass=chain.push(initial))


def conjugate_gradients(
    multiply: Callable[[Tensor], Tensor],
    right: Tensor,
    preconditioner: Tensor,
    start: Tensor,
    accuracy: float,
) -> Tensor:
    """Solve multiply(x) = right. Entries whose preconditioner is zero keep their start."""
    solution = start.clone()
    residual = right - multiply(start) if bool(start.any()) else right.clone()
    direction = preconditioner * residual
    size = (residual @ direction).item()
    goal = accuracy**2 * (right @ (preconditioner * right)).item()
    for _ in range(_MOST_GRADIENT_STEPS):
        if not size > goal:
            break
        product = multiply(direction)
        curvature = (direction @ product).item()
        if not curvature > 0:
            break
        solution.add_(direction, alpha=size / curvature)
        residual.sub_(product, alpha=size / curvature)
        scaled = preconditioner * residual
        size, before = (residual @ scaled).item(), size
        direction = scaled.add_(direction, alpha=size / before)
    return solution
