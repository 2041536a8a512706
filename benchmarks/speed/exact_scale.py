"""The exact solver on a million nodes, how it grows, and the sweep beside memory bandwidth."""

import argparse
import sys
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch

from benchmarks import instances
from benchmarks.instances import Instance
from benchmarks.measure import Timing, isolated, show_table, timed
from torch_gsbog.costs import Congestion
from torch_gsbog.exact import solve
from torch_gsbog.ops.sweep import Span, sweep_columns

# Nodes, edges and steps, and the base and the tenfold problem along each of them.
_TENFOLD = {
    "nodes and edges": ((10**4, 5 * 10**4, 100), (10**5, 5 * 10**5, 100)),
    "nodes and edges, past the cache": ((10**5, 5 * 10**5, 100), (10**6, 5 * 10**6, 100)),
    "edges": ((10**5, 5 * 10**5, 100), (10**5, 5 * 10**6, 100)),
    "steps": ((10**5, 5 * 10**5, 40), (10**5, 5 * 10**5, 400)),
}


def _million(graph: str, steps: int = 400) -> Instance:
    if graph == "grid":
        return instances.grid(1000, steps)
    return instances.random_graph(10**6, 5 * 10**6, steps)


def _solve_and_use(graph: str) -> list[Any]:
    instance, marks = _million(graph, 400 if graph == "grid" else 100), []
    marks.append(time.perf_counter())
    bridge = solve(instance.problem(), tol=1e-6, progress=False)
    marks.append(time.perf_counter())
    bridge.sample(5000, seed=0)
    marks.append(time.perf_counter())
    report = bridge.report()
    marks.append(time.perf_counter())
    seconds = torch.tensor(marks, dtype=torch.float64).diff().tolist()
    return [*(f"{x:.1f} s" for x in seconds), report.objective, report.terminal_tv, report.gap]


def million_nodes(graphs: Sequence[str] = ("random", "grid")) -> None:
    rows = []
    for graph in graphs:
        run = isolated(_solve_and_use, graph, max_seconds=600, max_gb=4)
        rows.append([graph, f"{run.peak_gb:.2f} GB", *(run.result or [run.stopped])])
    columns = [
        "graph",
        "peak",
        "Problem and solve",
        "5000 paths",
        "report",
        "objective",
        "TV",
        "gap",
    ]
    show_table("exact_million", columns, rows)


def _solve_wall(side: int) -> list[float]:
    report = solve(instances.wall(side).problem([Congestion(1e5)]), 1e-4, progress=False).report()
    return [report.objective, report.gap / report.objective]


def wall() -> None:
    runs = {side: isolated(_solve_wall, side) for side in (500, 1000)}
    rows = [[side, run, *(run.result or [])] for side, run in runs.items()]
    show_table("exact_wall", ["side", "solve and report", "objective", "proven gap"], rows)


def _solve_seconds(size: tuple[int, int, int]) -> tuple[float, ...]:
    instance = instances.random_graph(*size)
    return timed(lambda: solve(instance.problem(), progress=False), 5).seconds


def tenfold() -> None:
    sizes = sorted({size for pair in _TENFOLD.values() for size in pair})
    runs, rows = {size: isolated(_solve_seconds, size) for size in sizes}, []
    for axis, pair in _TENFOLD.items():
        base, large = (Timing(runs[size].result) for size in pair)
        little, much = (runs[size].peak_gb - runs[size].baseline_gb for size in pair)
        memory = f"{little:.3f} to {much:.3f} GB"
        ratios = f"{large.median / base.median:.1f}×", f"{much / little:.1f}×"
        rows.append([axis, pair[0], base, large, ratios[0], memory, ratios[1]])
    columns = ["ten times the", "from", "base", "tenfold", "time", "above imports", "memory"]
    show_table("exact_tenfold", columns, rows)


def bandwidth() -> None:
    """Bytes are those that a step must read and write once: neighbours' values count each time."""
    left, right, out = torch.ones(3, 2**25, dtype=torch.float64)
    triad = timed(partial(torch.add, left, right, alpha=2.0, out=out))
    rows = [["memory: a = b + 2c", triad, "", f"{3 * left.nbytes / triad.median / 1e9:.1f}"]]
    for graph in ("grid", "random"):
        walk = _million(graph, steps=40).problem().walk
        for columns in (1, 12):
            nodes = torch.arange(columns)
            sweep = timed(partial(sweep_columns, walk, Span.whole(walk), nodes, nodes), 3, False)
            per_step = walk.num_slots * (4 + 8 + 8 * columns) + walk.num_nodes * (25 + 8 * columns)
            per_move = f"{sweep.median / walk.steps / walk.num_slots * 1e9:.2f}"
            speed = f"{per_step * walk.steps / sweep.median / 1e9:.1f}"
            rows.append([f"{graph}, {columns} columns, 40 steps", sweep, per_move, speed])
    show_table("exact_bandwidth", ["work", "time", "ns a move", "GB/s"], rows)


def main(arguments: Sequence[str] = ()) -> None:
    by_name = {part.__name__: part for part in (bandwidth, tenfold, million_nodes, wall)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=by_name, default=list(by_name))
    for name in parser.parse_args(arguments).only:
        by_name[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
