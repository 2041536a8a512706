"""Picking the command, and turning whatever goes wrong into one message."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version
from typing import Any

from torch_gsbog.cli.options import COMMANDS, parser_of
from torch_gsbog.cli.parser import as_options, say
from torch_gsbog.errors import ConvergenceError

_EXPECTED = (ValueError, OSError, ImportError, ConvergenceError)
_FAILED, _MISUSED, _INTERRUPTED = 1, 2, 130


def main(args: Sequence[str] | None = None) -> int:
    """Run the command line, by default the process's own, and return the exit status."""
    args = list(sys.argv[1:] if args is None else args)
    try:
        name = _parser().parse_args(args[:1] or ["--help"]).command
        parser_of(name, outline=True).read(args[1:])
        command = getattr(import_module(f"{__package__}.{COMMANDS[name].module}"), name)
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            command(args[1:])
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
        epilog="A first run: gsbog plan roads.csv --supply depots.csv",
    )
    parser.add_argument("--version", action="version", version=version("torch_gsbog"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        commands.add_parser(name, help=command.declare.__doc__)
    return parser


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, _EXPECTED) or type(error).__name__ == "MisconfigurationException":
        return as_options(str(error))
    return f"{type(error).__name__}: {error}\nSet GSBOG_TRACEBACK=1 to see where it arose."


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"warning: {as_options(str(message))}")
