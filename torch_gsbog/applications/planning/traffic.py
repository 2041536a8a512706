"""The plan for trips between zones: the equilibrium in which no driver gains by another route."""

import torch
from torch_geometric.data import Data

from torch_gsbog.applications.planning.records import Bottleneck, Route
from torch_gsbog.applications.planning.result import Plan
from torch_gsbog.exact.traffic import assign_trips
from torch_gsbog.problem.graph import node_names
from torch_gsbog.problem.trips import checked_trips

_MAIN_PAIRS, _ROUTES_OF_A_PAIR = 20, 3


def plan_traffic(data: Data, spread: float) -> Plan:
    """`spread` is a share of Beckmann's objective."""
    if "min_flow" in data and bool(data.min_flow.any()):
        raise ValueError(
            "Minimum flows do not combine with trips, which choose their own routes. Leave them "
            "out with columns={'min_flow': None}."
        )
    result, names = assign_trips(data, slack=spread), node_names(data)
    ends, trips = checked_trips(data, "trip_index", "trips")
    ends, row = ends.unique(dim=1, return_inverse=True)
    trips, order = torch.bincount(row, trips).sort(descending=True, stable=True)
    pairs = list(zip(*ends[:, order].tolist(), trips.tolist(), strict=True))
    routes = [
        Route([names[node] for node in route.nodes], route.edges, route.share * load, route.price)
        for start, end, load in [pair for pair in pairs if pair[0] != pair[1]][:_MAIN_PAIRS]
        for route in result.routes(start, end, _ROUTES_OF_A_PAIR)
    ]
    worth, edges = result.capacity_value.sort(descending=True, stable=True)
    # A curve has no last unit, so the bottlenecks are the edges where capacity is worth much.
    count = int((worth > 0.01 * worth[0]).sum())
    notes = [
        "This is the traffic equilibrium, in which no trip gains by another route. What it makes "
        "least is Beckmann's objective, not the total cost."
    ]
    if "capacity" in data:
        notes.append(
            "Roads get slower towards their capacity and may exceed it. Savings are those of an "
            "edge's present users, before any trip changes its route."
        )
    if spread:
        notes.append(f"Up to {100 * spread:g}% of the objective is spent on more routes.")
    return Plan(
        data,
        flow=result.flow,
        unit_cost=result.price,
        cost=float(result.flow @ result.price.nan_to_num(posinf=0.0)),
        lower_bound=result.lower_bound,
        objective=result.objective,
        bottlenecks=list(map(Bottleneck, edges[:count].tolist(), worth[:count].tolist())),
        deliveries={(names[start], names[end]): load for start, end, load in pairs if load},
        routes=sorted(routes, key=lambda route: -route.load),
        notes=notes,
    )
