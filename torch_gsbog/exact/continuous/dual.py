"""The dual of a problem in continuous time, whose multipliers are constant within each step."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gsbog.costs import UsageCost
from torch_gsbog.duality.continuous import Reference, deep_enough, fit_to_columns, weigh
from torch_gsbog.duality.ends import Ends
from torch_gsbog.duality.multipliers import Charges, penalty
from torch_gsbog.duality.scalings import scaling_curvature
from torch_gsbog.exact.curvature import Link
from torch_gsbog.exact.dual import FEW_TARGETS, Dual, Point, Trial
from torch_gsbog.exact.occupation import Use
from torch_gsbog.exact.progress import Progress
from torch_gsbog.ops.continuous.generator import Tilt
from torch_gsbog.ops.continuous.policy import ContinuousPolicy
from torch_gsbog.ops.continuous.propagator import Propagator
from torch_gsbog.ops.continuous.uniformisation import Uniformised

# The largest charge in a finite difference.
_NUDGE = 1e-6
# The curvature leaves out cells that are visited less often than this many times the leak.
_RARE = 1e-6


class ContinuousDual(Dual):
    """As `Dual`. A `share` flattens the costs alone, since it cannot flatten rates."""

    def __init__(
        self,
        commodities: Sequence[Ends],
        reference: Reference,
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
        edge, running, level, row = reference.tilt
        self.reference = reference.tilted(Tilt(share * edge, share * running, share * level, row))
        self._depth = 0.0

    @property
    def fixed_costs(self) -> tuple[Tensor, Tensor]:
        return self.reference.tilt.edge, self.reference.tilt.running

    def flattened(self, share: float) -> "ContinuousDual":
        return ContinuousDual(self.commodities, self.reference, self.terms, self.progress, share)

    def plus(self, node_cost: Tensor, term: UsageCost) -> "ContinuousDual":
        reference = self.reference.plus(running=node_cost)
        return ContinuousDual(self.commodities, reference, [*self.terms, term], self.progress)

    def policies(self, point: Point) -> list[ContinuousPolicy]:
        charged, chosen = self._charged_at(point)
        return charged.policies(chosen, self.commodities, point.scalings)

    def evaluate(
        self, point: Point, tol: float | None, log_kernels: Sequence[Tensor] = ()
    ) -> Trial:
        chosen, value, size = self._charged_at(point)[1], 0.0, 1.0
        trial = Trial(point._replace(scalings=[]), value, size, [], [])
        for ends, scaling in zip(self.commodities, point.scalings, strict=True):
            attempt = partial(weigh, ends=ends, scaling=scaling)
            few = len(ends.targets) <= FEW_TARGETS or not isinstance(chosen, Uniformised)
            if tol is not None and few:
                attempt = partial(fit_to_columns, ends=ends, scaling=scaling, tol=tol)
            chosen, ((scaling, _), log_weights, log_kernel) = deep_enough(chosen, ends, attempt)
            curvature = None
            if log_kernel is not None:
                curvature = ends.share * scaling_curvature(
                    (log_kernel + scaling).softmax(1), ends.supply
                )
            value += ends.dual_value(scaling, log_weights)
            size = max(size, log_weights.abs().max().item())
            trial.point.scalings.append(scaling)
            trial.curvatures.append(curvature)
        self._depth = chosen.depth if isinstance(chosen, Uniformised) else 0.0
        value -= self.share * penalty(self.terms, point.multipliers)
        # The series are less exact than float64.
        return trial._replace(value=value, size=100 * (size + abs(value)))

    def trace(self, trial: Trial, leak: float, mend: bool = True) -> Any:
        return Exposure(self, trial.point, leak)

    def covariance(
        self, occupation: Any, links: Sequence[Link], spans: Sequence[slice]
    ) -> Callable[[Tensor, Tensor], Tensor]:
        """A finite difference of the usages, on the cells that matter."""
        first, sizes = occupation.policies[0], [len(ends.targets) for ends in self.commodities]
        base = self.reference.tilted(first.tilt)
        keys = [torch.as_tensor(link.sites) for link in links[1:]]
        if isinstance(first.propagator, Uniformised):
            base = base.plus(running=torch.where(occupation.is_rare, torch.inf, 0.0))
        scalings = torch.cat(occupation.point.scalings)
        places = [
            own - term.times.start * term.width for own, term in zip(keys, self.terms, strict=True)
        ]

        def used(charge: Tensor) -> Tensor:
            on_targets, *on_costs = (charge[span] for span in spans)
            charged = base.charging(self.terms, list(map(Charges, keys, on_costs)))
            chosen = first.propagator.on(charged.generator())
            policies = charged.policies(
                chosen, self.commodities, (scalings - on_targets).split(sizes), True
            )
            arrived, _, tables = usage_tables(self, policies)
            return torch.cat([arrived, *map(torch.take, tables, places)])

        unmoved = used(first.source.new_zeros(spans[-1].stop))

        def multiply(charge: Tensor, total: Tensor) -> Tensor:
            nudge = _NUDGE / max(charge.abs().max().item(), 1e-200)
            return total.add_((unmoved - used(nudge * charge)) / nudge)

        return multiply

    def _charged_at(self, point: Point) -> tuple[Reference, Propagator]:
        charged = self.reference.charging(
            self.terms, [own.scaled(self.share) for own in point.multipliers]
        )
        chosen = charged.propagator(self.commodities)
        if isinstance(chosen, Uniformised):
            chosen.depth = max(chosen.depth, self._depth)
        return charged, chosen


class _Cells(NamedTuple):
    """What Newton's method reads of a `Chain`: the mean mass in each step, then what arrives."""

    cell: Tensor
    mass: Tensor


