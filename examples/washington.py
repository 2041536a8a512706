"""Draw the supply chain on Washington's roads, with and without a price on congestion.

The road network is downloaded once, or read from the folder that GSBOG_DATA names.
"""

from pathlib import Path

from matplotlib.figure import Figure

from torch_gsbog import plot, solve
from torch_gsbog.datasets import washington_problem

bridges = {
    "Congestion-blind": solve(washington_problem(congestion=0)),
    "Congestion-aware": solve(washington_problem(congestion=1e4), tol=1e-3),
}
busiest = max(b.problem.total * b.edge_flow().max().item() for b in bridges.values())

figure = Figure((10.5, 7), dpi=140, layout="constrained")
left, right = figure.subplots(1, 2)
for ax, (name, bridge) in zip((left, right), bridges.items(), strict=True):
    crowd = bridge.report().peak_occupancy * bridge.problem.total
    ax.set_title(f"{name}\nup to {crowd:.0f} units at one junction", fontsize=11)
    plot.flow(bridge, ax, vmax=busiest, key=ax is right)
    # Zoom in on the east of the city, where the flows are.
    west, south, width, height = ax.dataLim.bounds
    ax.set_xlim(west + 0.27 * width, west + 0.93 * width)
    ax.set_ylim(south + 0.11 * height, south + 0.92 * height)
    ax.set_adjustable("box")
left.text(
    0, -0.04, "Roads: US Census Bureau. Supplies: Péter Kovács.", size=7, transform=left.transAxes
)
Path("outputs").mkdir(exist_ok=True)
figure.savefig("outputs/washington.png")
print("The map is in outputs/washington.png")
