"""Picks the method that suits a problem, and runs it."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.bridge.push import CommodityPolicies
from torch_gsbog.duality.continuous import Reference
from torch_gsbog.duality.ends import Ends
from torch_gsbog.duality.scalings import Fit, fit_scaling
from torch_gsbog.exact import newton
from torch_gsbog.exact.batch import fit_each_graph
from torch_gsbog.exact.continuous.methods import optimal_policies
from torch_gsbog.exact.dual import FEW_TARGETS, Dual, Point
from torch_gsbog.exact.equilibrium import find_equilibrium
from torch_gsbog.exact.infeasibility import refute
from torch_gsbog.exact.one_step import fit_sparse_step, is_sparse_step
from torch_gsbog.exact.progress import Progress
from torch_gsbog.exact.sinkhorn import accelerated_sinkhorn
from torch_gsbog.memory import require_memory
from torch_gsbog.ops.checkpoints import swept_policy, table_fits
from torch_gsbog.ops.policy import Policy, WindowedPolicy
from torch_gsbog.ops.potential import TablePotential
from torch_gsbog.ops.small_graphs import Totals, solve_small_graphs
from torch_gsbog.ops.sweep import Span
from torch_gsbog.ops.walk import Walk
from torch_gsbog.problem import Problem

# This many columns cost about as much as a dozen of Sinkhorn's iterations.
_FEW_COLUMNS = 64
# With more than this, columns are sure but slow, so Newton's method on the graph is tried first.
_MANY_COLUMNS, _TRIAL_ITERATIONS = 1024, 150
# Beyond these, the problem between sources and targets is too large to write out.
_MOST_COLUMNS, _MOST_PAIRS = 4096, 2**25


class Solution(NamedTuple):
    policy: WindowedPolicy
    commodities: list[Ends]
    point: Point
    error: float
    # If they came with it.
    totals: Totals | None = None
    log_kernels: Sequence[Tensor] = ()  # of each commodity


def optimal_policy(problem: Problem, progress: Progress, start: Point | None = None) -> Solution:
    """The best policy found, from `start` if there is one."""
    commodities, walk = Ends.each(problem), problem.walk
    log_kernels: list[Tensor] = []
    if problem.continuous:
        each, point, error = optimal_policies(
            problem, Reference(problem), commodities, progress, start
        )
        together = CommodityPolicies([*each]) if problem.source.dim() == 2 else each[0]
        return Solution(together, commodities, point, error)
    if problem.terms.convex or problem.terms.functions:
        walk, point, error = _solve_charged(problem, commodities, progress, start)
    elif solution := _solve_small_graphs(problem, commodities, progress):
        return solution
    else:
        guesses: list[Tensor] | list[None] = start.scalings if start else [None] * len(commodities)
        fits = []
        for ends, guess in zip(commodities, guesses, strict=True):
            progress.iterations = 0
            fits.append(_solve_fixed(problem, ends, progress, guess, log_kernels))
        point, error = Point([fit.scaling for fit in fits], []), max(fit.error for fit in fits)
    policies = []
    for ends, scaling in zip(commodities, point.scalings, strict=True):
        # The policy is to hold wherever a target is in reach, not only where the source gets to.
        span, terminal = Span.whole(walk)._replace(latest=ends.span.latest), ends.terminal(scaling)
        policies.append(swept_policy(walk, span, terminal, progress.swept, len(commodities)))
    policy = CommodityPolicies(policies) if problem.source.dim() == 2 else policies[0]
    known = log_kernels if len(log_kernels) == len(commodities) else ()
    return Solution(policy, commodities, point, error, log_kernels=known)


def _solve_small_graphs(
    problem: Problem, commodities: list[Ends], progress: Progress
) -> Solution | None:
    walk, batch, target = problem.walk, problem.batch, problem.target
    if batch is None or target is None or not table_fits(walk):
        return None
    found = solve_small_graphs(walk, batch, problem.source, target, progress.tol, progress.left)
    if found is None:
        return None
    table, totals, error = found
    point = Point([table[-1, commodities[0].targets]], [])
    return Solution(Policy(walk, TablePotential(table)), commodities, point, error, totals)


def _solve_fixed(
    problem: Problem,
    ends: Ends,
    progress: Progress,
    guess: Tensor | None,
    log_kernels: list[Tensor],
) -> Fit:
    """Costs that are known beforehand leave only the scaling to find. A small kernel is kept."""
    walk, tol = problem.walk, progress.tol / max(ends.share, 1)
    if len(ends.targets) <= 1:
        return Fit(torch.zeros_like(ends.demand), 0.0)
    if problem.batch is not None:
        each = fit_each_graph(walk, problem.batch, ends, progress, guess)
        if each is not None and each.error <= progress.tol:
            return each
    has_columns = ends.columns <= _MOST_COLUMNS and ends.pairs <= _MOST_PAIRS
    fit = Fit(torch.zeros_like(ends.demand), math.inf)

    def unsolved() -> bool:
        return fit.error > tol and not progress.exhausted

    if is_sparse_step(walk, ends):
        fit = fit_sparse_step(walk, ends, progress, tol, guess)
        if ends.columns > _FEW_COLUMNS and math.isfinite(fit.error):  # the rest only take longer
            return fit._replace(error=fit.error * max(ends.share, 1))
    elif ends.columns > _FEW_COLUMNS or not has_columns:
        patience = 25 if has_columns or table_fits(walk) else 300
        fit = accelerated_sinkhorn(ends, walk, progress, tol, patience, guess)
    dual = Dual([ends], walk, [], progress)
    if unsolved() and table_fits(walk) and (ends.columns > _MANY_COLUMNS or not has_columns):
        with progress.limited(_TRIAL_ITERATIONS if has_columns else progress.left):
            ascent = _maximise(problem, dual, Point([fit.scaling], []), tol * ends.share, False)
        fit = _better(Fit(ascent.point.scalings[0], ascent.error / ends.share), fit)
    if unsolved() and has_columns:
        small = ends.log_kernel(walk, progress.swept), ends.supply, ends.demand
        if len(ends.targets) <= FEW_TARGETS:
            log_kernels.append(small[0])
        fit = _better(fit_scaling(*small, tol, guess, progress.left, progress.iterated), fit)
    if fit.error > tol and table_fits(walk):
        refute(problem, dual, dual.origin(), Point([fit.scaling], []))
    return fit._replace(error=fit.error * max(ends.share, 1))


def _better(new: Fit, old: Fit) -> Fit:
    return old if old.error < new.error else new


def _solve_charged(
    problem: Problem, commodities: list[Ends], progress: Progress, start: Point | None
) -> tuple[Walk, Point, float]:
    """Convex costs and the user's functions add multipliers to find."""
    walk, terms = problem.walk, problem.terms
    by_step = any(term.on == "edge" for term in terms.convex)
    require_memory(
        f"Exact prices for {walk.num_nodes} nodes at {walk.steps} steps",
        8
        * walk.steps
        * ((6 if terms.functions else 3) * walk.num_nodes + 2 * by_step * walk.num_slots),
        "Use fewer steps, or learn the bridge with GSBoG.",
    )
    dual = Dual(commodities, walk, terms.convex, progress)
    if terms.functions:
        maximise = partial(_maximise, problem)
        dual, ascent = find_equilibrium(problem, dual, start or dual.origin(), maximise)
    else:
        ascent = _maximise(problem, dual, start or dual.origin(), progress.tol, start is not None)
    own = ascent.point._replace(multipliers=ascent.point.multipliers[: len(terms.convex)])
    return dual.walk_at(ascent.point), own, ascent.error


def _maximise(problem: Problem, dual: Dual, start: Point, tol: float, warm: bool) -> newton.Ascent:
    ascent = newton.maximise(dual, start, tol, partial(refute, problem), warm)
    if ascent.error > tol:
        refute(problem, dual, start, ascent.point)
    return ascent
