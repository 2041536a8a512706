"""`plan` beside OR-Tools' minimum-cost flow: the cheapest plan, what spread buys, and timetables.

It needs `GSBOG_DATA` to name a folder with the files under dimacs/, road/ and tntp/. Name parts,
such as `spread`, to run only those.
"""

import os
import sys
import warnings
from bisect import bisect_left
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from ortools.graph.python.min_cost_flow import SimpleMinCostFlow
from torch_geometric.data import Data

from benchmarks.measure import show_table, timed
from torch_gsbog.applications import plan
from torch_gsbog.io import read_graph

EXAMPLE = Path(__file__).parents[2] / "examples" / "data"
FILES = "dimacs/transport_40x30.min", "dimacs/netgen_8_08a.min", "road/road_flow_01_DC_e.min"
SPREAD = 5


def networks() -> Iterator[tuple[str, Data]]:
    for path in (EXAMPLE, *(Path(os.environ["GSBOG_DATA"], name) for name in FILES)):
        yield "example" if path == EXAMPLE else path.stem, read_graph(path)


def or_tools(
    ends: np.ndarray, capacity: np.ndarray, cost: np.ndarray, supply: np.ndarray
) -> np.ndarray | None:
    """The flow, or None. All figures are whole numbers."""
    solver = SimpleMinCostFlow()
    arcs = solver.add_arcs_with_capacity_and_unit_cost(
        *ends, capacity.astype(int), cost.astype(int)
    )
    solver.set_nodes_supplies(np.arange(len(supply)), supply.astype(int))
    solver.solve_max_flow_with_min_cost()  # leaves a surplus behind
    return solver.flows(arcs) if solver.maximum_flow() == -supply.clip(max=0).sum() else None


def static(data: Data, ceiling: float = np.inf) -> np.ndarray | None:
    capacity = data.capacity.numpy().clip(max=ceiling)
    return or_tools(data.edge_index.numpy(), capacity, data.cost.numpy(), data.supply.numpy())


def under_lowest_ceiling(data: Data, budget: float, peak: int) -> np.ndarray | None:
    """How a skilled user of a linear program would spend the budget on the busiest edge."""

    def affordable(ceiling: int) -> bool:
        return (flow := static(data, ceiling)) is not None and flow @ data.cost.numpy() <= budget

    return static(data, bisect_left(range(peak), True, key=affordable))


def time_expanded(data: Data, periods: int) -> float:
    """The least cost, with times in periods. Zones are open."""
    size, times = data.num_nodes, np.append(data.time.long(), np.ones(data.num_nodes, int))
    tail, head = np.hstack([data.edge_index, np.tile(np.arange(size), (2, 1))])
    leaves, arc = np.nonzero(np.arange(periods + 1)[:, None] + times <= periods)
    ends = np.stack([leaves * size + tail[arc], (leaves + times[arc]) * size + head[arc]])
    capacity = np.append(data.capacity, np.full(size, data.source.sum()))[arc]
    cost = np.pad(data.cost, (0, size))[arc]
    supply = np.concatenate([data.source, np.zeros((periods - 1) * size), -data.target])
    return float(cost @ or_tools(ends, capacity, cost, supply))


def cheapest() -> None:
    rows = []
    for name, data in networks():
        ours, peer = (timed(partial(way, data), 1, data.num_edges < 100) for way in (plan, static))
        result, optimum = ours.result, float(peer.result @ data.cost.numpy())
        costs = [f"{cost:.10g}" for cost in (optimum, result.cost, result.lower_bound)]
        rows.append([name, *costs, (result.flow / data.capacity).max().item(), ours, peer])
    columns = ["input", "optimum", "plan", "bound", "peak load", "time", "OR-Tools"]
    show_table("plan_cheapest", columns, rows)


def spread() -> None:
    rows = []
    for name, data in networks():
        cost, capacity, least = data.cost.numpy(), data.capacity.numpy(), static(data)
        budget = (1 + SPREAD / 100) * (least @ cost)
        flows = {
            "OR-Tools": least,
            "OR-Tools, lowest ceiling": under_lowest_ceiling(data, budget, least.max()),
            f"spread={SPREAD}": plan(data, spread=SPREAD).flow.numpy(),
        }
        for way, flow in flows.items():
            load, hit = flow / capacity, flow.max() / data.source.sum().item()
            figures = load.max(), int((load > 0.99).sum()), hit, np.count_nonzero(flow)
            rows.append([name, way, flow @ cost / (least @ cost) - 1, *figures])
    columns = ["above cheapest", "peak load", "edges over 99%", "hit by a closure", "edges used"]
    show_table("plan_spread", ["input", "plan", *columns], rows)


def timetables() -> None:
    """A third of the trips' marginals, from the first fifth of the zones to the others."""
    rows = []
    for name, periods in (("SiouxFalls", 45), ("Anaheim", 45)):
        with warnings.catch_warnings(action="ignore"):
            roads = read_graph(Path(os.environ["GSBOG_DATA"], "tntp", f"{name}_net.tntp"))
        sends = torch.arange(roads.num_nodes) < roads.source.count_nonzero() // 5
        source, target = (roads.source * sends).round(), roads.target * ~sends
        target = (target * source.sum() / target.sum() / 3).round()
        data = Data(edge_index=roads.edge_index, num_nodes=roads.num_nodes, time=roads.time.ceil())
        data.cost, data.capacity = (100 * roads.time).round(), (roads.capacity / 60).round()
        data.source, data.target = source, target
        ours = timed(partial(plan, data, deadline=periods, period=1), 1, warm_up=False)
        peer = timed(partial(time_expanded, data, periods), 1, warm_up=False)
        last = max(departure.arrives for departure in ours.result.timetable)
        costs = [f"{cost:.10g}" for cost in (peer.result, ours.result.cost)]
        rows.append([name, periods, last, *costs, len(ours.result.bottlenecks), ours, peer])
    columns = ["periods", "last arrival", "optimum", "plan", "full edges", "time", "OR-Tools"]
    show_table("plan_timetables", ["input", *columns], rows)


if __name__ == "__main__":
    for part in (cheapest, spread, timetables):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
