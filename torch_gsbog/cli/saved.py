"""The commands that start from a saved bridge."""

from collections.abc import Callable
from pathlib import Path

from torch_gsbog import io
from torch_gsbog import plot as pictures
from torch_gsbog.cli.options import parser_of
from torch_gsbog.cli.parser import say
from torch_gsbog.cli.reading import read_bridge
from torch_gsbog.cli.results import print_report

_PICTURES: dict[str, Callable] = {
    "flow": pictures.flow,
    "peak": lambda bridge: pictures.flow(bridge, peak=True),
    "occupancy": pictures.occupancy,
    "coupling": pictures.coupling,
}


def report(args: list[str]) -> None:
    options = parser_of("report").read(args)
    print_report(read_bridge(options).report(options.particles, options.seed), options.json)


def sample(args: list[str]) -> None:
    options = parser_of("sample").read(args)
    file = _output(options.file, options.bridge)
    io.write_paths(read_bridge(options), file, options.particles, options.seed)
    say(f"Wrote {file}")


def export(args: list[str]) -> None:
    options = parser_of("export").read(args)
    file = _output(options.file, options.bridge)
    getattr(io, f"write_{options.what}")(read_bridge(options), file)
    say(f"Wrote {file}")


def plot(args: list[str]) -> None:
    options = parser_of("plot").read(args)
    bridge, file = read_bridge(options), _output(options.file, options.bridge)
    if options.what == "animation":
        pictures.animate(bridge, file)
    else:
        file.parent.mkdir(parents=True, exist_ok=True)
        _PICTURES[options.what](bridge).savefig(file, format=file.suffix[1:] or "png")
    say(f"Wrote {file}")


def _output(file: str, bridge: str) -> Path:
    if Path(file).resolve() == Path(bridge).resolve():
        raise ValueError(f"Writing {file} would replace the bridge. Name another file.")
    return Path(file)
