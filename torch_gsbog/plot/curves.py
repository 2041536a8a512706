"""Training curves, from the file that Lightning's `CSVLogger` writes."""

import csv
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torch_gsbog.bridge.storage_file import FilePath
from torch_gsbog.plot import style

_PANELS = {
    "ipf_loss": "gIPF loss",
    "td_loss": "TD loss",
    "terminal_tv": "terminal TV",
    "objective": "objective",
    "gap": "gap in training",
    "val_gap": "held-out gap",
}
_COLOUR = "#8c2981"


def training(log: FilePath) -> Figure:
    """The two losses, the terminal TV and the objective, or a family's gaps, by training step.

    Args:
        log: A `metrics.csv` of Lightning's `CSVLogger`, or the folder that holds it.
    """
    path = Path(log, "metrics.csv") if Path(log).is_dir() else Path(log)
    with open(path, newline="", encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row.get("step")]
    curves = {
        title: np.array(points, dtype=float)
        for key, title in _PANELS.items()
        if (points := [(row["step"], row[key]) for row in rows if row.get(key)])
    }
    if not curves:
        raise ValueError(
            f"{path} has no value of {', '.join(_PANELS)}. "
            "Pass the metrics.csv of a training run with a CSVLogger."
        )
    figure = Figure((2.9 * len(curves), 2.7), dpi=style.DPI, layout="constrained")
    axes = figure.subplots(1, len(curves), squeeze=False, sharex=True)[0]
    for ax, (title, curve) in zip(axes, curves.items(), strict=True):
        _draw(ax, title, *curve.T)
    return figure


def _draw(ax: Axes, title: str, steps: np.ndarray, values: np.ndarray) -> None:
    ax.plot(steps, values, color=_COLOUR, linewidth=1.2, marker="." if len(steps) < 30 else "")
    if values.min() > 0 and values.max() > 20 * values.min():
        ax.set_yscale("log")
    ax.set_title(title, loc="left", fontsize=10)
    ax.set_title(f"last: {values[-1]:.4g}", loc="right", fontsize=8, color=style.INK)
    ax.set_xlabel("training step", fontsize=9)
    ax.tick_params(labelsize=8)
    ax.grid(color=style.ROAD, linewidth=0.5)
    ax.spines[["top", "right"]].set_visible(False)
