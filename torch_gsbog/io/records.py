"""Lines of numbers, as DIMACS and TNTP files hold them: parsed in bulk, blamed one by one."""

import re
from collections.abc import Sequence
from io import BytesIO
from itertools import islice

import numpy as np

from torch_gsbog.io.document import Document
from torch_gsbog.memory import require_memory
from torch_gsbog.problem.graph import MAX_NODES

# Fields that are parsed as whole numbers, since a float would round a 64-bit id.
_IDS = ("node", "from", "to")
_BYTES_PER_NODE = 64


class Records:
    """The lines of one kind in a document, by column.

    Args:
        document: Where they are from.
        lines: The lines, and no others but blank ones.
        fields: The name of each field of a line. Those that start with _ are not read.
        start: A pattern for the start of these lines, to find one again for a message.
        skipped: How many lines before them match that pattern too.
    """

    def __init__(
        self,
        document: Document,
        lines: bytes,
        fields: Sequence[str],
        start: bytes,
        skipped: int = 0,
    ) -> None:
        self.document, self._start, self._skipped = document, start, skipped
        kinds = [(f, "S2" if f[0] == "_" else "i8" if f in _IDS else "f8") for f in fields]
        self._dtype = np.dtype(kinds)
        try:
            self._rows = self._parse(lines)
        except ValueError:
            raise self._first_fault(lines) from None
        for field, kind in kinds:
            if kind == "f8":
                self.refuse(field, np.isnan(self._rows[field]), "Write a number.")

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, field: str) -> np.ndarray:
        return self._rows[field].copy()

    def line(self, row: int) -> int:
        starts = re.finditer(rb"(?mi)^[^\S\n]*" + self._start, self.document.text)
        return self.document.line_at(next(islice(starts, self._skipped + row, None)).start())

    def refuse(self, field: str, bad: np.ndarray, remedy: str) -> None:
        """Raise on the first line that `bad` marks."""
        if bad.any():
            row = int(bad.argmax())
            value = str(self._rows[field][row]).removesuffix(".0")
            raise self.document.error(f"'{field}' is {value}. {remedy}", self.line(row))

    def _parse(self, lines: bytes) -> np.ndarray:
        if not lines or lines.isspace():
            return np.empty(0, self._dtype)
        return np.loadtxt(BytesIO(lines), self._dtype, comments=None, ndmin=1, encoding="utf-8")

    def _first_fault(self, lines: bytes) -> ValueError:
        rows = [line for line in lines.split(b"\n") if line.strip()]
        low, high = 0, len(rows)
        while high - low > 1:
            middle = (low + high) // 2
            try:
                self._parse(b"\n".join(rows[low:middle]))
                low = middle
            except ValueError:
                high = middle
        fields = self._dtype.names or ()
        read = [f"<{field}>" for field in fields if field[0] != "_"]
        form = " ".join(read) + f" among {len(fields)} fields" * (len(fields) > len(read) + 1)
        return self.document.error(
            f"{shown(rows[low])} cannot be read. Its numbers must be {form}, with whole numbers "
            "for nodes and a point for decimals.",
            self.line(low),
        )


def shown(line: bytes) -> str:
    """A line as a message quotes it."""
    text = " ".join(line[:200].decode(errors="replace").split())
    return repr(text if len(text) <= 60 else text[:60] + "…")


def repeats(values: np.ndarray) -> np.ndarray:
    """Marks each value that has appeared before."""
    again = np.ones(len(values), bool)
    again[np.unique(values, return_index=True)[1]] = False
    return again


def require_node_count(document: Document, nodes: int, line: int | None) -> None:
    """Check a header's claim before anything of that size is made."""
    if not 0 < nodes <= MAX_NODES:
        cause = f"the header claims {nodes:,} nodes, and the limit is 1 to {MAX_NODES:,}."
        raise document.error(f"{cause} Correct it.", line)
    what = f"{document.path}, line {line}: the header's {nodes:,} nodes"
    require_memory(what, nodes * _BYTES_PER_NODE, "Correct the header.")
