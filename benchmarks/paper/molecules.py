"""Folding chignolin: the table of methods, and RMSD against time."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.baselines.attraction import attraction_flow
from benchmarks.baselines.grsb import grsb
from benchmarks.baselines.kinetic import committor_guided, uncontrolled
from benchmarks.paper.harness import PARTICLES, SEED, Comparison, Study, terminal_tv
from torch_gsbog import Bridge
from torch_gsbog.applications import Folding
from torch_gsbog.datasets import chignolin_problem
from torch_gsbog.exact import solve

COLUMNS = ["Fold rate", "TV", "Barrier", "Mean free energy", "Objective"]
NANOSECONDS = 10


def score(bridge: Bridge) -> list[str]:
    folding = bridge.problem.score(bridge, PARTICLES, SEED)
    return [
        f"{folding.fold_rate:.2%}",
        f"{terminal_tv(bridge):.4f}",
        f"{folding.barrier:.2f}",
        f"{folding.mean_free_energy:.2f}",
        f"{bridge.objective():.2f}",
    ]


def run(study: Study) -> None:
    plain, weighted = chignolin_problem(0), chignolin_problem(10)
    table = Comparison(study, "molecules", COLUMNS, score)
    table.run("GSBoG, no cost", study.learn, plain)
    table.run("Exact, no cost", solve, plain, progress=False)
    table.run("GSBoG, free energy", study.learn, weighted)
    table.run("Exact, free energy", solve, weighted, progress=False)
    table.run("Uncontrolled", uncontrolled, weighted)

    # It aims at the basin, not at a law within it, so it is tuned to fold 99.7%.
    def unfolded(bridge: Bridge) -> tuple[float, float]:
        missed = bridge.marginals()[-1, weighted.target == 0].sum().item()
        return max(missed, 0.003), bridge.objective().item()

    grid = {"power": [1, 4, 16, 64, 256, 4096, 65536], "speed": [1, 20]}
    table.tune("Committor-guided", committor_guided, weighted, loss=unfolded, **grid)
    table.tune(
        "Attraction flow",
        attraction_flow,
        weighted,
        gain=[0.05, 0.035, 0.025, 0.2],
        sharpness=[1, 4],
    )
    if not study.quick:
        table.tune("GrSB", grsb, weighted, beta=[1, 3], intervals=[4], speed=[1, 2, 3, 4])
    study.save("molecules-rmsd", _rmsd(weighted, table.bridges))


def _rmsd(problem: Folding, bridges: dict[str, Bridge]) -> Figure:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    ax, time = figure.subplots(), np.linspace(0, NANOSECONDS, problem.steps + 1)
    for name, bridge in bridges.items():
        mean, spread = (values.numpy() for values in problem.rmsd(bridge))
        if name.startswith("Exact"):
            ax.plot(time, mean, "k--" if "no cost" in name else "k:", lw=1, label=name, zorder=3)
        else:
            (line,) = ax.plot(time, mean, lw=2, label=name)
            ax.fill_between(time, mean - spread, mean + spread, fc=line.get_color(), alpha=0.08)
    ax.set(xlabel="Time (ns)", ylabel="Cα RMSD (nm)", xlim=(0, NANOSECONDS), ylim=(0, None))
    figure.legend(loc="outside right center", frameon=False)
    return figure
