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
aware = Problem(data, "source", "target", steps=50, costs=[Congestion(3000)])

runs = {
    "blind, learned": lambda: GSBoG().fit(blind),
    "aware, learned": lambda: GSBoG().fit(aware),
    "aware, exact": lambda: solve(aware),
}
table = Table(
    "congestion", "off target", "busiest\nbridge", "busiest\njunction", "objective", "time"
)
bridges = {}
for name, run in runs.items():
    start = time.perf_counter()
    bridges[name] = run()
    seconds = time.perf_counter() - start
    report = bridges[name].report()
    crossing = aware.total * bridges[name].edge_flow()[data.is_bridge].max().item()
    crowd = aware.total * report.peak_occupancy
    figures = f"{report.terminal_tv:.2%}", f"{crossing:.0f}", f"{crowd:.0f}"
    table.add_row(name, *figures, f"{report.objective:.2f}", f"{seconds:.1f} s")
Console().print(table)
print("Bridge: crossings in all, repeats included. Junction: vehicles at one time.")
print("The blind objective leaves out congestion, so it does not compare with the other two.")

figure = Figure((16, 5), dpi=110, layout="constrained")
busiest = max(aware.total * bridge.edge_flow().max().item() for bridge in bridges.values())
for ax, (name, bridge) in zip(figure.subplots(1, 3), bridges.items(), strict=True):
    x, y = data.river.T
    ax.fill_betweenx(y, x - 0.9, x + 0.9, color="#d5e8f7", linewidth=0)
    ax.set_title(f"Congestion-{name}")
    plot.flow(bridge, ax, vmax=busiest)
Path("outputs").mkdir(exist_ok=True)
figure.savefig("outputs/demo.png")
print("The map is in outputs/demo.png")
