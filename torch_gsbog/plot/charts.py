"""Heat maps of where the mass waits, and of who goes where."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torch_gsbog.bridge import Bridge
from torch_gsbog.bridge.push import push_source
from torch_gsbog.checks import as_count
from torch_gsbog.plot import style
from torch_gsbog.problem.masses import all_commodities

_MOST_TICKS, _MOST_WRITTEN = 40, 12


def occupancy(
    bridge: Bridge, ax: Axes | None = None, *, nodes: int = 25, vmax: float | None = None
) -> Figure:
    """The mass at the most crowded nodes at each step, sources and targets aside.

    Args:
        bridge: What to draw.
        ax: Axes to draw on, in place of a new figure.
        nodes: How many nodes to show. They are sorted by the time of their crowd.
        vmax: The top of the colour scale. Give two charts the same one to compare them.

    Example:
        >>> plot.occupancy(bridge, nodes=10).savefig("occupancy.png")
    """
    problem = bridge.problem
    peaks = bridge._summary.occupancy_peak
    between = peaks * problem.terms.crowdable
    busiest = _largest(between if bool(between.any()) else peaks, as_count("nodes", nodes))
    later = (step.after[busiest] for step in push_source(problem, bridge._policy))
    shares = torch.stack([all_commodities(problem.source)[busiest], *later], dim=1)
    mass = (problem.node_units[busiest, None] * shares).cpu()
    order = mass.argmax(dim=1).argsort(stable=True)

    figure, ax = style.canvas(ax, 7.5, 1.6 + 0.14 * min(len(busiest), _MOST_TICKS))
    image = ax.imshow(mass[order].numpy(), cmap=style.HEAT, vmin=0, vmax=vmax, aspect="auto")
    image.set_interpolation("nearest")
    ax.set_yticks(*_ticks(bridge, busiest.cpu()[order]), fontsize=7)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    _label(ax, "step", "node")
    style.colour_bar(ax, image, "mass at the node")
    return figure


def coupling(bridge: Bridge, ax: Axes | None = None, *, nodes: int = 100) -> Figure:
    """The mass that each source sends to each target, in the unit of the source.

    Args:
        bridge: What to draw.
        ax: Axes to draw on, in place of a new figure.
        nodes: The most sources, and the most targets, to show. The largest are kept.

    Example:
        >>> plot.coupling(bridge).savefig("coupling.png")
    """
    problem, most = bridge.problem, as_count("nodes", nodes)
    starts = _largest(all_commodities(problem.source), most).sort().values
    ends = _largest(all_commodities(bridge._summary.arrived), most).sort().values
    shares = bridge.coupling().detach().index_select(0, starts).index_select(1, ends)
    mass = (problem.node_units[starts, None] * shares.to_dense()).cpu().numpy()

    figure, ax = style.canvas(ax, 6.5, float(np.clip(1.8 + 0.45 * len(starts), 2.4, 5.5)))
    image = ax.imshow(mass, cmap=style.HEAT, vmin=0, aspect="auto", interpolation="nearest")
    ticks, names = _ticks(bridge, ends)
    ax.set_xticks(ticks, names, fontsize=8, rotation=90 if sum(map(len, names)) > 50 else 0)
    ax.set_yticks(*_ticks(bridge, starts), fontsize=8)
    if max(mass.shape) <= _MOST_WRITTEN:
        for row, column in np.argwhere(mass >= 0.002 * mass.max()):
            value = mass[row, column]
            ink = "white" if value > 0.45 * mass.max() else style.INK
            ax.text(column, row, style.amount(value), ha="center", va="center", c=ink, size=8)
    _label(ax, "target", "source")
    style.colour_bar(ax, image, "mass sent")
    return figure


def _largest(values: Tensor, most: int) -> Tensor:
    top, nodes = values.topk(min(most, len(values)))
    return nodes[top > 1e-6 * top[0]]


def _ticks(bridge: Bridge, nodes: Tensor) -> tuple[range, list[str]]:
    every = -(-len(nodes) // _MOST_TICKS)
    return range(0, len(nodes), every), style.labels(bridge.problem, nodes[::every].tolist())


def _label(ax: Axes, across: str, down: str) -> None:
    ax.set(xlabel=across, ylabel=down, frame_on=False)
    ax.tick_params(length=0)
