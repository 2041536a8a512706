"""The paper's two pictures of an assignment."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

_COLOURS = "Blues"
_FAINTEST = 1e-3
# With more rows or columns than this, their numbers would overlap.
_MOST_LABELS = 30


def draw_plan(plan: np.ndarray, assigned: np.ndarray, optimum: np.ndarray) -> Figure:
    figure = Figure(figsize=(9, 4.4), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[2, 3])
    choice = plan / plan.sum(1, keepdims=True).clip(min=1e-300)
    _bipartite(left, choice)
    _heat_map(right, choice, assigned, optimum)
    figure.colorbar(right.images[0], label="share of the row")
    return figure


def _bipartite(ax: Axes, choice: np.ndarray) -> None:
    heights = [-(np.arange(size) + 0.5) / size for size in choice.shape]
    row, column = np.nonzero(choice > _FAINTEST)
    order = choice[row, column].argsort()
    row, column, size = row[order], column[order], min(1, 20 / max(choice.shape))
    lines = [[(0, heights[0][i]), (1, heights[1][j])] for i, j in zip(row, column, strict=True)]
    share = choice[row, column]
    ax.add_collection(
        LineCollection(
            lines, array=share, cmap=_COLOURS, clim=(-0.2, 1), lw=size * (0.5 + 2.5 * share)
        )
    )
    for side, (name, height) in enumerate(zip(("rows", "columns"), heights, strict=True)):
        ax.scatter(np.full(len(height), side), height, 40 * size**2, "0.25", zorder=3)
        ax.text(side, 0.01, name, ha="center")
        for number, y in enumerate(height if len(height) <= _MOST_LABELS else []):
            ax.text(1.2 * side - 0.1, y, str(number), ha="center", va="center", fontsize=8)
    ax.set(xlim=(-0.2, 1.2), ylim=(-1, 0.05))
    ax.set_axis_off()


def _heat_map(ax: Axes, choice: np.ndarray, assigned: np.ndarray, optimum: np.ndarray) -> None:
    ax.imshow(choice, cmap=_COLOURS, vmin=0, vmax=1)
    cell = (230 / max(choice.shape)) ** 2
    rows = np.flatnonzero(assigned >= 0)
    ax.scatter(assigned[rows], rows, cell, marker="s", fc="none", ec="tab:red", label="assigned")
    row, column = optimum.nonzero()
    ax.scatter(column, row, cell / 8, "tab:orange", label="optimal")
    ax.set(xlabel="column", ylabel="row")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    scale = 11 / cell**0.5
    ax.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, markerscale=scale
    )
