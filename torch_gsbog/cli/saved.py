"""The commands that start from a saved bridge."""

from collections.abc import Callable
from pathlib import Path

from torch_gsbog import io
from torch_gsbog import plot as pictures
from torch_gsbog.bridge.storage import load
from torch_gsbog.cli.parser import Parser, say
from torch_gsbog.cli.results import add_json_option, print_report

_EXPORTS: dict[str, Callable[..., None]] = {
    "flows": io.write_flows,
    "routing": io.write_routing,
    "coupling": io.write_coupling,
    "geojson": io.write_geojson,
}
_PICTURES: dict[str, Callable] = {
    "flow": pictures.flow,
    "peak": lambda bridge: pictures.flow(bridge, peak=True),
    "occupancy": pictures.occupancy,
    "coupling": pictures.coupling,
}


def report(args: list[str]) -> None:
    """Print the figures of a saved bridge."""
    parser = _parser(report)
    _add_sampling_options(parser, particles=5000)
    add_json_option(parser)
    options = parser.read(args)
    print_report(load(options.bridge).report(options.particles, options.seed), options.json)


def sample(args: list[str]) -> None:
    """Write paths drawn from a saved bridge."""
    parser = _parser(sample)
    parser.add_argument("file", type=str, help="The table to write: .csv, .tsv or .xlsx.")
    _add_sampling_options(parser, particles=1000)
    options = parser.read(args)
    file = _output(options.file, options.bridge)
    io.write_paths(load(options.bridge), file, options.particles, options.seed)
    say(f"Wrote {file}")


def export(args: list[str]) -> None:
    """Write the flows, the routing table, the coupling or the GeoJSON of a saved bridge."""
    parser = _parser(export)
    parser.add_argument("what", choices=list(_EXPORTS), help="What to write.")
    parser.add_argument("file", type=str, help="Where: a table may be .csv, .tsv or .xlsx.")
    options = parser.read(args)
    file = _output(options.file, options.bridge)
    _EXPORTS[options.what](load(options.bridge), file)
    say(f"Wrote {file}")


def plot(args: list[str]) -> None:
    """Draw a saved bridge."""
    parser = _parser(plot)
    parser.add_argument("what", choices=[*_PICTURES, "animation"], help="What to draw.")
    parser.add_argument("file", type=str, help="Where: .png, .pdf or .svg, or .gif to animate.")
    options = parser.read(args)
    bridge, file = load(options.bridge), _output(options.file, options.bridge)
    if options.what == "animation":
        pictures.animate(bridge, file)
    else:
        file.parent.mkdir(parents=True, exist_ok=True)
        _PICTURES[options.what](bridge).savefig(file, format=file.suffix[1:] or "png")
    say(f"Wrote {file}")


def _parser(command: Callable[[list[str]], None]) -> Parser:
    parser = Parser(prog=f"gsbog {command.__name__}", description=command.__doc__)
    parser.add_argument("bridge", type=str, help="A bridge.pt, as `fit` and `solve` write it.")
    return parser


def _add_sampling_options(parser: Parser, particles: int) -> None:
    parser.add_argument("--particles", type=int, default=particles, help="How many to sample.")
    parser.add_argument("--seed", type=int, default=0, help="The same seed gives the same paths.")


def _output(file: str, bridge: str) -> Path:
    if Path(file).resolve() == Path(bridge).resolve():
        raise ValueError(f"Writing {file} would replace the bridge. Name another file.")
    return Path(file)
