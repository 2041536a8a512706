"""Damped Newton steps on all multipliers at once."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torch_gsbog.bridge.scalings import Continuation, flatter_shares, spread
from torch_gsbog.exact.dual import Dual, Multipliers
from torch_gsbog.exact.model import Model
from torch_gsbog.ops.chain import Chain

# With this few targets, a sweep with columns after every step costs less than it saves.
_FEW_TARGETS = 16
_STEEP = 100.0
_STAGE_TOLERANCE = 1e-2
# The most mass that a chain may overlook, as a share of the error; and how exact a step must be.
_LEAK, _STEP_ACCURACY = 0.3, 0.15
_BACKTRACKS = 8
# Iterations without a tenth off the error before giving up, and before asking if it can be done.
_PATIENCE, _SUSPICION = 60, 6

Refute = Callable[[Multipliers, Multipliers], None]
"""Raises if the way from one point to another shows that the dual has no maximum."""


class Ascent(NamedTuple):
    point: Multipliers
    error: float
    chain: Chain


class _Trial(NamedTuple):
    point: Multipliers
    table: Tensor
    value: float
    scaling_curvature: Tensor | None


def maximise(dual: Dual, start: Multipliers, tol: float, refute: Refute, warm: bool) -> Ascent:
    """The best multipliers found. Unless `start` is warm, steep problems are flattened first."""
    shares = [*([] if warm else flatter_shares(_steepness(dual), _STEEP)), 1.0]
    continuation, point, before = Continuation(shares[0] * start.scaling), start, 1.0
    for share in shares:
        prices, tolls = point.prices.scaled(share / before), point.tolls.scaled(share / before)
        point = Multipliers(continuation.guess(share), prices, tolls)
        if share < 1:
            point = _ascend(dual.flattened(share), point, _STAGE_TOLERANCE, refute).point
            continuation.add(share, point.scaling)
        before = share
    return _ascend(dual, point, tol, refute)


def _steepness(dual: Dual) -> float:
    """About how large the charges may have to grow."""
    walk = dual.uncharged
    crowding = 0.0 if dual.stiffness is None else 0.1 * dual.stiffness.median().item()
    return max(spread(walk.log_weight), 4 * spread(-walk.node_cost), crowding)


def _ascend(dual: Dual, start: Multipliers, tol: float, refute: Refute) -> Ascent:
    here, anchor, best = _evaluate(dual, start, tol), start, None
    radius, reach = 1.0, max(100.0, _steepness(dual))
    error, record, idle, arcs = 1.0, math.inf, 0, 0
    while True:
        leak = _LEAK * min(1.0, max(error, tol))
        model = Model(dual, here.point, dual.trace(here.point, here.table, leak, arcs))
        error, arcs = model.error, len(model.chain.slot)
        if best is None or error < best.error:
            best = Ascent(here.point, error, model.chain)
        record, idle = (error, 0) if error < 0.9 * record else (record, idle + 1)
        hopeless = idle > _PATIENCE or not math.isfinite(here.value)
        if error <= tol or hopeless or dual.progress.exhausted:
            return best
        if idle % _SUSPICION == 0:
            if idle:
                refute(anchor, here.point)
            anchor = here.point
        dual.progress.iterated(error)

        step = model.step(radius, _STEP_ACCURACY, here.scaling_curvature)
        # Close to the top, what a step gains is lost in the leak and the rounding of the value.
        size = 1 + abs(here.value) + here.table[0, dual.ends.sources].abs().max().item()
        noise = 1e-14 * size + 1e-3 * leak * min(error, 1.0)
        here, factor = _search(dual, here, model, step, noise, tol)
        if factor < 1:
            radius = min(radius, 4 * step.abs().max().item())
        radius = min(max(factor * radius, 1e-3), reach)


def _search(
    dual: Dual, here: _Trial, model: Model, step: Tensor, noise: float, tol: float
) -> tuple[_Trial, float]:
    """As much of the step as pays, and the factor on the radius that this suggests."""
    slope, length = (model.gradient @ step).item(), 1.0
    for _ in range(_BACKTRACKS if slope > 0 else 0):
        trial = _evaluate(dual, model.moved(length * step), tol)
        gain, hoped = trial.value - here.value, length * slope
        if gain > 0.05 * hoped - noise:
            # On a quadratic, a whole step gains half of what its slope promises.
            return trial, 2.0 if length == 1 and gain > 0.4 * hoped - noise else max(length, 0.25)
        top = 0.5 * hoped / (hoped - gain)
        length *= min(0.5, top) if top > 0.1 else 0.1
    return here, 0.25


def _evaluate(dual: Dual, point: Multipliers, tol: float) -> _Trial:
    curvature = None
    if 0 < len(dual.ends.targets) <= _FEW_TARGETS:
        point, curvature = dual.rescaled(point, tol / 10)
    table = dual.table(point)
    return _Trial(point, table, dual.value(point, table), curvature)
