"""What all pictures share."""

from collections.abc import Iterable
from typing import Any, cast

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, ListedColormap
from matplotlib.figure import Figure

from torch_gsbog.problem import Problem
from torch_gsbog.problem.graph import node_names

# Light to dark, so that it reads in grey and to colour-blind eyes.
_MAGMA = colormaps["magma_r"]
HEAT = LinearSegmentedColormap.from_list("heat", ["#f8f8f6", *_MAGMA(np.linspace(0.08, 0.92, 11))])
# The same without its palest part, which would vanish as a thin line on white.
LINE_HEAT = ListedColormap(_MAGMA(np.linspace(0.08, 0.92, 256)))
ROAD, SOURCE, TARGET, INK = "#d0d4da", "#0f9d76", "#2166c4", "#30343b"
DPI = 150
_LONGEST_LABEL = 22


def canvas(ax: Axes | None, width: float, height: float) -> tuple[Figure, Axes]:
    """The caller's axes and their figure, or new ones that pyplot does not keep alive."""
    if ax is None:
        ax = Figure((width, height), dpi=DPI, layout="constrained").subplots()
    return cast(Figure, ax.get_figure(root=True)), ax


def colour_bar(ax: Axes, colours: ScalarMappable, label: str, **options: Any) -> None:
    bar = ax.figure.colorbar(colours, ax=ax, aspect=30, pad=0.02, fraction=0.05, **options)
    bar.set_label(label, fontsize=9)
    bar.ax.tick_params(labelsize=8, length=2)
    bar.ax.set_frame_on(False)


def labels(problem: Problem, nodes: Iterable[int]) -> list[str]:
    """Node names, shortened, and with dollar signs kept from starting a formula."""
    names = node_names(problem.data)
    texts = (str(names[node]) for node in nodes)
    short = (t if len(t) <= _LONGEST_LABEL else f"{t[: _LONGEST_LABEL - 1]}…" for t in texts)
    return [text.replace("$", r"\$") for text in short]


def amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
