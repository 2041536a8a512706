"""Reading what a command was given, and saying what that was before anything else."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch_geometric.data import Data

from torch_gsbog import load
from torch_gsbog.bridge import Bridge
from torch_gsbog.cli.options import READING
from torch_gsbog.cli.parser import InputPath, as_options, say
from torch_gsbog.io import describe, read_graph
from torch_gsbog.io.trips import MarginalsWarning


def given_options(options: Any, *names: str) -> dict[str, Any]:
    """Those of these options that were set, with files as text."""
    given = {name: options[name] for name in names if options.get(name) is not None}
    return {name: str(one) if isinstance(one, InputPath) else one for name, one in given.items()}


def read_files(options: Any) -> Data:
    """The graph that the options of `add_file_options` name."""
    given = given_options(options, "graph", *READING)
    if "graph" not in given:
        raise ValueError("There is no graph. Name its file, or pass a config with --config.")
    with _warnings_last():
        # Each command says for itself what it does with trips.
        warnings.simplefilter("ignore", MarginalsWarning)
        data = read_graph(**given)
        say(as_options(describe(data)))
    return data


def read_bridge(options: Any) -> Bridge:
    with _warnings_last():
        bridge = load(options.bridge)
        say(f"Read {options.bridge}: a bridge for {bridge.problem!r}.")
    if options.commodity is None:
        return bridge
    if bridge.problem.source.dim() == 1:
        raise ValueError("This bridge has no commodities. Leave out --commodity.")
    try:
        return bridge[options.commodity]
    except IndexError as error:
        raise ValueError(f"--{error}") from error


@contextmanager
def _warnings_last() -> Iterator[None]:
    with warnings.catch_warnings(record=True) as caught:
        yield
    for one in caught:
        warnings.showwarning(one.message, one.category, one.filename, one.lineno)
