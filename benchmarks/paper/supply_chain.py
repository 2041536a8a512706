"""The supply chain in Washington: the table of methods, where GrSB stops, and three figures."""

import contextlib

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from benchmarks.baselines import grsb
from benchmarks.baselines.attraction import attraction_flow
from benchmarks.baselines.w1_flow import w1_flow
from benchmarks.measure import isolated
from benchmarks.paper.harness import PARTICLES, SEED, Comparison, Study, Table
from torch_gsbog import Bridge, ConvergenceError, plot
from torch_gsbog.applications import SupplyChain
from torch_gsbog.costs import EdgeCost
from torch_gsbog.datasets import washington_problem
from torch_gsbog.exact import solve

COLUMNS = [
    "TV",
    "Sampled TV",
    "Mean congestion",
    "Peak occupancy",
    "Flow / capacity",
    "KL",
    "Objective",
]
BLIND, AWARE = "GSBoG, no cost", "GSBoG, congestion"
# GrSB needs some forty Newton steps, so at this cap on one it would take ten minutes.
GRSB_STEP_SECONDS, GRSB_GB = 15, 4


def score(bridge: Bridge) -> list[str]:
    report = bridge.report(PARTICLES, SEED)
    sampled = report.sampled
    return [
        f"{report.terminal_tv:.4f}",
        f"{sampled.terminal_tv:.3f}",
        f"{sampled.mean_congestion:.1f}",
        f"{sampled.peak_occupancy:.0f}",
        f"{sampled.max_load:.2f}",
        f"{report.kl:.1f}",
        f"{report.objective:.2f}",
    ]


def run(study: Study) -> None:
    blind, aware = washington_problem(congestion=0), washington_problem()
    table = Comparison(study, "supply-chain", COLUMNS, score)
    table.run(BLIND, study.learn, blind)
    table.run("Exact, no cost", solve, blind, progress=False)
    table.run(AWARE, study.learn, aware)
    table.run("Exact, congestion", solve, aware, tol=1e-4, progress=False)
    if not study.quick:
        heavier = washington_problem(congestion=1e5)
        table.run(
            "Exact, ten times the congestion weight", solve, heavier, tol=1e-3, progress=False
        )
    table.tune("Attraction flow", attraction_flow, aware, gain=[1, 0.4], sharpness=[1, 2, 4, 8])
    if not study.quick:
        table.run("W1 flow", w1_flow, aware)
        table.run("W1 flow, half capacity", w1_flow, aware, usable=0.5)
        table.tune("GrSB", grsb.grsb, aware, beta=[1.0], intervals=[2, 4], speed=[1, 2, 3, 4])
        _grsb_limit(study)

    learned = {name: table.bridges[name] for name in (BLIND, AWARE)}
    tolled = SupplyChain(
        aware.data,
        steps=aware.steps,
        costs=[*aware.costs, EdgeCost(torch.ones(aware.num_edges), 2)],
    )
    direct = {"Exact, congestion and 2 nats a hop": solve(tolled, tol=1e-3, progress=False)}
    _routes(study, aware, learned | direct)
    figure = Figure(figsize=(10, 5), layout="constrained")
    for ax, (name, bridge) in zip(figure.subplots(1, 2), learned.items(), strict=True):
        plot.flow(bridge, ax, vmax=aware.total * learned[BLIND].edge_flow().max().item())
        ax.set_title(name)
    study.save("supply-chain-map", figure)


def _routes(study: Study, problem: SupplyChain, bridges: dict[str, Bridge]) -> None:
    """Path overhead against Dijkstra, and edge use."""
    columns = ["Median hop overhead", "Mean", "Peak edge", "Mean of top 100 edges", "Edges used"]
    table = Table(study, "supply-chain-routes", ["Method", *columns])
    figure = Figure(figsize=(10, 3), layout="constrained")
    histogram, *bars = figure.subplots(1, 4, width_ratios=[3, 1, 1, 1])
    for name, bridge in bridges.items():
        overhead = problem.path_overhead(bridge, particles=PARTICLES, seed=SEED).numpy()
        use = problem.edge_use(bridge, PARTICLES, SEED)
        table.add(
            name,
            f"{np.median(overhead):.0%}",
            f"{overhead.mean():.0%}",
            *(f"{value:.0f}" for value in use),
        )
        histogram.hist(
            overhead.clip(max=2), np.linspace(0, 2, 41), histtype="step", lw=2, label=name
        )
        for ax, title, value in zip(bars, columns[2:], use, strict=True):
            ax.bar_label(ax.bar(name, value), fmt="%.0f")
            ax.set(xlabel=title, xticks=[], yticks=[], frame_on=False)
    histogram.set(xlabel="Hops beyond Dijkstra's path (last bin: 200% or more)", ylabel="Particles")
    histogram.xaxis.set_major_formatter(PercentFormatter(1))
    histogram.legend(frameon=False)
    study.save("supply-chain-routes", figure)


def _grsb_limit(study: Study) -> None:
    """Refine GrSB's time grid towards the 100 steps of the others, until it hits a cap."""
    table = Table(study, "supply-chain-grsb", ["Time intervals", "Unknowns", "One Newton step"])
    nodes = washington_problem().num_nodes
    for intervals in (8, 16, 32, 100):
        step = isolated(_newton_step, intervals, max_seconds=GRSB_STEP_SECONDS, max_gb=GRSB_GB)
        table.add(intervals, f"{(2 * intervals - 1) * nodes:,}", step)
        if step.stopped:
            break


def _newton_step(intervals: int) -> None:
    with contextlib.suppress(ConvergenceError):
        grsb.solve_path(washington_problem(), 1.0, intervals, iterations=1)
