"""Picking the command, and turning whatever goes wrong into one message."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from pytorch_lightning.utilities.exceptions import MisconfigurationException

from torch_gsbog.cli.fit import fit
from torch_gsbog.cli.parser import say
from torch_gsbog.cli.saved import export, plot, report, sample
from torch_gsbog.cli.solve import solve
from torch_gsbog.errors import ConvergenceError

_COMMANDS = {command.__name__: command for command in (fit, solve, report, sample, export, plot)}
_EXPECTED = (ValueError, OSError, ImportError, ConvergenceError, MisconfigurationException)
_KEYWORD = re.compile(r"(?<![\w.(-])(two_way|columns|sheet|decimal|encoding|steps|rates|tol)=")
_FAILED, _MISUSED, _INTERRUPTED = 1, 2, 130


def main(args: Sequence[str] | None = None) -> int:
    """Run the command line, by default the process's own, and return the exit status."""
    args = list(sys.argv[1:] if args is None else args)
    try:
        name = _parser().parse_args(args[:1] or ["--help"]).command
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _COMMANDS[name](args[1:])
    except SystemExit as stop:  # after --help, --print_config, a wrong command or a signal
        return stop.code if isinstance(stop.code, int) else _FAILED
    except KeyboardInterrupt:
        say("Interrupted.")
        return _INTERRUPTED
    except argparse.ArgumentError as error:
        say(f"error: {str(error).strip()}\nSee `gsbog {args[0]} --help`.")
        return _MISUSED
    except Exception as error:
        if os.environ.get("GSBOG_TRACEBACK"):
            raise
        say(f"error: {_describe(error)}")
        return _FAILED
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "gsbog",
        description="Route mass over a graph with a generalized Schrödinger bridge.",
        epilog="A first run: gsbog fit roads.csv --supply depots.csv",
    )
    parser.add_argument("--version", action="version", version=version("torch_gsbog"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in _COMMANDS.items():
        commands.add_parser(name, help=command.__doc__)
    return parser


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, _EXPECTED):
        return _as_options(str(error))
    return f"{type(error).__name__}: {error}\nSet GSBOG_TRACEBACK=1 to see where it arose."


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"warning: {_as_options(str(message))}")


def _as_options(message: str) -> str:
    """The library's remedies name keyword arguments, which here are options."""
    return _KEYWORD.sub(r"--\g<0>", message)
