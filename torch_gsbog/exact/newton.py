"""Damped Newton steps on all multipliers at once."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torch_gsbog.bridge.scalings import Continuation, flatter_shares, spread
from torch_gsbog.exact.dual import Dual, Multipliers
from torch_gsbog.exact.model import Model
from torch_gsbog.ops.chain import Chain

# With this few targets, a sweep with lanes after every step costs less than it saves.
_FEW_TARGETS = 16
_STEEP = 100.0
_STAGE_TOLERANCE = 1e-2
# Iterations without a tenth off the error before giving up, and before asking if it can be done.
_PATIENCE, _SUSPICION = 60, 6

Refute = Callable[[Multipliers, Multipliers], None]
"""Raises if the way from one point to another shows that the dual has no maximum."""


class Ascent(NamedTuple):
    point: Multipliers
    error: float
    chain: Chain


def maximise(dual: Dual, start: Multipliers, tol: float, refute: Refute, warm: bool) -> Ascent:
    """The best multipliers found. Unless `start` is warm, steep problems are flattened first."""
    continuation, point, before = Continuation(start.scaling), start, 1.0
    for share in [*([] if warm else flatter_shares(_steepness(dual), _STEEP)), 1.0]:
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


def _ascend(dual: Dual, point: Multipliers, tol: float, refute: Refute) -> Ascent:
    rescales = 0 < len(dual.ends.targets) <= _FEW_TARGETS
    reach = max(100.0, _steepness(dual))

    def evaluate(point: Multipliers) -> tuple[Multipliers, Tensor, float]:
        point = dual.rescaled(point, tol / 10) if rescales else point
        table = dual.table(point)
        return point, table, dual.value(point, table)

    point, table, value = evaluate(point)
    best, anchor, record, idle = None, point, math.inf, 0
    radius, error, arcs = 1.0, 1.0, 0
    while True:
        leak = 0.1 * min(1.0, max(error, tol))
        model = Model(dual, point, dual.trace(point, table, leak, arcs))
        error, arcs = model.error, len(model.chain.slot)
        if best is None or error < best.error:
            best = Ascent(point, error, model.chain)
        record, idle = (error, 0) if error < 0.9 * record else (record, idle + 1)
        if error <= tol or idle > _PATIENCE or dual.progress.exhausted or not math.isfinite(value):
            return best
        if idle % _SUSPICION == 0:
            if idle:
                refute(anchor, point)
            anchor = point
        dual.progress.iterated(error)

        step = model.step(radius, accuracy=0.1)
        slope, length = (model.gradient @ step).item(), 1.0
        # Close to the top, what a step gains is lost in the rounding of the value.
        noise = 1e-14 * (1 + abs(value) + table[0, dual.ends.sources].abs().max().item())
        noise += leak * 1e-3 * min(error, 1.0)
        for _ in range(8 if slope > 0 else 0):
            trial = evaluate(model.moved(length * step))
            gain = trial[2] - value
            if gain > 0.05 * length * slope - noise:
                point, table, value = trial
                break
            top = 0.5 * length * slope / (length * slope - gain)
            length *= min(0.5, top) if top > 0.1 else 0.1
        else:
            length, gain = 0.1, 0.0
        if length < 1:
            radius = max(min(radius, 4 * step.abs().max().item()) * max(length, 0.25), 1e-3)
        elif gain > 0.4 * slope - noise:
            radius = min(2 * radius, reach)
