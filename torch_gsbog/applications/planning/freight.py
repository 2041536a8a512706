"""The plan for supplies and demands, with or without a deadline."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torch_geometric.data import Data

from torch_gsbog.applications.planning.bridges import Cheapest, break_ties, cheapest
from torch_gsbog.applications.planning.network import Network, savings
from torch_gsbog.applications.planning.records import Bottleneck, Clock, Departure, Route
from torch_gsbog.applications.planning.result import Plan
from torch_gsbog.applications.planning.routes import take_circles, take_routes
from torch_gsbog.applications.planning.shortfall import require_plan, require_timetable
from torch_gsbog.applications.planning.spread import spread_out
from torch_gsbog.applications.planning.statement import (
    COSTS,
    LEFT_OVER,
    Edges,
    Statement,
    state,
    with_finite_capacities,
)
from torch_gsbog.applications.planning.timetable import expand
from torch_gsbog.problem.description import unit_of
from torch_gsbog.problem.graph import node_names

# Each saving takes a search of the network. Searches of this many arcs in all take some seconds.
_MOST_ARCS_SEARCHED = 3 * 10**8
# Rounding the flows may add this share to the cost.
_FOR_ROUNDING = 2e-5


def plan_freight(
    data: Data, supply: np.ndarray, demand: np.ndarray, spread: float, clock: Clock | None
) -> Plan:
    """`spread` is a share of the cheapest plan's cost."""
    edges = Edges.of(data)
    statement = _feasible_statement(data, edges, supply, demand, clock)
    network = with_finite_capacities(statement.above_least())
    best, on_edge = cheapest(network), statement.edge >= 0
    bound = best.lower_bound + network.cost @ statement.least
    if spread:
        flow = spread_out(statement, network, best, (spread - _FOR_ROUNDING) * abs(bound))
    else:  # fewer edges are better, and so are earlier departures
        flow = break_ties(network, best.flow, on_edge * (1.0 + statement.period))

    digits = _digits(network)
    flow = (flow + statement.least).round(digits).clip(statement.least, statement.network.capacity)
    by_edge = np.bincount(statement.edge[on_edge], flow[on_edge], data.num_edges)
    by_edge = by_edge.round(digits) if clock else by_edge
    cost = float(network.cost @ flow)
    if cost - bound <= 1e-9 * max(abs(cost), network.least_of_note):
        bound = cost  # they differ only by rounding
    names, spare = node_names(data), np.flatnonzero((statement.edge == LEFT_OVER) & (flow > 0))
    shipped = np.bincount(statement.node.clip(min=0), statement.held, data.num_nodes)
    shipped -= np.bincount(statement.node[network.tail[spare]], flow[spare], data.num_nodes)
    left = np.where(supply - shipped > 1e-6 * shipped, supply - shipped, 0.0).round(digits)
    routes, deliveries = _routes(data, statement, flow, shipped, digits)

    notes = list(clock.notes) if clock else []
    if not any(key in data for key in COSTS):
        notes.append("The edges have no cost, time or length, so each costs 1.")
    if clock is None and "/" in (unit := unit_of(data, "capacity")):
        notes.append(f"Capacities in {unit} are taken as totals, so amounts must be in that unit.")
    if spread:
        notes.append(
            f"Up to {100 * spread:g}% is spent on more routes. The bottlenecks are those of the "
            "cheapest plan."
        )
    return Plan(
        data,
        flow=torch.from_numpy(by_edge.astype(float)),
        unit_cost=torch.from_numpy(edges.cost),
        cost=cost,
        lower_bound=float(bound),
        objective=cost,
        bottlenecks=_bottlenecks(statement, network, best, clock),
        deliveries=deliveries,
        routes=routes,
        left_over={names[node]: float(left[node]) for node in np.argsort(-left) if left[node]},
        timetable=_departures(statement, flow, clock) if clock else [],
        notes=notes,
        _clock=clock,
    )


