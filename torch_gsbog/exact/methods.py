"""Picks the method that suits a problem, and runs it."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.bridge.ends import Ends
from torch_gsbog.bridge.scalings import Fit, fit_scaling
from torch_gsbog.exact import newton
from torch_gsbog.exact.dual import Dual, Multipliers
from torch_gsbog.exact.equilibrium import find_equilibrium
from torch_gsbog.exact.infeasibility import refute
from torch_gsbog.exact.progress import Progress
from torch_gsbog.exact.sinkhorn import accelerated_sinkhorn
from torch_gsbog.memory import require_memory
from torch_gsbog.ops.checkpoints import swept_policy, table_fits
from torch_gsbog.ops.policy import WindowedPolicy
from torch_gsbog.ops.sweep import Span
from torch_gsbog.ops.walk import Walk
from torch_gsbog.problem import Problem

# This many columns cost about as much as a dozen of Sinkhorn's iterations.
_FEW_COLUMNS = 64
# With more than this, columns are sure but slow, so Newton's method on the graph is tried first.
_MANY_COLUMNS, _TRIAL_ITERATIONS = 1024, 150
# Beyond these, the problem between sources and targets is too large to write out.
_MOST_COLUMNS, _MOST_PAIRS = 4096, 2**25


class _Solution(NamedTuple):
    walk: Walk
    scaling: Tensor
    error: float


def optimal_policy(problem: Problem, progress: Progress) -> tuple[WindowedPolicy, Fit]:
    """The best policy found, with its scaling and its error."""
    ends = Ends.of(problem)
    charged = problem.terms.depends_on_density or problem.flow_limit is not None
    walk, scaling, error = (_solve_charged if charged else _solve_fixed)(problem, ends, progress)
    # The policy is to hold wherever a target is in reach, not only where the source gets to.
    span = Span.whole(walk)._replace(latest=ends.span.latest)
    return swept_policy(walk, span, ends.terminal(scaling), progress.swept), Fit(scaling, error)


def _solve_fixed(problem: Problem, ends: Ends, progress: Progress) -> _Solution:
    """Costs that are known beforehand leave only the scaling to find."""
    walk, tol = problem.walk, progress.tol
    if ends.free:
        return _Solution(walk, ends.demand, 0.0)
    has_columns = ends.columns <= _MOST_COLUMNS and ends.pairs <= _MOST_PAIRS
    fit = Fit(torch.zeros_like(ends.demand), math.inf)

    def unsolved() -> bool:
        return fit.error > tol and not progress.exhausted

    if ends.columns > _FEW_COLUMNS or not has_columns:
        patience = 25 if has_columns or table_fits(walk) else 300
        fit = accelerated_sinkhorn(ends, walk, progress, patience)
    if unsolved() and table_fits(walk) and (ends.columns > _MANY_COLUMNS or not has_columns):
        dual, start = Dual(ends, walk, None, None, progress), Multipliers.uncharged(fit.scaling)
        with progress.limited(_TRIAL_ITERATIONS if has_columns else progress.left):
            ascent = _maximise(problem, dual, start, tol, False)
        fit = _better(Fit(ascent.point.scaling, ascent.error), fit)
    if unsolved() and has_columns:
        small = ends.log_kernel(walk, progress.swept), ends.supply, ends.demand
        fit = _better(fit_scaling(*small, tol, None, progress.left, progress.iterated), fit)
    if fit.error > tol and table_fits(walk):
        start, end = Multipliers.uncharged(0 * fit.scaling), Multipliers.uncharged(fit.scaling)
        refute(problem, Dual(ends, walk, None, None, progress), start, end)
    return _Solution(walk, *fit)


def _better(new: Fit, old: Fit) -> Fit:
    return old if old.error < new.error else new


def _solve_charged(problem: Problem, ends: Ends, progress: Progress) -> _Solution:
    """Congestion, capacities and the user's functions add a price or a toll to find."""
    walk, terms, limit = problem.walk, problem.terms, problem.flow_limit
    require_memory(
        f"Exact prices for {walk.num_nodes} nodes at {walk.steps} steps",
        8 * walk.steps * (6 * walk.num_nodes + (0 if limit is None else 2 * walk.num_slots)),
        "Use fewer steps, or learn the bridge with GSBoG.",
    )
    stiffness = None
    if terms.congestion > 0:
        stiffness = terms.congestion * problem.dt * terms.crowdable.double()[None]
    if limit is not None:
        # An edge without capacity is closed in the walk already.
        limit = limit.where(limit > 0, torch.inf)
        limit = torch.nn.functional.pad(limit, (0, walk.num_nodes), value=torch.inf)[walk.move]
    dual = Dual(ends, walk, stiffness, limit, progress)
    start = Multipliers.uncharged(torch.zeros_like(ends.demand))
    if terms.functions:
        dual, ascent = find_equilibrium(problem, dual, start, partial(_maximise, problem))
    else:
        ascent = _maximise(problem, dual, start, progress.tol, False)
    return _Solution(dual.walk_at(ascent.point), ascent.point.scaling, ascent.error)


def _maximise(
    problem: Problem, dual: Dual, start: Multipliers, tol: float, warm: bool
) -> newton.Ascent:
    ascent = newton.maximise(dual, start, tol, partial(refute, problem, dual), warm)
    if ascent.error > tol:
        refute(problem, dual, start, ascent.point)
    return ascent
