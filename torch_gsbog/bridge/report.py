"""The figures that say how good a bridge is."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_gsbog import metrics
from torch_gsbog.bridge.summary import Summary
from torch_gsbog.costs import Congestion
from torch_gsbog.metrics import SampledMetrics
from torch_gsbog.problem import Problem


@dataclass(frozen=True)
class Report:
    """All but `sampled` are free of sampling noise, and count mass in fractions of the total.

    Attributes:
        terminal_tv: Total variation between where the mass ends and the target.
        objective: `kl + cost + congestion_cost`.
        lower_bound: No policy that meets the target and the limits has a lower objective.
            None under a user's own `f(t, p)`, whose equilibrium minimises nothing.
        gap: `objective - lower_bound`: at most how far from optimal the policy is. Under a user's
            `f`, at most what particles could gain by a change of route if `f` kept its values.
            A policy that misses the target or breaks a limit can have a gap below zero.
        kl: KL divergence of the paths from the reference paths.
        cost: All costs but `Congestion`.
        congestion_cost: (weight / 2) · Δt · Σ p², under `Congestion`.
        mean_congestion: Mean occupancy of the 100 most occupied nodes, sources and targets aside.
        peak_occupancy: The most mass at one such node at one step.
        max_load: The largest flow in one step over `data.capacity`, if the graph has it; under
            `Capacity(total=True)`, the flow of all steps. All mass counts as `load_units`.
        load_units: Those of `Capacity`, or else the source's total. In `sampled.max_load` all
            mass counts as `sampled.particles` instead, so the two loads differ by that ratio.
        sampled: The paper's figures, on sampled particles.
        costs: A line for each convex cost, by its name: its `value`, the total variation `tv` of
            a snapshot, and the highest `load` of a limit, for which all mass counts as `units`
            and an edge's flow is summed over `steps` steps.
        hint: Says if the steps are so coarse that the continuous-time chain differs clearly.
    """

    terminal_tv: float
    objective: float
    lower_bound: float | None
    gap: float
    kl: float
    cost: float
    congestion_cost: float
    mean_congestion: float
    peak_occupancy: float
    max_load: float | None
    load_units: float | None = field(default=None, kw_only=True)
    sampled: SampledMetrics
    costs: dict[str, dict[str, float]] = field(default_factory=dict, hash=False)
    hint: str | None = None


def edge_loads(problem: Problem, summary: Summary) -> tuple[Tensor, float] | None:
    """Each edge's flow over its capacity, as its limits count it, and the units of all mass."""
    if problem.capacity is None:
        return None
    flows = {"edge": summary.flow_peak, "edge_total": summary.flow_sum}
    limits = [(term, flow) for on, flow in flows.items() for term in problem.terms.limits(on)]
    if limits:
        loads = torch.stack([term.load(flow) for term, flow in limits]).amax(0)
        return loads, max(term.scale.max().item() for term, _ in limits)
    carried = problem.edge_units * summary.flow_peak
    return torch.where(carried > 0, carried / problem.capacity, 0.0), problem.total


def build_report(
    problem: Problem, summary: Summary, bound: float, sampled: SampledMetrics, hint: str | None
) -> Report:
    terms = problem.terms
    loads, units = edge_loads(problem, summary) or (None, None)
    lines = zip(terms.convex, summary.convex, strict=True)
    congestion = sum((line["value"] for term, line in lines if isinstance(term, Congestion)), 0.0)
    others = sum(line["value"] for line in summary.convex) - congestion
    return Report(
        terminal_tv=metrics.total_variation(summary.arrived, problem.target),
        objective=summary.objective,
        lower_bound=None if terms.functions else bound,
        gap=summary.objective - bound,
        kl=summary.kl,
        cost=summary.fixed_cost + others,
        congestion_cost=congestion,
        mean_congestion=metrics.mean_congestion(
            summary.occupancy_sum, terms.crowdable, problem.steps
        ),
        peak_occupancy=(summary.occupancy_peak * terms.crowdable).max().item(),
        max_load=None if loads is None else loads.max().item() if len(loads) else 0.0,
        load_units=units,
        sampled=sampled,
        hint=hint,
        costs={name: dict(line) for name, line in zip(terms.names, summary.convex, strict=True)},
    )
