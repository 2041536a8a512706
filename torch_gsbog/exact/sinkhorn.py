"""Sinkhorn's iteration on whole sweeps, with Anderson's acceleration, for many terminals."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_gsbog.duality.ends import Ends
from torch_gsbog.duality.scalings import Fit
from torch_gsbog.exact.anderson import Anderson
from torch_gsbog.exact.progress import Progress
from torch_gsbog.ops.sweep import sweep_table
from torch_gsbog.ops.walk import Walk

_MEMORY = 20


def accelerated_sinkhorn(
    ends: Ends, walk: Walk, progress: Progress, tol: float, patience: int, guess: Tensor | None
) -> Fit:
    """`iterate`, on the sweeps of a walk."""
    backwards, back_span = walk.reverse(), ends.span.reverse(walk.steps)
    final_cost = walk.node_cost_at(walk.steps)[ends.targets]

    def log_weights(scaling: Tensor) -> Tensor:
        table = sweep_table(walk, ends.span, ends.terminal(scaling), walk.steps, progress.swept)
        return ends.log_weights(walk, table)

    def log_arrivals(scaling: Tensor, log_weights: Tensor) -> Tensor:
        initial = torch.full_like(ends.source, -torch.inf)
        initial[ends.sources] = ends.supply.log() - log_weights
        table = sweep_table(backwards, back_span, initial, walk.steps, progress.swept)
        return table[0, ends.targets] - final_cost + scaling

    return iterate(ends, log_weights, log_arrivals, progress, tol, patience, guess)


def iterate(
    ends: Ends,
    sweep_back: Callable[[Tensor], Tensor],
    log_arrivals: Callable[[Tensor, Tensor], Tensor],
    progress: Progress,
    tol: float,
    patience: int,
    guess: Tensor | None,
) -> Fit:
    """Iterate until `tol`, or until `patience` iterations have not cut the error tenfold."""

    def weigh(scaling: Tensor) -> tuple[Tensor, float]:
        log_weights = sweep_back(scaling)
        return log_weights, ends.dual_value(scaling, log_weights)

    scaling = ends.demand.log() if guess is None else guess
    log_weights, value = weigh(scaling)
    best, history, errors = Fit(scaling, math.inf), Anderson(_MEMORY), []
    while not progress.exhausted:
        log_arrived = log_arrivals(scaling, log_weights)
        error = 0.5 * (log_arrived.exp() - ends.demand).abs().sum().item()
        progress.iterated(error)
        best = Fit(scaling, error) if error < best.error else best
        errors.append(best.error)
        stalled = len(errors) > patience and errors[-1] > 0.1 * errors[-patience - 1]
        step = ends.demand.log() - log_arrived
        if error <= tol or stalled or not bool(step.isfinite().all()):
            break
        plain, before = scaling + step, value
        scaling = history.extrapolate(plain, step * ends.demand.sqrt())
        log_weights, value = weigh(scaling)
        # The plain step never lowers the dual, so it is the one to fall back on.
        if not value >= before - 1e-13 * (1 + abs(before)):
            history.forget()
            scaling = plain
            log_weights, value = weigh(scaling)
    return best
