"""The flow on the map."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from torch import Tensor

from torch_gsbog.bridge import Bridge
from torch_gsbog.plot import style
from torch_gsbog.plot.layout import positions
from torch_gsbog.problem import Problem
from torch_gsbog.problem.masses import all_commodities

# More lines than these add time and no detail.
_MOST_ROADS, _MOST_FLOWS = 200_000, 30_000
# Up to these counts, names and arrows leave the picture readable.
_MOST_NAMES, _MOST_ARROWS = 30, 120
_FAINTEST = 0.004  # of the top of the colour scale


def flow(
    bridge: Bridge,
    ax: Axes | None = None,
    *,
    peak: bool = False,
    vmax: float | None = None,
    pos: Tensor | None = None,
    key: bool = True,
) -> Figure:
    """Each edge's flow as its width and colour, in the unit of the source.

    Args:
        bridge: What to draw.
        ax: Axes to draw on, in place of a new figure.
        peak: Show the flow in each edge's busiest step, not the sum over all steps.
        vmax: The top of the colour scale. Give two maps the same one to compare them.
        pos: Coordinates [N, 2], in place of `data.pos`. With neither, a layout is computed.
        key: Whether to draw the colour bar and the legend.

    Example:
        >>> plot.flow(bridge).savefig("flow.png")
    """
    problem = bridge.problem
    points = positions(problem, pos)
    figure, ax = draw_roads(problem, points, ax)
    shares = bridge._summary.flow_peak if peak else bridge.edge_flow()
    values = (problem.edge_units * shares).detach().cpu().numpy()
    top = vmax or values.max(initial=0) or 1.0
    shown = np.argsort(values)[-_MOST_FLOWS:]  # the busiest last, so on top
    shown = shown[values[shown] > _FAINTEST * top]
    segments = points[problem.data.edge_index.cpu().numpy().T[shown]]
    norm = PowerNorm(0.6, 0, top)
    widest = np.clip(20 / (1 + problem.num_edges) ** 0.25, 3, 6)
    lines = LineCollection(
        list(segments),
        array=values[shown],
        cmap=style.LINE_HEAT,
        norm=norm,
        linewidths=widest * (0.08 + 0.92 * norm(values[shown], clip=True)),
        capstyle="round",
        zorder=2,
    )
    ax.add_collection(lines)
    if problem.num_edges <= _MOST_ARROWS:
        _draw_arrows(ax, segments, lines)
    draw_terminals(bridge, points, ax)
    if key:
        draw_key(ax, lines, "flow in the busiest step" if peak else "flow over all steps")
    return figure


def draw_key(ax: Axes, colours: ScalarMappable, label: str, **options: Any) -> None:
    style.colour_bar(ax, colours, label, shrink=0.6, **options)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False, fontsize=9)


def draw_roads(problem: Problem, points: np.ndarray, ax: Axes | None) -> tuple[Figure, Axes]:
    width, height = np.nanmax(points, axis=0) - np.nanmin(points, axis=0)
    figure, ax = style.canvas(ax, 7.5, 0.6 + 6.5 * np.clip(height / (width or 1), 0.4, 1.2))
    edges = problem.data.edge_index.cpu().numpy().T
    segments = points[edges[:: 1 + len(edges) // _MOST_ROADS]]
    # One line with gaps draws many times faster than a line for each edge.
    line = np.pad(segments, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
    thickness = np.clip(6 / (1 + len(edges)) ** 0.27, 0.2, 1.2)
    ax.plot(*line.T, color=style.ROAD, linewidth=thickness, zorder=1, rasterized=len(line) > 1e5)
    if problem.num_nodes <= _MOST_NAMES:
        x, y = points.T
        ax.scatter(x, y, s=22, color="white", edgecolors=style.INK, linewidths=0.7, zorder=3)
    ax.set_aspect("equal", adjustable="datalim")
    ax.margins(0.06 if problem.num_nodes <= _MOST_NAMES else 0.02)
    ax.set_axis_off()
    return figure, ax


def draw_terminals(bridge: Bridge, points: np.ndarray, ax: Axes) -> None:
    problem = bridge.problem
    end = bridge._summary.arrived if problem.target is None else problem.target
    masses = [all_commodities(mass).cpu().numpy() for mass in (problem.source, end)]
    largest = max(mass.max() for mass in masses)
    terminals = np.flatnonzero(masses[0] + masses[1] > _FAINTEST * largest)
    area = np.clip(6000 / len(terminals), 4, 130)
    kinds = ("source", "^", style.SOURCE), ("target", "s", style.TARGET)
    for mass, (label, marker, colour) in zip(masses, kinds, strict=True):
        nodes = terminals[mass[terminals] > 0]
        ax.scatter(
            points[nodes, 0],
            points[nodes, 1],
            s=area * (0.25 + 0.75 * mass[nodes] / largest) * (1 if marker == "^" else 0.75),
            marker=marker,
            color=colour,
            edgecolors="white",
            linewidths=area / 130,
            label=label,
            zorder=5 if marker == "^" else 4,
        )
    if problem.num_nodes <= _MOST_NAMES:
        _draw_names(problem, np.arange(problem.num_nodes), points, ax)
    elif len(terminals) <= _MOST_NAMES and _has_worded_names(problem, terminals):
        _draw_names(problem, terminals, points, ax)


def _has_worded_names(problem: Problem, nodes: np.ndarray) -> bool:
    return not all(text.isdigit() for text in style.labels(problem, nodes))


def _draw_names(problem: Problem, nodes: np.ndarray, points: np.ndarray, ax: Axes) -> None:
    backing = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1}
    for text, point in zip(style.labels(problem, nodes), points[nodes], strict=True):
        ax.annotate(
            text,
            tuple(point),
            (0, 9),
            textcoords="offset points",
            ha="center",
            fontsize=8,
            color=style.INK,
            bbox=backing,
            zorder=6,
        )


def _draw_arrows(ax: Axes, segments: np.ndarray, lines: LineCollection) -> None:
    colours = lines.to_rgba(np.asarray(lines.get_array()))
    widths = np.atleast_1d(lines.get_linewidth())
    drawn = zip(segments, np.asarray(lines.get_array()), colours, widths, strict=False)
    flows: dict[bytes, float] = {}
    for (tail, head), amount, colour, width in reversed(list(drawn)):
        flows.setdefault(np.r_[tail, head].tobytes(), amount)
        hidden = flows.get(np.r_[head, tail].tobytes(), 0) > 2 * amount  # by the opposite flow
        if not hidden and np.abs(head - tail).sum() > 0:  # neither a loop nor off the map
            arrow = {"arrowstyle": "-|>", "color": colour, "mutation_scale": 7 + 3.5 * width}
            tip, base = tail + 0.68 * (head - tail), tail + 0.67 * (head - tail)
            shape = {"shrinkA": 0, "shrinkB": 0, "linewidth": 0}
            ax.annotate("", tuple(tip), tuple(base), arrowprops=arrow | shape, zorder=2)
