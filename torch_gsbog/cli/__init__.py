"""The `gsbog` command."""

from torch_gsbog.cli.commands import main

__all__ = ["main"]
