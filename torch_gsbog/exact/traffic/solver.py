"""`assign_trips`: bridges of rising cost weight, until one is proven near the equilibrium."""

import math
from collections.abc import Sequence
from contextlib import closing

import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.checks import as_count, as_number
from torch_gsbog.costs import Cost
from torch_gsbog.errors import ConvergenceError
from torch_gsbog.exact.progress import Progress
from torch_gsbog.exact.traffic.assignment import TrafficAssignment
from torch_gsbog.exact.traffic.dual import Ascent, Point
from torch_gsbog.exact.traffic.link_costs import LinkCosts
from torch_gsbog.exact.traffic.network import Network
from torch_gsbog.ops.native import threads_to_kernels
from torch_gsbog.problem.graph import checked_graph
from torch_gsbog.problem.trips import checked_trips, road_costs

# The mismatch may be this share: at the first weight of what is paid, and later of any slack.
_MISMATCH = 0.01
_LEAST_GROWTH, _MOST_GROWTH = 1.5, 4.0
# What trips pay over their cheapest routes falls as 1/weight where routes tie, else as its square.
_ORDER = 1.5
# The search for a weight ends once this share of the slack is spent, or after so many trials.
_SPENT, _TRIALS = 0.9, 12
_ROUNDING = 1e-12


def assign_trips(
    data: Data,
    costs: Sequence[Cost] | None = None,
    trip_index: Tensor | str = "trip_index",
    trips: Tensor | str = "trips",
    tol: float = 1e-4,
    slack: float = 0.0,
    max_iterations: int = 2000,
    progress: bool = True,
) -> TrafficAssignment:
    """Wardrop's equilibrium: the flows at whose prices no trip can save by another route.

    Routes may have any length, and do not lead through nodes where `data.through` is false.
    The result has no gradients.

    Example:
        >>> from torch_gsbog.costs import ConvexCost, EdgeCost
        >>> data = Data(edge_index=torch.tensor([[0, 0], [1, 1]]), num_nodes=2)
        >>> costs = [EdgeCost([1.0, 1.5]), ConvexCost(lambda u, edge: u**2 / 2, "edge_total")]
        >>> assign_trips(data, costs, [[0], [1]], [100], tol=1e-6).flow.round()
        tensor([75., 25.], dtype=torch.float64)

    Args:
        data: The graph.
        costs: Of one trip: fixed costs of edges, and smooth convex costs on "edge_total", whose
            usage is a share of all trips. By default the graph's `cost`, `time` or `length`, and
            with a `capacity` the delay time · bpr_b · (flow / capacity)^bpr_power.
        trip_index: The origin and the destination of each pair, [2, P].
        trips: How many travel between each pair, [P].
        tol: The share by which the objective may exceed its proven lower bound.
        slack: A larger such share, to be spent on spreading each pair's trips over more routes.
        max_iterations: How often the network may be loaded.
        progress: Whether a solve that takes more than two seconds says how far it has come.

    Raises:
        InfeasibleError: If some trip has no route.
        ConvergenceError: If the gap stays above `tol`. Its `bridge` is the best assignment.
    """
    data, tol = checked_graph(data), as_number("tol", tol, positive=True)
    effort = Progress(tol, as_count("max_iterations", max_iterations), progress)
    ends, trips = checked_trips(data, trip_index, trips)
    slack, costs = as_number("slack", slack), [costs] if isinstance(costs, Cost) else costs
    links = LinkCosts(data, road_costs(data) if costs is None else costs, trips.sum().item())
    with torch.no_grad(), closing(effort), threads_to_kernels(data.num_edges):
        network = Network(data, ends, trips, links.edges)
        network.require_routes(cheapest := network.cheapest(links.free))
        ascent, point, bound, gap = _anneal(network, links, network.total(cheapest), effort)
        if gap <= tol < slack and bound > 0:
            point = _spread(ascent, point, links, bound, slack, effort)
            gap = max(0.0, links.value(point.flow) / bound - 1)
    result = TrafficAssignment(network, links, point, bound, gap, effort.iterations)
    if not gap <= max(tol, slack):
        raise ConvergenceError(
            f"The assignment is proven only within {gap:.1e} of the optimum, and tol is {tol:g}. "
            f"It used all of max_iterations={max_iterations}: raise that or tol, and check that "
            "no price jumps, and that the trips fit below any flow whose cost is infinite.",
            result,
            gap,
        )
    return result


def _anneal(
    network: Network, costs: LinkCosts, bound: float, effort: Progress
) -> tuple[Ascent, Point, float, float]:
    """The gap has two parts. Ascent removes the mismatch, and weight what entropy makes trips pay.

    At any prices, the cheapest routes less the conjugate of the costs are a lower bound.
    """
    some_price = costs.at(0 * costs.free + 1 / len(costs.free)).price
    scale = bound or some_price.mean().item() or 1.0
    ascent, gap, wanted = Ascent(network, costs, scale), math.inf, None
    best = ascent.point
    while True:
        point = ascent.point
        paid = float(point.price @ point.flow)
        enough = _MISMATCH * paid + _ROUNDING * scale if wanted is None else wanted
        if not effort.exhausted and not ascent.mismatch() <= enough:
            if wanted is None and point.dual > _MOST_GROWTH * scale:
                # Free flow was no guide to what a trip costs.
                ascent.rescale(scale := point.dual)
            else:
                ascent.step()
            effort.iterated(gap)
            continue
        best = min(best, point, key=lambda one: costs.value(one.flow))
        objective, cheapest = costs.value(best.flow), network.total(network.cheapest(point.price))
        bound = max(bound, cheapest - point.conjugate)
        gap = max(0.0, objective - bound - _ROUNDING * scale) / max(bound, _ROUNDING * scale)
        if gap <= effort.tol or effort.exhausted:
            return ascent, best, bound, gap
        excess, allowed = paid - cheapest, effort.tol * bound
        if excess > 0.7 * allowed:
            growth = (2 * excess / allowed) ** (1 / _ORDER) if allowed else math.inf
            growth = min(max(growth, _LEAST_GROWTH), _MOST_GROWTH)
            ascent.reweigh(growth * ascent.weight)
            excess /= growth**_ORDER
        else:
            ascent.step()
        effort.iterated(gap)
        wanted = max(excess / 2, 0.9 * (allowed - excess), _ROUNDING * scale / 2)


def _spread(
    ascent: Ascent, best: Point, costs: LinkCosts, bound: float, slack: float, effort: Progress
) -> Point:
    """The bridge of least weight, and so of most entropy, whose objective is within the slack."""
    too_low, enough = 0.0, ascent.weight
    weight = enough * max(effort.tol / slack, _MOST_GROWTH**-4) ** (1 / 2)
    for _ in range(_TRIALS):
        ascent.reweigh(weight)
        while not effort.exhausted and not ascent.mismatch() <= _MISMATCH * slack * bound:
            ascent.step()
            effort.iterated(ascent.mismatch() / bound)
        if effort.exhausted:
            break
        spent = (costs.value(ascent.point.flow) / bound - 1) / slack
        if spent <= 1:
            best, enough = ascent.point, weight
        else:
            too_low = weight
        if _SPENT <= spent <= 1:
            break
        growth = (2 * max(spent, 0.0) / (1 + _SPENT)) ** (1 / _ORDER)
        weight *= max(growth, 1 / _MOST_GROWTH)
        if not too_low < weight < enough:
            weight = math.sqrt(too_low * enough)
    return best
