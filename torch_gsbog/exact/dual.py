"""The dual of a problem with convex costs: a concave function of its multipliers.

D = Σ commodities (⟨scaling, demand⟩ − ⟨supply, log weights⟩) − Σ costs conjugate(multipliers),
where the log weights are those of the walk that charges the multipliers.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.costs import UsageCost
from torch_gsbog.duality.ends import Ends
from torch_gsbog.duality.multipliers import ChargedWalk, Charges, penalty
from torch_gsbog.duality.scalings import fit_scaling, scaling_curvature
from torch_gsbog.exact.curvature import Covariance, Incidence, Link
from torch_gsbog.exact.occupation import Occupation
from torch_gsbog.exact.progress import Progress
from torch_gsbog.ops.chain import trace
from torch_gsbog.ops.checkpoints import table_fits
from torch_gsbog.ops.sweep import sweep_table
from torch_gsbog.ops.walk import Walk

# With this few targets, a sweep with columns after every step costs less than it saves.
FEW_TARGETS = 16


class Point(NamedTuple):
    scalings: list[Tensor]  # [targets] for each commodity
    multipliers: list[Charges]  # for each convex cost


class Trial(NamedTuple):
    """The dual at one point."""

    point: Point
    value: float
    size: float  # of the largest number that went into the value
    tables: list[Tensor | None]  # each commodity's potential, if it was swept and is kept
    curvatures: list[Tensor | None]  # in each commodity's scaling alone, if columns gave it


class Dual:
    """The dual function.

    Args:
        commodities: The source and the target of each.
        walk: With the costs that are fixed.
        terms: The convex costs.
        progress: Hears of long sweeps.
        share: A factor on all log weights and costs, which flattens a steep problem.
    """

    def __init__(
        self,
        commodities: Sequence[Ends],
        walk: Walk,
        terms: Sequence[UsageCost],
        progress: Progress,
        share: float = 1.0,
    ) -> None:
        self.commodities, self.terms, self.progress, self.share = (
            commodities,
            terms,
            progress,
            share,
        )
        if share != 1:
            walk = walk._replace(
                log_weight=share * walk.log_weight, node_cost=share * walk.node_cost
            )
        self.uncharged, self._charged = walk, ChargedWalk(walk, terms)

    def flattened(self, share: float) -> "Dual":
        return Dual(self.commodities, self.uncharged, self.terms, self.progress, share)

    @property
    def fixed_costs(self) -> tuple[Tensor, Tensor]:
        """Those of moves and of nodes, which `share` flattens."""
        return -self.uncharged.log_weight, self.uncharged.node_cost

    def plus(self, node_cost: Tensor, term: UsageCost) -> "Dual":
        """With a further cost for each step at each node, [steps, N], and a further convex one."""
        walk = self.uncharged
        table, levels = (
            walk.node_cost[walk.cost_row],
            torch.arange(walk.steps + 1, device=walk.device),
        )
        table[:-1] += node_cost
        walk = walk._replace(node_cost=table, cost_row=levels)
        return Dual(self.commodities, walk, [*self.terms, term], self.progress)

    def origin(self) -> Point:
        scalings = [torch.zeros_like(ends.demand) for ends in self.commodities]
        return Point(scalings, [Charges.initial(term) for term in self.terms])

    def walk_at(self, point: Point) -> Walk:
        """The charged walk. It is valid until the next call."""
        return self._charged.at(point.multipliers, self.share)

    def evaluate(self, point: Point, tol: float | None) -> Trial:
        """Given a `tol`, a commodity with few targets first gets its best scaling."""
        walk, value, size = self.walk_at(point), 0.0, 1.0
        trial = Trial(point._replace(scalings=[]), value, size, [], [])
        for ends, scaling in zip(self.commodities, point.scalings, strict=True):
            table = curvature = None
            if tol is not None and 1 < len(ends.targets) <= FEW_TARGETS:
                log_kernel = ends.log_kernel(walk, self.progress.swept)
                scaling = fit_scaling(log_kernel, ends.supply, ends.demand, tol, scaling).scaling
                log_weights = (log_kernel + scaling).logsumexp(1)
                choice = (log_kernel + scaling).softmax(1)
                curvature = ends.share * scaling_curvature(choice, ends.supply)
            else:
                table = self._table(walk, ends, scaling)
                log_weights = ends.log_weights(walk, table)
            value += ends.dual_value(scaling, log_weights)
            size = max(size, log_weights.abs().max().item())
            trial.point.scalings.append(scaling)
            trial.tables.append(table if table_fits(walk, len(self.commodities) + 1) else None)
            trial.curvatures.append(curvature)
        value -= self.share * penalty(self.terms, point.multipliers)
        return trial._replace(value=value, size=size + abs(value))

    def trace(
        self, trial: Trial, leak: float, expected_arcs: int = 0, mend: bool = True
    ) -> Occupation:
        """Where the mass goes, but for a share below `leak`, which `mend` spreads over the rest."""
        walk, chains = self.walk_at(trial.point), []
        floor = leak / (walk.steps * walk.num_slots * len(self.commodities))
        # A narrow limit is filled by flows that matter nowhere else.
        limits = [
            term.limit.min().item() for term in self.terms if term.limit is not None and term.width
        ]
        floor *= min(1.0, 100 * min(limits, default=1.0))
        # Room that stays empty costs nothing, and too little means tracing again.
        arcs = (expected_arcs or min(walk.steps * walk.num_slots, 2**21)) // len(self.commodities)
        for ends, scaling, table in zip(
            self.commodities, trial.point.scalings, trial.tables, strict=True
        ):
            table = self._table(walk, ends, scaling) if table is None else table
            chains.append(trace(walk, table, ends.span.latest, ends.source, floor, arcs))
        return Occupation(walk, chains, self.commodities, mend)

    def covariance(
        self, occupation: Occupation, links: Sequence[Link], spans: Sequence[slice]
    ) -> Callable[[Tensor], Tensor]:
        """How much less of each variable is used for a vector of charges."""
        incidence = Incidence(occupation, links, spans)
        covariance = Covariance(occupation, incidence.arcs)
        return lambda charge: incidence.gather(*covariance(*incidence.spread(charge))[:2])

    def _table(self, walk: Walk, ends: Ends, scaling: Tensor) -> Tensor:
        terminal, is_large = ends.terminal(scaling), not table_fits(walk)
        return sweep_table(walk, ends.span, terminal, 1, self.progress.swept, sparse=is_large)
