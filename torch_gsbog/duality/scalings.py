"""The small problem between sources and targets, solved by damped Newton steps.

Sinkhorn's iteration alone crawls where a supply equals a nearby demand, or costs are steep.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.ops.scaling import quick_scalings

# Log weights that differ by more than this are approached through flatter problems.
_STEEP = 300.0
# A difference beyond this is a closure in all but name.
_CLOSED = 1e12
_STEEPENING = 4.0
_STAGE_TOLERANCE = 1e-3
# Beyond this many, LAPACK's factorisation is faster than the native kernel's.
_QUICK_COLUMNS = 128


class Fit(NamedTuple):
    scaling: Tensor
    error: float


def fit_scaling(
    log_kernel: Tensor,
    supply: Tensor,
    demand: Tensor,
    tol: float,
    start: Tensor | None = None,
    iterations: int = 500,
    on_error: Callable[[float], None] = lambda error: None,
) -> Fit:
    """The scaling g with supply @ softmax(log_kernel + g) = demand, and the TV that it leaves.

    Every row and column must have a finite entry. Steps go on below `tol` while they pay.
    """
    if len(supply) < len(demand):
        if start is not None:
            start = supply.log() - (log_kernel + start).logsumexp(1)
        rows, error = fit_scaling(log_kernel.T, demand, supply, tol, start, iterations, on_error)
        return Fit(demand.log() - (log_kernel + rows[:, None]).logsumexp(0), error)

    if len(demand) <= _QUICK_COLUMNS:
        guess = demand.log() if start is None else start
        small = log_kernel[None], supply[None], demand[None], guess[None]
        (scaling,), (left,) = quick_scalings(*small, tol, min(tol, 1e-14), iterations)
        if left <= tol:
            return Fit(scaling - demand @ scaling, left.item())

    log_kernel = log_kernel - log_kernel.amax(1, keepdim=True)
    steepness = spread(log_kernel)

    def ascend(share: float, scaling: Tensor, goal: float, most: int = iterations) -> Fit:
        reach = max(100.0, share * steepness)
        return _ascend(share * log_kernel, supply, demand, scaling, goal, reach, most, on_error)

    if start is not None and (fit := ascend(1.0, start, tol, min(iterations, 30))).error <= tol:
        return fit
    continuation = Continuation(torch.zeros_like(demand))
    for share in flatter_shares(steepness, _STEEP):
        continuation.add(share, ascend(share, continuation.guess(share), _STAGE_TOLERANCE).scaling)
    return ascend(1.0, continuation.guess(1.0), tol)


def scaling_curvature(choice: Tensor, supply: Tensor) -> Tensor:
    """How the arrivals change with the scaling, given each source's law over the targets."""
    curvature = -((choice.T * supply) @ choice).fill_diagonal_(0)
    # A sum of the other entries, unlike p − p², loses nothing when a choice is almost certain.
    curvature.diagonal().copy_(1e-300 - curvature.sum(1) * (1 + 1e-14))
    return curvature


def spread(values: Tensor) -> float:
    """How far the log weights that matter lie below the largest."""
    if not values.numel():
        return 0.0
    gaps = values.max() - values
    return gaps.where(gaps < _CLOSED, 0.0).max().item()


def flatter_shares(steepness: float, steep: float) -> list[float]:
    """Rising factors below 1 on the log weights, if they are too steep to start with."""
    stages = math.ceil(math.log(steepness / 10, _STEEPENING)) if steepness > steep else 0
    return [_STEEPENING**-stage for stage in range(stages, 0, -1)]


class Continuation:
    """Guesses a scaling from those of flatter problems: it ends up linear in the steepness."""

    def __init__(self, start: Tensor) -> None:
        self._start = start
        self._known: list[tuple[float, Tensor]] = []

    def add(self, share: float, scaling: Tensor) -> None:
        self._known = [*self._known[-1:], (share, scaling)]

    def guess(self, share: float) -> Tensor:
        if len(self._known) < 2:
            return self._known[0][1] if self._known else self._start
        (first, before), (second, after) = self._known
        return after + (after - before) * ((share - second) / (second - first))


def _ascend(
    log_kernel: Tensor,
    supply: Tensor,
    demand: Tensor,
    scaling: Tensor,
    tol: float,
    reach: float,
    iterations: int,
    on_error: Callable[[float], None],
) -> Fit:
    log_supply, log_demand = supply.log()[:, None], demand.log()
    log_choice = (log_kernel + scaling).log_softmax(1)
    best, radius, idle = Fit(scaling, math.inf), 4.0, 0
    for _ in range(iterations):
        # Sinkhorn's step brings every target within the range of Newton's.
        step = log_demand - (log_choice + log_supply).logsumexp(0)
        scaling, log_choice = scaling + step, (log_choice + step).log_softmax(1)
        choice = log_choice.exp()
        shortfall = demand - supply @ choice
        error = 0.5 * shortfall.abs().sum().item()
        on_error(error)
        if best.error <= tol and not error < 0.1 * best.error:
            break
        idle = 0 if error < 0.99 * best.error else idle + 1
        if error < best.error:
            best = Fit(scaling - demand @ scaling, error)
        if error <= min(tol, 1e-14) or idle > 40 or not math.isfinite(error):
            break

        curvature = scaling_curvature(choice, supply)
        # With this over the radius on the diagonal, no scaling moves much further than the radius.
        damping = shortfall.abs() + 0.01 * error * demand
        for _ in range(8):
            factor = torch.linalg.cholesky_ex(curvature + (damping / radius).diag()).L
            step = torch.cholesky_solve(shortfall[:, None], factor)[:, 0]
            log_total = (log_choice + step).logsumexp(1)
            gain, hoped = (demand @ step - supply @ log_total).item(), (shortfall @ step).item()
            if gain > 0.1 * hoped - 1e-14:
                scaling, log_choice = scaling + step, log_choice + step - log_total[:, None]
                radius = min(4 * radius, reach) if gain > 0.4 * hoped else radius
                break
            radius = max(min(radius, step.abs().max().item()) / 4, 0.1)
    return best