class Exposure:
    """The counterpart of `Occupation`: where the mass of all commodities is, and what it uses."""

    leaked = 0.0

    def __init__(self, dual: ContinuousDual, point: Point, leak: float) -> None:
        policies = dual.policies(point)
        self.point, self.policies = point, policies
        generator = policies[0].generator
        arrived, held, tables = usage_tables(dual, policies)
        self._tables = {
            id(term): table.view(-1) for term, table in zip(dual.terms, tables, strict=True)
        }
        self._floor = leak / held.numel()
        self.is_rare = held * (1 + generator.decay.clamp(0, 1e100)) < max(
            self._floor, _RARE * leak**0.5
        )
        cells = held.view(-1).nonzero().squeeze(1)
        ends = held.numel() + torch.cat([ends.targets for ends in dual.commodities])
        self.chain = _Cells(torch.cat([cells, ends]), torch.cat([held.view(-1)[cells], arrived]))
        self.finishes = torch.arange(len(ends), device=ends.device) + len(cells)

    def use(self, term: UsageCost, charged: Tensor) -> Use:
        """The entries that have a multiplier, or may need one. Their sites are their keys."""
        usage, first = self._tables[id(term)], term.times.start * term.width
        least = self._floor if term.limit is None else term.limit.detach().repeat(len(term.times))
        places = (usage > least).index_fill_(0, charged - first, True).nonzero().squeeze(1)
        return Use(places + first, usage[places], places + first, None)


def usage_tables(
    dual: Dual, policies: Sequence[ContinuousPolicy]
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """What arrives at each commodity's targets, the mean masses, and each cost's usage."""
    edges = any(term.on != "node" for term in dual.terms)
    held, flow = (
        sum(each[1:], each[0]) for each in zip(*(own.usage(edges) for own in policies), strict=True)
    )
    tables = []
    for term in dual.terms:
        if term.on != "node":
            tables.append(flow if term.on == "edge" else flow.sum(0, keepdim=True))
        elif term.is_running:
            tables.append(held)
        else:
            tables.append(
                sum(own.marginals()[term.times.start : term.times.stop] for own in policies)
            )
    pairs = zip(policies, dual.commodities, strict=True)
    arrived = [
        (own.potentials.behind[-1] + own.potentials.v[-1])[ends.targets].exp()
        for own, ends in pairs
    ]
    return torch.cat(arrived), held, tables
