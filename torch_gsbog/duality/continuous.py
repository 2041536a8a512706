"""A problem in continuous time as the dual sees it: its chain, charged with multipliers."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.costs import UsageCost
from torch_gsbog.duality.ends import Ends
from torch_gsbog.duality.multipliers import Charges, penalty
from torch_gsbog.duality.scalings import Fit, fit_scaling
from torch_gsbog.errors import InfeasibleError
from torch_gsbog.ops.continuous.generator import Generator, Pattern, Tilt, indicators
from torch_gsbog.ops.continuous.policy import ContinuousPolicy, log_bound, sweep_both_ways
from torch_gsbog.ops.continuous.propagator import Propagator, deeper, propagator
from torch_gsbog.ops.continuous.squaring import Squared
from torch_gsbog.problem import Problem

# Columns are swept together until they hold this many numbers.
_CELLS_AT_ONCE = 2**22
# In passes of one row: what a column adds, and what all results of a bridge take.
_COLUMN, _RESULTS = 0.25, 5
# A bound finds the best scaling afresh with up to this many columns.
_FEW_COLUMNS = 512


class Reference:
    """A problem's rates, as jumps in a step, and the costs of its paths.

    Args:
        problem: Its fixed costs are the first `tilt`.
        parts: Into how many steps to cut each of the problem's.
    """

    @torch.no_grad()
    def __init__(self, problem: Problem, parts: int = 1) -> None:
        terms, dt, steps = problem.terms, problem.dt, problem.steps
        instant = [term for term in terms.convex if not term.is_running]
        edge, level, row = replace(terms, node=None, convex=instant).fixed(steps, dt)
        running = torch.zeros_like(level[:1]) if terms.node is None else dt * terms.node
        for term in terms.convex:
            if term.is_running and term.base is not None:
                running = running + term.base

        def cut(table: Tensor) -> Tensor:
            return table if 1 in (len(table), parts) else table.repeat_interleave(parts, dim=0)

        self.pattern = Pattern(problem.walk)
        self.rate = cut(dt / parts * torch.atleast_2d(problem.rate))
        rows = row.new_full((steps * parts + 1,), len(level))
        rows[::parts], level = row, torch.cat([level, torch.zeros_like(level[:1])])
        edge = torch.zeros_like(self.rate[:1]) if edge is None else cut(edge.detach())
        self.tilt = Tilt(edge, cut(running / parts), level, rows)

    def tilted(self, tilt: Tilt) -> "Reference":
        other = copy.copy(self)
        other.tilt = tilt
        return other

    def plus(
        self, edge: Tensor | float = 0.0, running: Tensor | float = 0.0, level: Tensor | None = None
    ) -> "Reference":
        """With more costs. Those of `level` are [steps + 1, N]."""
        own = self.tilt
        if level is not None:
            row = torch.arange(len(level), device=level.device)
            own = own._replace(level=own.level[own.level_row] + level, level_row=row)
        return self.tilted(own._replace(edge=own.edge + edge, running=own.running + running))

    def charging(self, terms: Sequence[UsageCost], multipliers: Sequence[Charges]) -> "Reference":
        charged, steps = self, len(self.tilt.level_row) - 1
        for term, own in zip(terms, multipliers, strict=True):
            if not len(own.keys):
                continue
            if term.on != "node":
                charged = charged.plus(edge=own.table(term))
            elif term.is_running:
                charged = charged.plus(running=own.table(term))
            else:
                around = 0, 0, term.times.start, steps + 1 - term.times.stop
                charged = charged.plus(level=torch.nn.functional.pad(own.table(term), around))
        return charged

    def generator(self) -> Generator:
        return Generator.of(self.pattern, self.rate, self.tilt)

    def propagator(self, commodities: Sequence[Ends]) -> Propagator:
        return propagator(
            self.generator(),
            sum(_RESULTS + _COLUMN * min(each.columns, _FEW_COLUMNS) for each in commodities),
        )

    def policies(
        self,
        chosen: Propagator,
        commodities: Sequence[Ends],
        scalings: Sequence[Tensor],
        settled: bool = False,
    ) -> list[ContinuousPolicy]:
        return [
            ContinuousPolicy(
                chosen, self.rate, self.tilt, ends.source, ends.terminal(scaling), settled
            )
            for ends, scaling in zip(commodities, scalings, strict=True)
        ]


class Balance(NamedTuple):
    """One commodity's scaling, and the weight that it gives to all paths from each source."""

    fit: Fit
    log_weights: Tensor
    log_kernel: Tensor | None = None  # [sources, targets], if the scaling was fitted to it


