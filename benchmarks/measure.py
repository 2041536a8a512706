"""Timings with their spread, runs under a time and a memory cap, and tables of results."""

import csv
import multiprocessing
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.markup import escape
from rich.table import Table

OUTPUTS = Path("outputs")
_POLL_SECONDS = 0.05


@dataclass(frozen=True)
class Timing:
    """The seconds that each repeat took, and what the last one returned."""

    seconds: tuple[float, ...]
    result: Any = None

    @property
    def median(self) -> float:
        return statistics.median(self.seconds)

    def __str__(self) -> str:
        if len(self.seconds) == 1:
            return f"{self.median:.3g} s (one run)"
        return f"{self.median:.3g} s ({min(self.seconds):.3g} to {max(self.seconds):.3g})"


def timed(work: Callable[[], Any], repeats: int = 5, warm_up: bool = True) -> Timing:
    """Time `work()` in this process."""
    result = work() if warm_up else None
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return Timing(tuple(seconds), result)


def timed_in_turns(rounds: int, *works: tuple[Callable[[], Any], int]) -> list[Timing]:
    """Time each work for its number of repeats, round after round, so that drift hits all alike."""
    turns = [[timed(work, repeats, repeats > 1) for work, repeats in works] for _ in range(rounds)]
    return [
        Timing(tuple(seconds for turn in own for seconds in turn.seconds), own[-1].result)
        for own in zip(*turns, strict=True)
    ]


@dataclass(frozen=True)
class Run:
    """One run in a process of its own.

    Attributes:
        seconds: Its time, without the start of the process.
        peak_gb: The peak resident memory of the whole process.
        baseline_gb: The part of that which was there before the work began: Python and imports.
        result: What the work returned.
        stopped: Why it did not finish, or None if it did.
    """

    seconds: float
    peak_gb: float
    baseline_gb: float
    result: Any = None
    stopped: str | None = None

    def __str__(self) -> str:
        figures = f"{self.seconds:.3g} s, {self.peak_gb:.2f} GB"
        return figures if self.stopped is None else f"{self.stopped} at {figures}"


def isolated(
    work: Callable[..., Any], *arguments: Any, max_seconds: float = 600, max_gb: float = 8
) -> Run:
    """Run `work(*arguments)` in a new process, and end it if it passes either cap. Linux only.

    `work` must be a module's own function, and its result plain data rather than tensors.
    """
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_run_child, args=(sender, work, arguments))
    child.start()
    sender.close()
    began, baseline, peak = time.perf_counter(), 0.0, 0.0
    try:
        peak = baseline = receiver.recv()
        began = time.perf_counter()
        while not receiver.poll(_POLL_SECONDS):
            seconds, peak = time.perf_counter() - began, max(peak, _peak_gb(child.pid))
            if seconds > max_seconds or peak > max_gb:
                cap = "memory" if peak > max_gb else "time"
                return Run(seconds, peak, baseline, stopped=f"over the {cap} cap")
        return receiver.recv()
    except EOFError:
        return Run(time.perf_counter() - began, peak, baseline, stopped="crashed")
    finally:
        child.kill()
        child.join()


def _run_child(sender: Connection, work: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    baseline = _peak_gb("self")
    sender.send(baseline)
    began = time.perf_counter()
    result = work(*arguments)
    sender.send(Run(time.perf_counter() - began, _peak_gb("self"), baseline, result))


def _peak_gb(process: int | str | None) -> float:
    # Unlike getrusage, this does not inherit the peak of the parent.
    for line in Path(f"/proc/{process}/status").read_text().splitlines():
        if line.startswith("VmHWM"):
            return int(line.split()[1]) * 1024 / 1e9
    return 0.0


def show_table(name: str, columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print a table, and keep it as outputs/<name>.csv."""
    cells = [[f"{x:.6g}" if isinstance(x, float) else str(x) for x in row] for row in rows]
    table = Table(*columns, title=name)
    for row in cells:
        table.add_row(*map(escape, row))
    console = Console()
    (console if console.is_terminal else Console(width=200)).print(table)
    OUTPUTS.mkdir(exist_ok=True)
    with (OUTPUTS / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([columns, *cells])
