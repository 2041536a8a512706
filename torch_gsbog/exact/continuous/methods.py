"""Picks the method that suits a problem in continuous time, and runs it."""

from functools import partial

import torch
from torch import Tensor

from torch_gsbog.duality.continuous import (
    Balance,
    Reference,
    between,
    deep_enough,
    fit_to_columns,
    weigh,
)
from torch_gsbog.duality.ends import Ends
from torch_gsbog.exact import newton
from torch_gsbog.exact.continuous.dual import ContinuousDual
from torch_gsbog.exact.dual import Dual, Point
from torch_gsbog.exact.equilibrium import find_equilibrium
from torch_gsbog.exact.progress import Progress
from torch_gsbog.exact.sinkhorn import iterate
from torch_gsbog.ops.continuous.policy import ContinuousPolicy
from torch_gsbog.ops.continuous.propagator import Propagator, require_affordable
from torch_gsbog.ops.continuous.uniformisation import Uniformised
from torch_gsbog.problem import Problem

# Beyond the first, Sinkhorn's iteration is tried before columns; beyond the others, it must do.
_FEW_COLUMNS, _MOST_COLUMNS, _MOST_PAIRS = 256, 4096, 2**25
# Even an easy search for prices tries this many, with this many passes over the horizon in all.
_ROUNDS, _PASSES = 30, 150


def optimal_policies(
    problem: Problem,
    reference: Reference,
    commodities: list[Ends],
    progress: Progress,
    start: Point | None,
) -> tuple[list[ContinuousPolicy], Point, float]:
    """Each commodity's policy, the point of the dual, and the error."""
    terms = problem.terms
    if terms.convex or terms.functions:
        # Prices that change from step to step need a matrix for each.
        changing = terms.functions or any(
            term.on == "edge" or term.is_running for term in terms.convex
        )
        require_affordable(
            reference.generator(), _PASSES, _ROUNDS * (problem.steps if changing else 1)
        )
        dual = ContinuousDual(commodities, reference, terms.convex, progress)
        if terms.functions:
            linearised, ascent = find_equilibrium(problem, dual, start or dual.origin(), _maximise)
            assert isinstance(linearised, ContinuousDual)
            dual = linearised
        else:
            ascent = _maximise(dual, start or dual.origin(), progress.tol, start is not None)
        own = ascent.point._replace(multipliers=ascent.point.multipliers[: len(terms.convex)])
        return dual.policies(ascent.point), own, ascent.error
    chosen, scalings, error = reference.propagator(commodities), [], 0.0
    for k, ends in enumerate(commodities):
        progress.iterations = 0
        guess = start.scalings[k] if start else torch.zeros_like(ends.demand)
        chosen, found = deep_enough(chosen, ends, partial(_balance, ends, guess, progress))
        scalings.append(found.fit.scaling)
        error = max(error, found.fit.error)
    return reference.policies(chosen, commodities, scalings), Point(scalings, []), error


def _maximise(dual: Dual, start: Point, tol: float, warm: bool) -> newton.Ascent:
    # Mass takes no least time to travel, so `Problem` has already seen to routes and capacities.
    return newton.maximise(dual, start, tol, lambda *_: None, warm)


def _balance(ends: Ends, scaling: Tensor, progress: Progress, chosen: Propagator) -> Balance:
    """Costs that are known beforehand leave only the scaling to find."""
    has_columns = ends.columns <= _MOST_COLUMNS and ends.pairs <= _MOST_PAIRS
    if not has_columns or (ends.columns > _FEW_COLUMNS and isinstance(chosen, Uniformised)):

        def log_arrivals(scaling: Tensor, log_weights: Tensor) -> Tensor:
            initial = torch.full_like(ends.source, -torch.inf)
            initial[ends.sources] = ends.supply.log() - log_weights
            return between(chosen, initial[None], True)[0, ends.targets] + scaling

        def log_weights(scaling: Tensor) -> Tensor:
            return weigh(chosen, ends, scaling).log_weights

        guess = scaling if bool(scaling.any()) else None
        fit = iterate(
            ends,
            log_weights,
            log_arrivals,
            progress,
            progress.tol,
            25 if has_columns else 300,
            guess,
        )
        if fit.error <= progress.tol or not has_columns:
            return Balance(
                fit, log_weights(fit.scaling) - (0 if fit.error < torch.inf else torch.inf)
            )
    return fit_to_columns(chosen, ends, scaling, progress.tol)
