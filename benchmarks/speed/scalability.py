"""The paper's scalability figure: learning against a time-expanded flow, on its four axes.

Each axis grows tenfold from one random graph. Both methods run under the same caps.
"""

import time
from functools import cache
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from benchmarks import instances
from benchmarks.baselines.w1_flow import min_cost_flow
from benchmarks.measure import OUTPUTS, Run, isolated, show_table
from torch_gsbog import GSBoG, Problem

FACTORS = 1, 3, 10
MAX_SECONDS, MAX_GB = 240, 4


class Size(NamedTuple):
    nodes: int = 10_000
    edges: int = 40_000
    steps: int = 40
    particles: int = 400

    def grown(self, axis: str, factor: int) -> "Size":
        # More nodes keep their degree.
        axes = ["nodes", "edges"] if axis == "nodes" else [axis]
        return self._replace(**{name: factor * getattr(self, name) for name in axes})

    def problem(self) -> Problem:
        return instances.random_graph(self.nodes, self.edges, self.steps).problem()


def learn(size: Size) -> tuple[float, float, float]:
    began = time.perf_counter()
    torch.manual_seed(0)
    bridge = GSBoG(particles=size.particles).fit(size.problem(), enable_progress_bar=False)
    seconds, report = time.perf_counter() - began, bridge.report()
    return seconds, report.terminal_tv, report.objective / report.lower_bound - 1


def flow(size: Size) -> tuple[float]:
    began = time.perf_counter()
    min_cost_flow(size.problem())
    return (time.perf_counter() - began,)


@cache
def measure(method: str, size: Size) -> Run:
    work = learn if method == "GSBoG" else flow
    return isolated(work, size, max_seconds=MAX_SECONDS, max_gb=MAX_GB)


def series(method: str, axis: str) -> list[Run]:
    """Runs along an axis. A method that has hit a cap is not given anything larger."""
    runs: list[Run] = []
    for factor in FACTORS:
        size = Size() if (method, axis) == ("OR-Tools", "particles") else Size().grown(axis, factor)
        runs.append(measure(method, size))
        if runs[-1].stopped:
            break
    return runs


def draw(results: dict[tuple[str, str], list[Run]]) -> Figure:
    figure = Figure(figsize=(11, 4.8), layout="constrained")
    panels = figure.subplots(2, 4, sharex="col", sharey="row")
    for (method, axis), runs in results.items():
        memory, clock = panels[:, Size._fields.index(axis)]
        sizes = [getattr(Size(), axis) * factor for factor in FACTORS]
        colour, cross = ("C0", "+") if method == "GSBoG" else ("C1", "x")
        done = [run for run in runs if not run.stopped]
        at = sizes[: len(done)]
        memory.plot(at, [run.peak_gb for run in done], "o-", color=colour, label=method)
        clock.plot(at, [run.result[0] for run in done], "o-", color=colour)
        if stopped := runs[-1].stopped:
            panel, cap = (memory, MAX_GB) if "memory" in stopped else (clock, MAX_SECONDS)
            panel.plot(sizes[len(done)], cap, cross, color=colour, markersize=9, markeredgewidth=2)
        clock.set(xscale="log", yscale="log", xlabel=axis)
        clock.set_xticks(sizes, [f"{size:,}" for size in sizes])
        clock.set_xticks([], minor=True)
    panels[0, 0].set(ylabel="peak memory (GB)", ylim=(0, 1.1 * MAX_GB))
    panels[1, 0].set_ylabel("time (s)")
    panels[1, 0].yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    panels[1, 0].yaxis.set_major_formatter("{x:g}")
    panels[1, 0].yaxis.set_minor_formatter("")
    panels[0, 0].plot([], [], "kx", label="stopped at a cap")
    panels[0, 0].legend(frameon=False)
    return figure


def main() -> None:
    results = {(m, axis): series(m, axis) for axis in Size._fields for m in ("GSBoG", "OR-Tools")}
    rows = []
    for (method, axis), runs in results.items():
        for factor, run in zip(FACTORS, runs, strict=False):
            if run.stopped:
                rows.append([axis, factor, method, run.stopped, *[""] * 5])
                continue
            seconds, *quality = run.result
            growth = f"{seconds / runs[0].result[0]:.1f}×", f"{run.peak_gb / runs[0].peak_gb:.1f}×"
            shown = [f"{quality[0]:.4f}", f"{quality[1]:+.2%}"] if quality else ["", ""]
            rows.append([axis, factor, method, f"{seconds:.1f} s", run.peak_gb, *growth, *shown])
    columns = [
        "axis",
        "factor",
        "method",
        "time",
        "peak GB",
        "time grew",
        "memory grew",
        "TV",
        "gap",
    ]
    show_table("scalability", columns, rows)
    draw(results).savefig(OUTPUTS / "scalability.png", dpi=110)


if __name__ == "__main__":
    main()
