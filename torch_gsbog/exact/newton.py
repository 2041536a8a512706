"""Damped Newton steps on all multipliers at once."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.duality.scalings import Continuation, flatter_shares, spread
from torch_gsbog.exact.dual import Dual, Point, Trial
from torch_gsbog.exact.model import Model

_STEEP = 100.0
_STAGE_TOLERANCE = 1e-2
# The most mass that a chain may overlook, as a share of the error; and how exact a step must be.
_LEAK, _STEP_ACCURACY = 0.3, 0.15
_LAST_ACCURACY, _WARM_ERROR = 0.005, 0.003
_BACKTRACKS = 8
# Iterations without a tenth off the error before giving up, and before asking if it can be done.
_PATIENCE, _SUSPICION = 60, 6

Refute = Callable[[Dual, Point, Point], None]
"""Raises if the way from one point to another shows that the dual has no maximum."""


class Ascent(NamedTuple):
    point: Point
    error: float
    cell: Tensor  # where the mass is
    mass: Tensor


def maximise(dual: Dual, start: Point, tol: float, refute: Refute, warm: bool) -> Ascent:
    """The best multipliers found. Unless `start` is warm, steep problems are flattened first."""
    shares = [*([] if warm else flatter_shares(_steepness(dual), _STEEP)), 1.0]
    sizes = [len(scaling) for scaling in start.scalings]
    continuation, point = Continuation(shares[0] * torch.cat(start.scalings)), start
    for share in shares:
        point = point._replace(scalings=list(continuation.guess(share).split(sizes)))
        if share < 1:
            point = _ascend(dual.flattened(share), point, _STAGE_TOLERANCE, refute).point
            continuation.add(share, torch.cat(point.scalings))
    return _ascend(dual, point, tol, refute, _WARM_ERROR if warm else 1.0)


def _steepness(dual: Dual) -> float:
    """About how large the charges may have to grow."""
    moves, nodes = dual.fixed_costs
    crowding = dual.share * max((term.steepness for term in dual.terms), default=0.0)
    return max(spread(-moves), 4 * spread(-nodes), crowding)


def _ascend(dual: Dual, start: Point, tol: float, refute: Refute, error: float = 1.0) -> Ascent:
    """`error` is a guess at that of the start."""
    here, anchor, best = dual.evaluate(start, tol / 10), start, None
    radius, reach = 1.0, max(100.0, _steepness(dual))
    record, idle = math.inf, 0
    while True:
        leak = _LEAK * min(1.0, max(error, tol))
        model = Model(dual, here, dual.trace(here, leak), dual.terms)
        error = model.error
        if best is None or error < best.error:
            best = Ascent(here.point, error, *model.occupation.chain[:2])
        record, idle = (error, 0) if error < 0.9 * record else (record, idle + 1)
        hopeless = idle > _PATIENCE or not math.isfinite(here.value)
        if error <= tol or hopeless or dual.progress.exhausted:
            return best
        if idle % _SUSPICION == 0:
            if idle:
                refute(dual, anchor, here.point)
            anchor = here.point
        dual.progress.iterated(error)

        # One more exact step is cheaper than two, if it can be the last.
        enough = min(0.7 * tol / error, _STEP_ACCURACY)
        step = model.step(radius, enough if enough > _LAST_ACCURACY else _STEP_ACCURACY)
        del model.occupation  # before the next sweep
        # Close to the top, what a step gains is lost in the leak and the rounding of the value.
        noise = 1e-14 * here.size + 1e-3 * leak * min(error, 1.0)
        here, factor = _search(dual, here, model, step, noise, tol)
        if factor < 1 and len(step):
            radius = min(radius, 4 * step.abs().max().item())
        radius = min(max(factor * radius, 1e-3), reach)
        del model, step


def _search(
    dual: Dual, here: Trial, model: Model, step: Tensor, noise: float, tol: float
) -> tuple[Trial, float]:
    """As much of the step as pays, and the factor on the radius that this suggests."""
    slope, length = (model.gradient @ step).item(), 1.0
    for _ in range(_BACKTRACKS if slope > 0 else 0):
        trial = dual.evaluate(model.moved(length * step), tol / 10)
        gain, hoped = trial.value - here.value, length * slope
        if gain > 0.05 * hoped - noise:
            # On a quadratic, a whole step gains half of what its slope promises.
            return trial, 2.0 if length == 1 and gain > 0.4 * hoped - noise else max(length, 0.25)
        top = 0.5 * hoped / (hoped - gain)
        length *= min(0.5, top) if top > 0.1 else 0.1
    return here, 0.25
