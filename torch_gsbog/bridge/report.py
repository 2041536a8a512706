"""The figures that say how good a bridge is."""

from dataclasses import dataclass

from torch_gsbog import metrics
from torch_gsbog.bridge.summary import Summary
from torch_gsbog.metrics import SampledMetrics
from torch_gsbog.problem import Problem


@dataclass(frozen=True)
class Report:
    """All but `sampled` are free of sampling noise, and count mass in fractions of the total.

    Attributes:
        terminal_tv: Total variation between where the mass ends and the target.
        objective: `kl + cost + congestion_cost`.
        lower_bound: No policy that meets the target and the capacities has a lower objective.
            None under a user's own `f(t, p)`, whose equilibrium minimises nothing.
        gap: `objective - lower_bound`: at most how far from optimal the policy is. Under a user's
            `f`, at most what particles could gain by a change of route if `f` kept its values.
            A policy that misses the target or overloads an edge can have a gap below zero.
        kl: KL divergence of the paths from the reference paths.
        cost: Expected node, edge, terminal and user-defined costs.
        congestion_cost: (weight / 2) · Δt · Σ p², under `Congestion`.
        mean_congestion: Mean occupancy of the 100 most occupied nodes, sources and targets aside.
        peak_occupancy: The most mass at one such node at one step.
        max_load: The largest flow in one step over `data.capacity`, if the graph has it. Flow is
            counted in the units of `Capacity`, or else of the source.
        sampled: The paper's figures, on sampled particles.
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
    sampled: SampledMetrics


def build_report(
    problem: Problem, summary: Summary, bound: float, sampled: SampledMetrics
) -> Report:
    crowdable = problem.terms.crowdable
    load = None
    if problem.capacity is not None:
        units = problem.terms.units or problem.total
        load = metrics.max_load(units * summary.flow_peak, problem.capacity)
    return Report(
        terminal_tv=metrics.total_variation(summary.arrived, problem.target),
        objective=summary.objective,
        lower_bound=None if problem.terms.functions else bound,
        gap=summary.objective - bound,
        kl=summary.kl,
        cost=summary.cost,
        congestion_cost=summary.congestion_cost,
        mean_congestion=metrics.mean_congestion(summary.occupancy_sum, crowdable, problem.steps),
        peak_occupancy=(summary.occupancy_peak * crowdable).max().item(),
        max_load=load,
        sampled=sampled,
    )
