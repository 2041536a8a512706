"""What is measured on marginals and on sampled paths."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gsbog.problem import Problem
from torch_gsbog.problem.masses import all_commodities

# The paper averages congestion over this many of the most occupied nodes.
BUSIEST_NODES = 100


@dataclass(frozen=True)
class SampledMetrics:
    """The paper's figures, counted in particles. Occupancy leaves out sources and targets.

    Attributes:
        particles: How many paths were sampled.
        terminal_tv: Total variation between where they end and the target.
        mean_congestion: Mean occupancy of the 100 most occupied nodes.
        peak_occupancy: The most particles at one node at one step.
        max_load: The most particles over one edge in one step, over its capacity. None in
            continuous time.
    """

    particles: int
    terminal_tv: float
    mean_congestion: float
    peak_occupancy: float
    max_load: float | None


def total_variation(left: Tensor, right: Tensor | None) -> float:
    """Half the L1 distance. With no target there is nothing to miss."""
    return 0.0 if right is None else 0.5 * (left - right).abs().sum().item()


def mean_congestion(occupancy_sum: Tensor, crowdable: Tensor, steps: int) -> float:
    """Mean occupancy of the busiest nodes, from each node's occupancy summed over the steps."""
    sums = occupancy_sum[crowdable].double()
    return (
        sums.topk(min(BUSIEST_NODES, len(sums))).values.mean().item() / steps if len(sums) else 0.0
    )


def max_load(flow: Tensor, capacity: Tensor) -> float:
    """The largest flow over capacity. An edge that carries nothing is not loaded."""
    return torch.where(flow > 0, flow / capacity, 0.0).max().item() if len(flow) else 0.0


def sampled_metrics(problem: Problem, paths: Tensor, edges: Tensor | None) -> SampledMetrics:
    """Score paths [particles, steps + 1] that took `edges` [particles, steps], −1 for a stay."""
    particles, nodes, crowdable = len(paths), problem.num_nodes, problem.terms.crowdable
    visits = paths[:, 1:]
    occupancy_sum = torch.bincount(visits[visits >= 0], minlength=nodes)
    peak = _peak_counts(visits, crowdable[visits] & (visits >= 0), nodes)
    load = None
    if problem.capacity is not None and edges is not None:
        load = max_load(_peak_counts(edges, edges >= 0, problem.num_edges), problem.capacity)
    arrived = torch.bincount(paths[:, -1], minlength=nodes).double() / particles
    return SampledMetrics(
        particles=particles,
        terminal_tv=total_variation(
            arrived, None if problem.target is None else _law(problem.target)
        ),
        mean_congestion=mean_congestion(occupancy_sum, crowdable, problem.steps),
        peak_occupancy=float(peak.max()),
        max_load=load,
    )


def _law(masses: Tensor) -> Tensor:
    return all_commodities(masses) / masses.detach().sum()


def _peak_counts(items: Tensor, counted: Tensor, size: int) -> Tensor:
    """For each node or edge, the most particles that share it at one step."""
    steps = items.size(1)
    cells = items * steps + torch.arange(steps, device=items.device)
    cells, counts = cells[counted].unique(return_counts=True)
    return items.new_zeros(size).scatter_reduce_(0, cells // steps, counts, "amax")
