"""Budgets, timed training, and tables that are saved row by row."""

import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

from benchmarks.baselines.embedding import tuned
from torch_gsbog import Bridge, ConvergenceWarning, Problem
from torch_gsbog.learn import GSBoG
from torch_gsbog.metrics import total_variation

# Every method is scored on these particles: one seed gives all the same starts and draws.
PARTICLES, SEED = 5000, 0


def terminal_tv(bridge: Bridge) -> float:
    return total_variation(bridge.marginals()[-1], bridge.problem.target)


def mismatch(bridge: Bridge) -> tuple[float, float]:
    """What baselines are tuned for: terminal TV down to 0.01, and then the objective."""
    return max(terminal_tv(bridge), 0.01), bridge.objective().item()


def unjudged() -> warnings.catch_warnings:
    """How far a run got is in the table."""
    return warnings.catch_warnings(action="ignore", category=ConvergenceWarning)


@dataclass
class Study:
    """One run of the experiments. A quick one only shows that they work."""

    folder: Path
    quick: bool = False
    failures: list[str] = field(default_factory=list)

    def learn(self, problem: Problem, seed: int = 0, max_steps: int = -1, **options: Any) -> Bridge:
        """Train with the default settings, but for `options`."""
        torch.manual_seed(seed)
        if self.quick:
            options["iterations"] = 3
        with unjudged():
            return GSBoG(**options).fit(problem, max_steps=max_steps, enable_progress_bar=False)

    @contextmanager
    def attempt(self, name: str) -> Iterator[None]:
        """A failure costs only this piece of work, and is reported at the end."""
        try:
            yield
        except Exception:
            traceback.print_exc()
            self.failures.append(name)

    def save(self, name: str, figure: Figure) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=100)


class Table:
    """A Markdown table, written to `<name>.md` again after each row."""

    def __init__(self, study: Study, name: str, columns: Sequence[str]) -> None:
        self.study, self.name, self.width = study, name, len(columns)
        self.lines: list[str] = []
        print(f"\n{name}\n")
        self.add(*columns)
        self.add(*["---"] * self.width)

    def add(self, *cells: Any) -> None:
        padded = [*map(str, cells), *[""] * (self.width - len(cells))]
        self.lines.append(f"| {' | '.join(padded)} |")
        print(self.lines[-1], flush=True)
        text = "\n".join(self.lines) + "\n"
        (self.study.folder / f"{self.name}.md").write_text(text, encoding="utf-8")

    @contextmanager
    def row(self, label: str) -> Iterator[Callable[..., None]]:
        """Yields a function that takes the row's cells. If the body fails, the row says so."""
        rows = len(self.lines)

        def write(*cells: Any, note: str | None = None) -> None:
            self.add(f"{label} ({note})" if note else label, *cells)

        with self.study.attempt(f"{self.name}: {label}"):
            yield write
        if len(self.lines) == rows:
            self.add(label, "failed")


class Comparison(Table):
    """Methods side by side. Each gives a `Bridge`, and one function scores them all."""

    def __init__(
        self, study: Study, name: str, columns: Sequence[str], score: Callable[[Bridge], list]
    ) -> None:
        super().__init__(study, name, ["Method", *columns, "Seconds"])
        self.score = score
        self.bridges: dict[str, Bridge] = {}
        self.settings: dict[str, str] = {}

    def run(
        self, label: str, method: Callable[..., Bridge], *arguments: Any, **options: Any
    ) -> None:
        with self.row(label) as write:
            began = time.perf_counter()
            bridge = method(*arguments, **options)
            seconds = time.perf_counter() - began
            took = f"{seconds:.2f}" if seconds < 10 else f"{seconds:.0f}"
            write(*self.score(bridge), took, note=self.settings.get(label))
            self.bridges[label] = bridge

    def tune(
        self,
        label: str,
        method: Callable[..., Bridge],
        *arguments: Any,
        loss: Callable[[Bridge], Any] = mismatch,
        **grid: Sequence[Any],
    ) -> None:
        """The row of the best settings in a grid. Its time is the whole search's."""

        def search() -> Bridge:
            tried = (
                {name: values[:1] for name, values in grid.items()} if self.study.quick else grid
            )
            bridge, settings = tuned(partial(method, *arguments), loss, **tried)
            self.settings[label] = ", ".join(
                f"{name} {value:g}" for name, value in settings.items()
            )
            return bridge

        self.run(label, search)
