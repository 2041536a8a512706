"""The mass moving over the map, as a GIF."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import PowerNorm
from PIL import Image
from torch import Tensor

from torch_gsbog.bridge import Bridge
from torch_gsbog.bridge.push import push_source
from torch_gsbog.bridge.storage_file import FilePath, replacing
from torch_gsbog.checks import as_count, as_number
from torch_gsbog.plot import style
from torch_gsbog.plot.layout import positions
from torch_gsbog.plot.maps import draw_key, draw_roads, draw_terminals
from torch_gsbog.problem.masses import all_commodities

_MOST_DOTS = 5000
_DPI = 90
_FAINTEST = 0.002  # of the top of the colour scale
_UNSEEN = 1e-9  # of all mass


class _Moment(NamedTuple):
    """The fullest places at one step, the fullest last."""

    step: int
    places: np.ndarray  # [dots, 2]
    mass: np.ndarray


def animate(
    bridge: Bridge,
    path: FilePath,
    *,
    frames: int = 50,
    seconds: float = 5.0,
    pos: Tensor | None = None,
) -> None:
    """Write a GIF of the mass at each node over time, and along edges that take time.

    Args:
        bridge: What to draw.
        path: The file to write.
        frames: The most steps to show, evenly spaced from the first to the last.
        seconds: The length of one loop.
        pos: Coordinates [N, 2], in place of `data.pos`. With neither, a layout is computed.

    Example:
        >>> plot.animate(bridge, "mass.gif", frames=3)
    """
    if Path(path).suffix.lower() != ".gif":
        raise ValueError(f"path is {str(path)!r}, but the animation is a GIF. End it in .gif.")
    seconds = as_number("seconds", seconds, positive=True)
    problem = bridge.problem
    points = positions(problem, pos)
    moments = _moments(bridge, as_count("frames", frames, least=2), points)
    figure, ax = draw_roads(problem, points, None)
    figure.set_dpi(_DPI)
    draw_terminals(bridge, points, ax)

    # The terminals hold far more than the nodes between them, and would set too coarse a scale.
    top = float(np.median([mass.max() for _, _, mass in moments]))
    norm = PowerNorm(0.6, 0, top)
    dots = ax.scatter([], [], c=[], cmap=style.LINE_HEAT, norm=norm, linewidths=0, animated=True)
    where = "at a node or on its way" if problem.walk.has_durations else "at a node"
    draw_key(ax, dots, f"mass {where}", extend="max")
    title = ax.set_title("step", fontsize=10, animated=True)
    largest = np.clip(5000 / problem.num_nodes**0.5, 60, 500)

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    images = []
    for step, places, mass in moments:
        seen = mass > _FAINTEST * top
        sizes = largest * norm(mass[seen], clip=True)
        dots.set(offsets=places[seen], array=mass[seen], sizes=sizes)
        title.set_text(f"step {step} of {problem.steps}")
        canvas.restore_region(background)
        ax.draw_artist(dots)
        ax.draw_artist(title)
        images.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    _write_gif(images, path, seconds)


def _moments(bridge: Bridge, frames: int, points: np.ndarray) -> list[_Moment]:
    problem = bridge.problem
    walk, units, places = problem.walk, problem.node_units, torch.as_tensor(points)
    tail, head, taken = walk.tail(), walk.head.long(), walk.durations()
    # The slot, the step of departure and the mass of each move that is on its way.
    slot, left, sent = tail[:0], tail[:0], units[:0]

    def fullest(step: int, marginal: Tensor) -> _Moment:
        ends = places[tail[slot].cpu()], places[head[slot].cpu()]
        between = torch.lerp(*ends, ((step - left) / taken[slot])[:, None].to(places))
        mass = torch.cat([units * marginal, units[tail[slot]] * sent]).detach().cpu()
        mass, order = (part.flip(0) for part in mass.topk(min(_MOST_DOTS, len(mass))))
        return _Moment(step, torch.cat([places, between])[order].numpy(), mass.numpy())

    wanted = set(np.linspace(0, problem.steps, frames).round().astype(int))
    moments = [fullest(0, all_commodities(problem.source))]
    for k, step in enumerate(push_source(problem, bridge._policy)):
        if walk.has_durations:
            new = (step.flow > _UNSEEN).nonzero().squeeze(1)
            slot, left = torch.cat([slot, new]), torch.cat([left, torch.full_like(new, k)])
            sent, going = torch.cat([sent, step.flow[new]]), left + taken[slot] > k + 1
            slot, left, sent = slot[going], left[going], sent[going]
        if k + 1 in wanted:
            moments.append(fullest(k + 1, step.after))
    return moments


def _write_gif(images: list[Image.Image], path: FilePath, seconds: float) -> None:
    # With one palette the map does not flicker, and each frame stores only what has changed.
    palette = images[len(images) // 2].quantize(255, Image.Quantize.MAXCOVERAGE)
    first, *rest = (image.quantize(palette=palette, dither=Image.Dither.NONE) for image in images)
    duration = max(20, round(1000 * seconds / len(images)))
    with replacing(path) as file:
        first.save(
            file,
            "GIF",
            save_all=True,
            append_images=rest,
            duration=duration,
            loop=0,
            optimize=False,
        )
