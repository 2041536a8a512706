"""Route 1,200 vehicles across a river, with and without a price on congestion."""

import time
from pathlib import Path

import torch
from matplotlib.figure import Figure
from rich.console import Console
from rich.table import Table

from torch_gsbog import GSBoG, Problem, plot, solve
from torch_gsbog.costs import Congestion
from torch_gsbog.datasets import city

torch.manual_seed(0)
data = city()
blind = Problem(data, "source", "target", steps=50)
aware = Problem(data, "source", "target", steps=50, costs=[Congestion(1000)])

runs = {
    "learned, congestion-blind": lambda: GSBoG().fit(blind),
    "learned, congestion-aware": lambda: GSBoG().fit(aware),
    "exact, congestion-aware": lambda: solve(aware),
}
table = Table("policy", "missed target", "peak at a junction", "objective", "seconds")
bridges = {}
for name, run in runs.items():
    start = time.perf_counter()
    bridges[name] = run()
    seconds = time.perf_counter() - start
    report = bridges[name].report()
    peak = report.peak_occupancy * aware.total
    table.add_row(
        name,
        f"{report.terminal_tv:.2%}",
        f"{peak:.0f}",
        f"{report.objective:.2f}",
        f"{seconds:.1f}",
    )
table.caption = "The first row's objective leaves out congestion."
Console().print(table)

figure = Figure((15, 4.8), dpi=110, layout="constrained")
busiest = max(aware.total * bridge.edge_flow().max().item() for bridge in bridges.values())
for ax, (name, bridge) in zip(figure.subplots(1, 3), bridges.items(), strict=True):
    x, y = data.river.T
    ax.fill_betweenx(y, x - 0.9, x + 0.9, color="#d5e8f7", linewidth=0)
    ax.set_title(name)
    plot.flow(bridge, ax, vmax=busiest, key=ax.get_subplotspec().is_last_col())
Path("outputs").mkdir(exist_ok=True)
figure.savefig("outputs/demo.png")
print("The map is in outputs/demo.png")
