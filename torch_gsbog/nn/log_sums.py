"""The log of the weight of all routes between pairs of nodes, differentiable in the cost."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import torch
from torch import Tensor

from torch_gsbog.ops import native
from torch_gsbog.ops.routes import (
    COLUMNS,
    Pairs,
    Pattern,
    Sums,
    eliminate_routes,
    elimination_pattern,
    sweep_routes,
)

# Routes of more than `steps` hops may be counted if they are proven to weigh less than this share.
NEGLIGIBLE = 1e-6
# A sweep is worth avoiding once it passes over the edges so many times, and so many edges in all.
_MANY_PASSES, _MANY_EDGES = 1000, 2e7
_ROOM_PER_EDGE = 16
_BISECTIONS = 6

# Which pairs, and how their sums and the flow of their masses are found.
Part = tuple[Tensor, Callable[..., Sums]]


def log_sums(pairs: Pairs, cost: Tensor, steps: int) -> Tensor:
    """log Σ exp(−cost) over each pair's routes of at most `steps` hops, [P]."""
    return _LogSums.apply(cost, pairs, steps)


class _LogSums(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, cost: Tensor, pairs: Pairs, steps: int) -> Tensor:
        ctx.save_for_backward(cost)
        log_sum = cost.new_empty(len(pairs.pair))
        swept = torch.ones_like(log_sum, dtype=torch.bool)
        ctx.parts = []
        passes = steps * math.ceil(len(pairs.destination) / COLUMNS)
        if (
            passes >= _MANY_PASSES
            and passes * len(cost) >= _MANY_EDGES
            and (pattern := _pattern(pairs))
            and (unlimited := _unlimited(pairs, cost, steps, pattern)) is not None
        ):
            log_sum, swept = unlimited, unlimited.isnan()
            ctx.parts.append(
                (~swept, partial(eliminate_routes, pairs.only(~swept), pattern=pattern))
            )
        if bool(swept.any()):
            sweep = partial(sweep_routes, pairs.only(swept), steps=steps)
            log_sum[swept] = sweep(cost).log_sum
            ctx.parts.append((swept, sweep))
        return log_sum

    @staticmethod
    def backward(ctx: Any, mass: Tensor) -> tuple[Tensor, None, None]:
        return -_Flow.apply(*ctx.saved_tensors, mass, ctx.parts), None, None


class _Flow(torch.autograd.Function):
    """`once_differentiable` would let some second derivatives come out as 0."""

    @staticmethod
    def forward(ctx: Any, cost: Tensor, mass: Tensor, parts: list[Part]) -> Tensor:
        flows = (method(cost, mass=mass[chosen]).flow for chosen, method in parts)
        with native.threads_to_kernels(len(cost)):
            return sum(flows, torch.zeros_like(cost))

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> NoReturn:
        raise RuntimeError(
            "route_log_prob has no second derivative. Take differences of its gradient instead."
        )


def _unlimited(pairs: Pairs, cost: Tensor, steps: int, pattern: Pattern) -> Tensor | None:
    """The log sums over routes of any length, and NaN where the limit on hops may matter.

    By Chernoff's bound, P(hops > steps) ≤ E exp(tilt · (hops − steps − 1)). That mean is a ratio of
    two sums. The bound is best just short of the tilt at which they diverge, which is bisected for
    as long as some pair is unproven.
    """
    low = -math.log(NEGLIGIBLE) / (steps + 1)
    high, log_sum = 5 * low, eliminate_routes(pairs, cost, pattern).log_sum
    if log_sum[0] == math.inf:
        return None
    unproven = torch.ones_like(log_sum, dtype=torch.bool)
    for _ in range(_BISECTIONS):
        tilt = (low + high) / 2
        tilted = eliminate_routes(pairs.only(unproven), cost - tilt, pattern).log_sum
        low, high = (low, tilt) if tilted[0] == math.inf else (tilt, high)
        log_share = tilted - log_sum[unproven] - tilt * (steps + 1)
        unproven[unproven.clone()] = ~(log_share < math.log(NEGLIGIBLE))
        if not bool(unproven.any()):
            break
    return None if bool(unproven.all()) else log_sum.masked_fill(unproven, torch.nan)


class _LastPattern:
    """Training asks for the same graph's pattern at every step, so the last one is kept."""

    def __init__(self) -> None:
        self._kept: tuple[Tensor, Tensor, Pattern] | None = None

    def __call__(self, pairs: Pairs) -> Pattern | None:
        kept, usable = self._kept, native.available("route_elimination", pairs.ptr.device)
        if usable and kept and kept[0].equal(pairs.ptr) and kept[1].equal(pairs.head):
            return kept[2]
        if pattern := elimination_pattern(pairs, _ROOM_PER_EDGE * len(pairs.head)):
            self._kept = pairs.ptr, pairs.head, pattern
        return pattern


_pattern = _LastPattern()
