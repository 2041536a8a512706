"""The mass moving over the map, as a GIF."""

from pathlib import Path

import numpy as np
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


def animate(
    bridge: Bridge,
    path: FilePath,
    *,
    frames: int = 50,
    seconds: float = 5.0,
    pos: Tensor | None = None,
) -> None:
    """Write a GIF of the mass at each node over time.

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
    moments = _moments(bridge, as_count("frames", frames, least=2))
    points = positions(problem, pos)
    figure, ax = draw_roads(problem, points, None)
    figure.set_dpi(_DPI)
    draw_terminals(bridge, points, ax)

    # The terminals hold far more than the nodes between them, and would set too coarse a scale.
    top = float(np.median([mass.max() for _, _, mass in moments]))
    norm = PowerNorm(0.6, 0, top)
    dots = ax.scatter([], [], c=[], cmap=style.LINE_HEAT, norm=norm, linewidths=0, animated=True)
    draw_key(ax, dots, "mass at a node", extend="max")
    title = ax.set_title("step", fontsize=10, animated=True)
    largest = np.clip(5000 / problem.num_nodes**0.5, 60, 500)

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    images = []
    for step, nodes, mass in moments:
        seen = mass > _FAINTEST * top
        sizes = largest * norm(mass[seen], clip=True)
        dots.set(offsets=points[nodes[seen]], array=mass[seen], sizes=sizes)
        title.set_text(f"step {step} of {problem.steps}")
        canvas.restore_region(background)
        ax.draw_artist(dots)
        ax.draw_artist(title)
        images.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    _write_gif(images, path, seconds)


def _moments(bridge: Bridge, frames: int) -> list[tuple[int, np.ndarray, np.ndarray]]:
    """Some steps, each with its fullest nodes and their mass, the fullest last."""
    problem = bridge.problem

    def fullest(step: int, marginal: Tensor) -> tuple[int, np.ndarray, np.ndarray]:
        mass, nodes = (problem.node_units * marginal).cpu().topk(min(_MOST_DOTS, len(marginal)))
        return step, nodes.numpy()[::-1], mass.numpy()[::-1]

    wanted = set(np.linspace(0, problem.steps, frames).round().astype(int))
    steps = enumerate(push_source(problem, bridge._policy), start=1)
    start = fullest(0, all_commodities(problem.source))
    return [start, *(fullest(k, s.after) for k, s in steps if k in wanted)]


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
