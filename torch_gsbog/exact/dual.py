"""The dual of a problem with convex costs: a concave function of its multipliers.

D = Σ commodities (⟨scaling, demand⟩ − ⟨supply, log weights⟩) − Σ costs conjugate(multipliers),
where the log weights are those of the walk that charges the multipliers.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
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
from torch_gsbog.memory import return_freed_memory
from torch_gsbog.ops.chain import trace
from torch_gsbog.ops.checkpoints import kept_levels, swept_policy, table_fits
from torch_gsbog.ops.policy import WindowedPolicy
from torch_gsbog.ops.walk import Walk

# With this few targets, a sweep with columns after every step costs less than it saves.
FEW_TARGETS = 16
# The next chain may drop this many times the mass that the last did, for the same floor.
_CAUTION = 100


class Point(NamedTuple):
    scalings: list[Tensor]  # [targets] for each commodity
    multipliers: list[Charges]  # for each convex cost


class Trial(NamedTuple):
    """The dual at one point."""

    point: Point
    value: float
    size: float  # of the largest number that went into the value
    policies: Sequence[WindowedPolicy | None]  # of each commodity, if it was swept and is kept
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
        self.uncharged = walk
        # From the last chain: its arcs, and a cautious count of those that the next will drop.
        self._arcs, self._dropped = 0, math.inf

    @cached_property
    def _charged(self) -> ChargedWalk:
        return ChargedWalk(self.uncharged, self.terms)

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

    def evaluate(
        self, point: Point, tol: float | None, log_kernels: Sequence[Tensor] = ()
    ) -> Trial:
        """Given a `tol`, a commodity with few targets first gets its best scaling.

        That takes a sweep, unless the `log_kernels` at this point are known.
        """
        walk, value, size = self.walk_at(point), 0.0, 1.0
        scalings, policies, curvatures = [], [], []
        for k, (ends, scaling) in enumerate(zip(self.commodities, point.scalings, strict=True)):
            policy = curvature = None
            if tol is not None and 1 < len(ends.targets) <= FEW_TARGETS:
                log_kernel = (
                    log_kernels[k] if log_kernels else ends.log_kernel(walk, self.progress.swept)
                )
                scaling = fit_scaling(log_kernel, ends.supply, ends.demand, tol, scaling).scaling
                log_weights = (log_kernel + scaling).logsumexp(1)
                choice = (log_kernel + scaling).softmax(1)
                curvature = ends.share * scaling_curvature(choice, ends.supply)
            else:
                policy = self._policy(walk, ends, scaling)
                log_weights = ends.log_weights(walk, kept_levels(policy))
            value += ends.dual_value(scaling, log_weights)
            size = max(size, log_weights.abs().max().item())
            scalings.append(scaling)
            policies.append(policy if table_fits(walk, len(self.commodities) + 1) else None)
            curvatures.append(curvature)
        value -= self.share * penalty(self.terms, point.multipliers)
        return Trial(
            Point(scalings, point.multipliers), value, size + abs(value), policies, curvatures
        )

    def trace(self, trial: Trial, leak: float, mend: bool = True) -> Occupation:
        """Where the mass goes, but for a share below `leak`, which `mend` spreads over the rest."""
        walk = self.uncharged
        floor = leak / min(self._dropped, walk.steps * walk.num_slots * len(self.commodities))
        # A narrow limit is filled by flows that matter nowhere else.
        limits = [
            term.limit.min().item() for term in self.terms if term.limit is not None and term.width
        ]
        floor *= min(1.0, 100 * min(limits, default=1.0))
        # Room that stays empty costs nothing, and too little means tracing again.
        arcs = (self._arcs or min(walk.steps * walk.num_slots, 2**21)) // len(self.commodities)
        if not table_fits(walk):
            return_freed_memory()
        swept = partial(self._policy, self.walk_at(trial.point))
        each = zip(self.commodities, trial.point.scalings, trial.policies, strict=True)
        chains = [
            trace(policy or swept(ends, scaling), ends.span.latest, ends.source, floor, arcs)
            for ends, scaling, policy in each
        ]
        if not table_fits(walk):
            del swept, self._charged  # Its table takes as much memory as the chain.
        occupation = Occupation(walk, chains, self.commodities, mend)
        self._arcs = len(occupation.chain.slot)
        self._dropped = max(self._arcs, _CAUTION * occupation.leaked / max(floor, 1e-300))
        return occupation

    def covariance(
        self, occupation: Occupation, links: Sequence[Link], spans: Sequence[slice]
    ) -> Callable[[Tensor, Tensor], Tensor]:
        """Given charges, adds to a second vector how much less of each variable is used."""
        incidence = Incidence(occupation, links, spans)
        covariance = Covariance(occupation, incidence.arcs)
        ahead, behind = (torch.empty_like(occupation.chain.mass) for _ in range(2))

        def multiply(charge: Tensor, total: Tensor) -> Tensor:
            response = covariance(*incidence.spread(charge, ahead.zero_()), behind)
            return incidence.gather(response.by_cell, response.by_arc, total)

        return multiply

    def _policy(self, walk: Walk, ends: Ends, scaling: Tensor) -> WindowedPolicy:
        return swept_policy(walk, ends.span, ends.terminal(scaling), self.progress.swept)