def _feasible_statement(
    data: Data, edges: Edges, supply: np.ndarray, demand: np.ndarray, clock: Clock | None
) -> Statement:
    if not demand.any() and (supply.any() or not (edges.least.any() or (edges.cost < 0).any())):
        raise ValueError(
            "Nothing says where goods are wanted. Add a table of nodes with the columns 'supply' "
            "and 'demand', or one of trips, or name a source and a target."
        )
    statement = state(data, edges, supply, demand)
    if clock is None:
        require_plan(data, statement)
        return statement
    if edges.least.any():
        raise ValueError(
            "Minimum flows do not combine with a deadline. Leave out the deadline, or the minimums "
            "with columns={'min_flow': None}."
        )
    require_timetable(data, statement, expanded := expand(statement, clock), clock)
    return expanded


def _digits(network: Network) -> int:
    """The decimals that a flow keeps: enough for the smallest amount, and too few for noise."""
    amounts = np.concatenate([np.abs(network.supply), network.capacity]) / network.total
    unit = min(1e-6, 1e-3 * amounts[amounts > 1e-9].min(initial=1.0)) * network.total
    return max(0, -math.floor(math.log10(unit)))


def _bottlenecks(
    statement: Statement, network: Network, best: Cheapest, clock: Clock | None
) -> list[Bottleneck]:
    """Of the periods in which an edge is full, the one in which more room is worth most."""
    room = statement.network.capacity - statement.least
    full = np.flatnonzero((statement.edge >= 0) & (best.flow >= room - network.dust))
    toll = -network.reduced_cost(best.price)[full]
    full = full[np.argsort(-toll, kind="stable")]
    searched = full[: _MOST_ARCS_SEARCHED // max(len(room), 1)]
    saved = np.full(len(full), np.nan)
    saved[: len(searched)] = savings(network, best.flow, best.price, searched)
    saved[saved < 1e-9 * np.abs(network.cost[full]).max(initial=0)] = 0
    found: dict[int, Bottleneck] = {}
    for at in np.argsort(-saved, kind="stable"):
        edge, period = int(statement.edge[full[at]]), int(statement.period[full[at]])
        time = None if clock is None else period * clock.period
        found.setdefault(edge, Bottleneck(edge, float(f"{saved[at]:.7g}"), time))
    return list(found.values())


def _routes(
    data: Data, statement: Statement, flow: np.ndarray, shipped: np.ndarray, digits: int
) -> tuple[list[Route], dict[tuple[Any, Any], float]]:
    """The routes and the deliveries. What a place ships on no route meets its own demand."""
    network, names, (tail, head) = statement.network, node_names(data), data.edge_index.tolist()
    flow, circles = take_circles(network, np.where(statement.edge == LEFT_OVER, 0.0, flow))
    loads: dict[tuple[int, ...], float] = defaultdict(float)
    pairs: dict[tuple[int, int], float] = defaultdict(float)
    shipped, unit_costs = shipped.copy(), {}
    for at, (arcs, amount) in enumerate([*circles, *take_routes(network, flow)]):
        if edges := tuple(edge for edge in statement.edge[arcs].tolist() if edge >= 0):
            loads[edges] += amount
            unit_costs[edges] = float(network.cost[arcs].sum())
            if at >= len(circles):
                pairs[tail[edges[0]], head[edges[-1]]] += amount
                shipped[tail[edges[0]]] -= amount
    wanted = np.bincount(statement.node.clip(min=0), statement.wanted, data.num_nodes)
    for node in np.flatnonzero((shipped > 0) & (wanted > 0)).tolist():
        pairs[node, node] += float(shipped[node])
    routes = [
        Route(
            [names[node] for node in (tail[edges[0]], *(head[edge] for edge in edges))],
            list(edges),
            round(load, digits),
            unit_costs[edges],
        )
        for edges, load in sorted(loads.items(), key=lambda item: -item[1])
    ]
    # Rounding the flows leaves crumbs of a few units in the last place.
    crumb = 10.0 ** (1 - digits) if digits else 0.0
    return [route for route in routes if route.load > crumb], {
        (names[start], names[end]): round(amount, digits)
        for (start, end), amount in sorted(pairs.items(), key=lambda item: -item[1])
        if amount > crumb
    }


def _departures(statement: Statement, flow: np.ndarray, clock: Clock) -> list[Departure]:
    arcs = np.flatnonzero((statement.edge >= 0) & (flow > 0))
    edge, leaves = statement.edge[arcs], statement.period[arcs]
    times = (np.round(at * clock.period, 9) for at in (leaves, leaves + clock.durations[edge]))
    return sorted(map(Departure, *(column.tolist() for column in (*times, edge, flow[arcs]))))
