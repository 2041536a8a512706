"""The log of the weight of all routes between pairs of nodes, differentiable in the cost."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import torch
from torch import Tensor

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
_BISECTIONS = 5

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
            and (pattern := elimination_pattern(pairs, _ROOM_PER_EDGE * len(cost)))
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
        return sum(flows, torch.zeros_like(cost))

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> NoReturn:
        raise RuntimeError(
            "route_log_prob has no second derivative. Take differences of its gradient instead."
        )


def _unlimited(pairs: Pairs, cost: Tensor, steps: int, pattern: Pattern) -> Tensor | None:
    """The log sums over routes of any length, and NaN where the limit on hops may matter.

    By Chernoff's bound, P(hops > steps) ≤ E exp(tilt · (hops − steps − 1)). That mean is a ratio of
    two sums, and the bound is best just short of the tilt at which they diverge.
    """
    probe = pairs.only(torch.arange(len(pairs.pair)) == 0)
    least = -math.log(NEGLIGIBLE) / (steps + 1)
    low, high = least, 5 * least
    for _ in range(_BISECTIONS):
        tilt = (low + high) / 2
        diverges = eliminate_routes(probe, cost - tilt, pattern).log_sum.item() == math.inf
        low, high = (low, tilt) if diverges else (tilt, high)
    if low == least:
        return None
    tilt = low - 0.25 / steps
    log_sum, tilted = (eliminate_routes(pairs, cost - t, pattern).log_sum for t in (0, tilt))
    return log_sum.where(tilted - log_sum - tilt * (steps + 1) < math.log(NEGLIGIBLE), torch.nan)