def between(chosen: Propagator, rows: Tensor, forwards: bool) -> Tensor:
    """Carry rows from one end of the horizon to the other, with the costs of both."""
    generator = chosen.generator
    return (
        chosen.carry(rows, forwards) - generator.level[generator.level_row[-1 if forwards else 0]]
    )


def weigh(chosen: Propagator, ends: Ends, scaling: Tensor) -> Balance:
    """The scaling as it is."""
    return Balance(
        Fit(scaling, 0.0), between(chosen, ends.terminal(scaling)[None], False)[0, ends.sources]
    )


def fit_to_columns(chosen: Propagator, ends: Ends, scaling: Tensor, tol: float) -> Balance:
    """The best scaling, from the weight of all paths between each source and each target."""
    if len(ends.targets) <= 1:
        return weigh(chosen, ends, scaling)
    forwards, generator = len(ends.sources) + 8 < len(ends.targets), chosen.generator
    starts, stops = (ends.sources, ends.targets) if forwards else (ends.targets, ends.sources)
    groups = starts.split(max(8, _CELLS_AT_ONCE // generator.nodes))
    rows = torch.cat(
        [between(chosen, indicators(each, generator), forwards)[:, stops] for each in groups]
    )
    kernel, fit = rows if forwards else rows.T, Fit(scaling, torch.inf)
    if bool((kernel.amax(0).min() > -torch.inf) & (kernel.amax(1).min() > -torch.inf)):
        fit = fit_scaling(
            kernel, ends.supply, ends.demand, tol, scaling if bool(scaling.any()) else None
        )
    # A pair that seems to have no path may have one that was too deep to see.
    lost = fit.error > tol and chosen.depth < torch.inf and bool((kernel == -torch.inf).any())
    weights = (kernel + fit.scaling).logsumexp(1)
    return Balance(fit, weights - torch.inf if lost or fit.error == torch.inf else weights, kernel)


def deep_enough(
    chosen: Propagator, ends: Ends, attempt: Callable[[Propagator], Balance]
) -> tuple[Propagator, Balance]:
    """Repeat an attempt until no path that matters was lost."""
    while True:
        found = attempt(chosen)
        top = found.fit.scaling.max().item() if len(found.fit.scaling) else 0.0
        needed = top + log_bound(chosen.generator) - found.log_weights.min().item()
        if isinstance(chosen, Squared) and chosen.depth / 2 < needed < torch.inf:
            # Where costs add up to much, that bound is far too high.
            needed = sweep_both_ways(chosen, ends.source, ends.terminal(found.fit.scaling)).depth
        if (better := deeper(chosen, needed)) is None:
            break
        chosen = better
    if not needed < torch.inf:
        raise InfeasibleError(
            "The closures leave no way between some source or target and the other end. "
            "Lift some infinite costs, or give a rate to some edges that have none."
        )
    return chosen, found


def lower_bound(
    reference: Reference,
    commodities: Sequence[Ends],
    terms: Sequence[UsageCost],
    multipliers: Sequence[Charges],
    scalings: Sequence[Tensor],
    improve: bool,
    known: ContinuousPolicy | None = None,
) -> float:
    """As that of `duality.bound`. A policy with the very same costs lends its matrices."""
    charged = reference.charging(terms, multipliers)
    if known is not None and all(
        map(torch.equal, (known.rate, *known.tilt), (charged.rate, *charged.tilt))
    ):
        chosen = known.propagator
    else:
        chosen = charged.propagator(commodities)
    bound = sum(term.idle_value() for term in terms) - penalty(terms, multipliers)
    for ends, scaling in zip(commodities, scalings, strict=True):
        attempt = partial(weigh, ends=ends, scaling=scaling)
        if improve and ends.columns <= _FEW_COLUMNS:
            attempt = partial(fit_to_columns, ends=ends, scaling=scaling, tol=1e-6)
        chosen, found = deep_enough(chosen, ends, attempt)
        bound += ends.dual_value(found.fit.scaling, found.log_weights)
    return bound
