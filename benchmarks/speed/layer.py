"""What convex costs, gradients, warm starts and commodities cost, on Washington."""

import argparse
import sys
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import torch

from benchmarks import instances
from benchmarks.measure import show_table, timed, timed_in_turns
from torch_gsbog import Bridge, Problem, solve
from torch_gsbog.costs import Capacity, Congestion, ConvexCost, EdgeCost, NodeCapacity, Snapshot

_TOL, _UNITS = 1e-4, 6360
_road = cache(instances.road)


def _solve(*costs: Any, tol: float = _TOL, start: Bridge | None = None) -> Bridge:
    return solve(_road().problem(costs), tol, progress=False, start=start)


def convex_costs(repeats: int) -> None:
    data, marginals = _road().data, _solve().marginals()
    room, between = data.capacity.double() / _UNITS, data.source + data.target == 0

    def bpr(flow: torch.Tensor, edge: torch.Tensor) -> torch.Tensor:
        return flow * (1 + 0.03 * (flow / room[edge]) ** 4)

    cubic = ConvexCost(lambda mass, node: 2e3 * mass**3 * between[node])
    depots = NodeCapacity(torch.where(between, 0.02, torch.inf), 1)
    seen = Snapshot(50, marginals[40:61].mean(0), 5.0)
    cases = {
        "Congestion(1e4)": [Congestion(1e4)],
        "ConvexCost, a cubic on nodes": [cubic],
        "ConvexCost, BPR on edges": [ConvexCost(bpr, "edge")],
        "ConvexCost, BPR on totals": [ConvexCost(bpr, "edge_total")],
        "Capacity(3180, total=True)": [Capacity(_UNITS / 2, total=True)],
        "NodeCapacity, 2% a node": [depots],
        "Snapshot, weight 5": [seen],
        "Snapshot, hard": [Snapshot(50, marginals[45:56].mean(0) * (marginals[50] > 0))],
        "Congestion, NodeCapacity and Snapshot": [Congestion(1e4), depots, seen],
    }
    rows: list[list[Any]] = []
    for name, costs in cases.items():
        timing = timed(partial(_solve, *costs), repeats, warm_up=not rows)
        report, ratio = (
            timing.result.report(1),
            timing.median / (rows[0][1] if rows else timing).median,
        )
        rows.append([name, timing, f"{ratio:.2f}×", report.objective, f"{report.gap:.0e}"])
    show_table("convex costs", ["cost", "solve", "of the first", "objective", "gap"], rows)


def gradients(repeats: int) -> None:
    cost, rows = torch.zeros(_road().data.num_edges, requires_grad=True), []
    for name, costs in (("none", []), ("Congestion(1e4)", [Congestion(1e4)])):
        solving = partial(_solve, EdgeCost(cost), *costs, tol=1e-6)
        bridge = solving()
        results = bridge.objective(), bridge.marginals(), bridge.edge_flow()
        slopes = [
            partial(torch.autograd.grad, result.square().sum(), cost, retain_graph=True)
            for result in (*results, bridge.coupling().values())
        ]
        works = ((work, 1 if costs else 9) for work in (solving, *slopes))
        forward, *backward = timed_in_turns(repeats, *works)
        rows.append([name, forward, *(f"{own.median / forward.median:.2f}×" for own in backward)])
    headings = ["cost", "solve", "objective", "marginals", "edge_flow", "coupling"]
    show_table("backward passes, in solves", headings, rows)


def warm_start(repeats: int) -> None:
    cost = _road().data.cost.double()
    cost, random = 0.1 * cost / cost.mean(), torch.Generator().manual_seed(0)
    start, rows = _solve(EdgeCost(cost), Congestion(1e4)), []
    noise = 0.01 * torch.randn(len(cost), generator=random)
    changes = {
        "each edge's cost by 1%, at random": [EdgeCost(cost * (1 + noise)), Congestion(1e4)],
        "all costs up by 1%": [EdgeCost(1.01 * cost), Congestion(1.01e4)],
    }
    for name, costs in changes.items():
        cold, warm = (
            timed(partial(_solve, *costs, start=s), repeats, False) for s in (None, start)
        )
        rows.append([name, cold, warm, f"{cold.median / warm.median:.2f}×"])
    show_table("warm start", ["change", "from nothing", "from the bridge", "ratio"], rows)


def commodities(repeats: int) -> None:
    """Origin-destination pairs on a grid of 12 × 12, which share a congestion."""
    data, random, rows = instances.grid_graph(12), torch.Generator().manual_seed(0), []
    rim = (data.pos % 11 == 0).any(1).nonzero().flatten()
    for count in (25, 100, 400):
        ends = torch.eye(144)[rim[torch.randint(len(rim), (2, count), generator=random)]]

        def run(ends: torch.Tensor = ends) -> Bridge:
            return solve(Problem(data, *ends, 30, costs=[Congestion(200)]), _TOL, progress=False)

        timing = timed(run, repeats, not rows)
        rows.append([count, timing, f"{1000 * timing.median / count:.1f} ms"])
    show_table("commodities", ["K", "solve", "for each"], rows)


def main(arguments: Sequence[str] = ()) -> None:
    tables = {table.__name__: table for table in (convex_costs, gradients, warm_start, commodities)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args(arguments)
    for name in options.only:
        tables[name](options.repeats)


if __name__ == "__main__":
    main(sys.argv[1:])
