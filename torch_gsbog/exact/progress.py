"""What a solve is allowed, and a line on the screen once it has taken a while."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 2.0
_SECONDS_BETWEEN = {"terminal": 0.2, "file": 10.0}


class Progress:
    """Counts the iterations of one solve, across all the methods that it tries."""

    def __init__(self, tol: float, max_iterations: int, shown: bool) -> None:
        self.tol, self.max_iterations, self.iterations = tol, max_iterations, 0
        self._shown, self._error, self._line_is_open = shown, "", False
        self._began = time.monotonic()
        self._due = self._began + _QUIET_SECONDS

    @property
    def left(self) -> int:
        return self.max_iterations - self.iterations

    @contextmanager
    def limited(self, iterations: int) -> Iterator[None]:
        """Allow at most this many more iterations inside the block."""
        most = self.max_iterations
        self.max_iterations = min(most, self.iterations + iterations)
        try:
            yield
        finally:
            self.max_iterations = most

    @property
    def exhausted(self) -> bool:
        return self.left <= 0

    def iterated(self, error: float) -> None:
        self.iterations += 1
        self._error = f", error {error:.1e} (tol {self.tol:g})"
        self._show("")

    def swept(self, share: float) -> None:
        self._show(f", sweep {share:.0%}" if share < 1 else "")

    def close(self) -> None:
        if self._line_is_open:
            print("\r\033[K", end="", file=sys.stderr, flush=True)

    def _show(self, detail: str) -> None:
        now = time.monotonic()
        if not self._shown or now < self._due:
            return
        line = f"Solving: {now - self._began:.0f} s, iteration {self.iterations + 1}"
        line += self._error + detail
        self._line_is_open = sys.stderr.isatty()
        self._due = now + _SECONDS_BETWEEN["terminal" if self._line_is_open else "file"]
        sys.stderr.write(f"\r\033[K{line}" if self._line_is_open else f"{line}\n")
        sys.stderr.flush()
