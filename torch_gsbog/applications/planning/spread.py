"""Spending a budget on more routes: first a ceiling on every edge's flow, then a flatter bridge."""

import numpy as np

from torch_gsbog.applications.planning.bridges import STEEPENING, Cheapest, bridge_at, cheapest
from torch_gsbog.applications.planning.network import DUST, Network
from torch_gsbog.applications.planning.routes import without_idle_circles
from torch_gsbog.applications.planning.statement import Statement
from torch_gsbog.problem.feasibility.cuts import find_cut

# Entropy alone relieves full edges, but hardly the busiest. This share of the budget may do that.
_FOR_THE_CEILING = 0.7
_CEILINGS_TRIED, _WEIGHTS_TRIED = 4, 6
# An edge is worth opening if it takes this share of the largest flow.
_WORTHWHILE = 0.01


def spread_out(statement: Statement, network: Network, best: Cheapest, extra: float) -> np.ndarray:
    """A flow over more arcs that costs at most `extra` more than the bound on the cheapest."""
    on_edge = statement.edge >= 0
    if not on_edge.any() or best.lower_bound + extra <= network.cost @ best.flow:
        return without_idle_circles(network, best.flow)
    budget = best.lower_bound + extra
    flow = without_idle_circles(network, best.flow)
    peak = (flow + statement.least)[on_edge].max()

    def under(ceiling: float) -> Network:
        room = np.where(on_edge, (ceiling - statement.least).clip(min=0), np.inf)
        return network._replace(capacity=np.minimum(network.capacity, room))

    def carries(ceiling: float) -> bool:
        tail, head, _, capacity, supply, total = under(ceiling)
        return find_cut(np.stack([tail, head]), capacity, supply, 0.01 * DUST * total) is None

    # The lowest ceiling under which a plan exists, and from there the lowest that is affordable.
    low, high, peak = statement.least.max(), peak, peak * (1 + 1e-3)
    while high - low > 0.01 * peak:
        middle = 0.99 * high if 1.01 * high > peak else (low + high) / 2
        low, high = (low, middle) if carries(middle) else (middle, high)
    low, enough = high, 0.1 * extra / (np.abs(network.cost) @ flow)
    for _ in range(_CEILINGS_TRIED):
        if high > 0.99 * peak:
            break
        trial = cheapest(under(high), enough)
        if network.cost @ trial.flow <= budget - (1 - _FOR_THE_CEILING) * extra:
            best, peak = trial, high
        else:
            low = high
        high = (low + peak) / 2
    return _flattened(under(peak), best, budget)


def _flattened(network: Network, best: Cheapest, budget: float) -> np.ndarray:
    """Brackets the weight that spends the budget. A mix of two bridges keeps every limit."""
    # A bridge sends a little over every arc. A plan keeps those that matter in one just too dear.
    for stage in reversed(best.stages):
        if network.cost @ (flow := without_idle_circles(network, stage.flow)) > budget:
            break
    within = without_idle_circles(network, best.flow)
    kept = (within > network.dust) | (flow > _WORTHWHILE * flow.max())
    part, over = network.carrying(within, kept), None
    flat, steep, weight = 0.0, np.inf, stage.weight
    for _ in range(_WEIGHTS_TRIED):
        stage, flow = bridge_at(part, weight, stage), np.zeros_like(within)
        flow[kept] = without_idle_circles(part, stage.flow)
        if network.cost @ flow > budget:
            over, flat = flow, weight
        else:
            within, steep = flow, weight
        if flat and steep < np.inf:
            weight = (flat * steep) ** 0.5
        else:
            weight *= STEEPENING if flat else 1 / STEEPENING
    if over is None:
        return within
    share = (budget - network.cost @ within) / (network.cost @ (over - within))
    return without_idle_circles(network, within + max(share, 0.0) * (over - within))
