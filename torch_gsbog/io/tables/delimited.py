"""CSV, TSV and their kin, as spreadsheets and people save them."""

import csv
import re
from collections.abc import Iterator, Sequence
from functools import cache
from io import BytesIO, RawIOBase
from itertools import islice, product
from typing import Any

import numpy as np

from torch_gsbog.io.document import Document
from torch_gsbog.io.records import shown
from torch_gsbog.io.tables.cells import as_text, is_blank
from torch_gsbog.io.tables.header import (
    HEADER_ROWS,
    Header,
    Kind,
    TableOptions,
    find_header,
    header_for_bare_matrix,
    header_for_bare_rows,
)
from torch_gsbog.io.tables.table import Table
from torch_gsbog.memory import require_memory

_SEPARATORS = ",;\t|"
_BYTES_PER_CELL = 32
_LONGEST_PACKED_NAME = 64  # bytes; with a longer one, names are read as objects
_NAME_COPIES = 6
_REMARKS = re.compile(rb"(?:[ \t]*(?:[#%][^\n]*)?\n)*+")
_WIDEST = 16384  # as in Excel


def read_delimited(
    document: Document, options: TableOptions, kinds: Sequence[Kind], bare: Sequence[str] = ()
) -> Table | None:
    """The table in a text file, if it has one.

    Args:
        kinds: The kinds of header to look for, in order.
        bare: The labels of the first columns, if the file has no header.
    """
    if (layout := _find_layout(document.text, options, kinds, bare)) is None:
        return None
    separator, header, start = layout
    document.warn_if_guessed()
    grid = _Grid(document, separator, start)
    decimal = _plain_decimal(memoryview(document.text)[start:], separator, options.decimal)
    cells = grid.columns(header, decimal)

    blank = np.stack([is_blank(column) for column in cells])
    kept = np.flatnonzero(~(blank.all(axis=0) | _is_comment(cells, blank, header)))
    overflowing = ~blank[len(header.labels) :, kept].all(axis=0)
    if overflowing.any():
        raise document.error(
            f"the row has more cells than the header's {len(header.labels)}. Put quotes around "
            f"any cell that holds {separator!r}.",
            grid.line(int(kept[overflowing.argmax()])),
        )
    above = document.text[:start].decode(errors="replace")
    table = Table(
        document,
        header,
        [c if len(kept) == len(c) else c[kept] for c in cells[: len(header.labels)]],
        lambda row: grid.line(int(kept[row])) if row >= 0 else max(1, grid.first_line - 1),
        options,
        "," if separator == ";" else ".",
        remarks=(above if header.row < 0 else above.rstrip().rpartition("\n")[0]),
    )
    if header.row < 0 and header.is_matrix:
        _number_rows(table)
    elif header.row < 0:
        columns = ", ".join(header.labels)
        guess = f"has no header, so its columns are taken as {columns}. Add one to change that."
        if len(table) and as_text(table.cells[0][0]).isdecimal():
            table.description.notes.append(f"It {guess}")
        else:
            document.warn(f"it {guess}")
    return table


def _number_rows(table: Table) -> None:
    """Give a matrix that has no names a first column of numbers."""
    if len(table) != len(labels := table.header.labels):
        table.fail(f"a matrix of {len(labels):,} columns has {len(table):,} rows. Label them both.")
    table.cells.insert(0, np.array(labels, object))
    labels.insert(0, "")
    table.warn("the matrix has no names, so its nodes are numbered from 1. Add a row and a column.")


class _Grid:
    """The rows under the header. pandas parses them; `csv` finds a row's line for a message."""

    def __init__(self, document: Document, separator: str, start: int) -> None:
        self._document, self._separator, self._start = document, separator, start
        self.first_line = document.line_at(start)

    def line(self, row: int) -> int:
        return next(islice(self._walk(), row, None))[0]

    def columns(self, header: Header, decimal: str | None) -> list[np.ndarray]:
        import pandas  # slow to import, and only tables need it

        try:
            return self._parse(header, len(header.labels), decimal)
        except pandas.errors.ParserError:
            # Either a quote is left open, or some row is longer than the header.
            width = max(len(header.labels), *(len(cells) for _, cells in self._walk(strict=True)))
            return self._parse(header, width, decimal)

    def _parse(self, header: Header, width: int, decimal: str | None) -> list[np.ndarray]:
        others = {} if decimal else dict.fromkeys(range(width), "O")
        names = header.name_columns
        for size in self._name_sizes(names) if header.of_edges else ():
            cells = self._parse_as(others | dict.fromkeys(names, f"S{size}"), width, decimal, size)
            cells = [
                c.astype(f"S{size}", copy=False) if at in names else c for at, c in enumerate(cells)
            ]
            if not any(cells[at].view(np.uint8)[size - 1 :: size].any() for at in names):
                return cells  # no name fills its room, so none was cut
        return self._parse_as(others | dict.fromkeys(names, "O"), width, decimal)

    def _name_sizes(self, columns: list[int]) -> list[int]:
        """The bytes to try for each name: a little more than the first rows need, then the most."""
        top = _top_rows(self._document.text[self._start : self._start + 2**20], self._separator)
        needed = [len(row[at].encode()) for row in top for at in columns if at < len(row)]
        likely = (max(needed, default=0) + 9) // 8 * 8
        return sorted({min(likely, _LONGEST_PACKED_NAME), _LONGEST_PACKED_NAME})

    def _parse_as(
        self, types: dict[int, str], width: int, decimal: str | None, name_size: int = 0
    ) -> list[np.ndarray]:
        import pandas

        rows = self._document.text.count(b"\n", self._start) + 1
        require_memory(
            f"{self._document.path}: {rows:,} rows of {width:,} cells",
            rows * (width * _BYTES_PER_CELL + _NAME_COPIES * name_size),
            "Remove the empty rows and columns.",
        )
        # A full first row, so that the width is not taken from a short or a long one.
        first = self._separator.join(["0"] * width).encode() + b"\n"
        # Blocks spare memory, but older versions of pandas cut a long row that starts one.
        in_blocks = tuple(map(int, pandas.__version__.split(".")[:2])) >= (3, 1)
        frames = pandas.read_csv(
            _Prefixed(first, self._document.text, self._start),
            sep=r"\s+" if self._separator == " " else self._separator,
            header=None,
            dtype=types,
            decimal=decimal or ".",
            keep_default_na=False,
            na_values=[""],
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
            chunksize=max(2**19 // width, 2**10) if in_blocks else rows + 1,
        )
        return [cells[1:] for cells in _joined(frames, rows + 1)]

    def _walk(self, strict: bool = False) -> Iterator[tuple[int, list[str]]]:
        """Each row's first line and its cells."""
        rows = _reader(self._document.text[self._start :], self._separator, strict)
        line = self.first_line
        try:
            for cells in rows:
                yield line, cells
                line = self.first_line + rows.line_num
        except csv.Error:
            cause = "a quote opens in this row and does not close where a cell ends. Close it."
            raise self._document.error(cause, line) from None


class _Prefixed(RawIOBase):
    """A line, and then a text from `start` on, without a copy of that text."""

    def __init__(self, line: bytes, text: bytes, start: int) -> None:
        self._parts = BytesIO(line), BytesIO(text)
        self._parts[1].seek(start)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._parts[0].readinto(buffer) or self._parts[1].readinto(buffer)


def _joined(frames: Iterator[Any], most_rows: int) -> list[np.ndarray]:
    """The columns of all blocks. One that is part numbers and part text holds objects."""
    columns: list[np.ndarray] = []
    done = 0
    for frame in frames:
        parts = [frame[at].to_numpy() for at in frame]
        columns = columns or [np.empty(most_rows, part.dtype) for part in parts]
        for at, part in enumerate(parts):
            if part.dtype != columns[at].dtype:
                kind = float if {part.dtype.kind, columns[at].dtype.kind} <= {*"iuf"} else object
                columns[at] = columns[at].astype(kind, copy=False)
            columns[at][done : done + len(part)] = part
        done += len(frame)
    return [cells[:done] for cells in columns]


def _reader(text: bytes, separator: str, strict: bool = False) -> Any:
    lines: Iterator[str] = (line.decode(errors="replace") for line in BytesIO(text))
    if separator == " ":
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _top_rows(text: bytes, separator: str) -> list[list[str]]:
    rows = []
    try:
        for cells in islice(_reader(text[: 2**20], separator), HEADER_ROWS):
            rows.append(cells[:_WIDEST])
    except csv.Error:
        pass  # a wrong separator, or a fault that parsing will report with its line
    return rows


def _end_of_rows(text: bytes, separator: str, count: int) -> int:
    rows = _reader(text, separator)
    list(islice(rows, count))
    return sum(map(len, islice(BytesIO(text), rows.line_num)))


def _find_layout(
    text: bytes, options: TableOptions, kinds: Sequence[Kind], bare: Sequence[str]
) -> tuple[str, Header, int] | None:
    """The separator, the header, and where the rows under it start."""
    remarks = _end_of_remarks(text)
    # A long preamble must not hide the header, which may be its last line.
    starts = [0, text.rfind(b"\n", 0, remarks - 1) + 1] if remarks else [0]
    top = cache(lambda start, separator: _top_rows(text[start : start + 2**20], separator))
    # Spaces come last, since they split a title such as "Roads from A to B" into a header.
    for start, separators, kind in product(starts, (_SEPARATORS, " "), kinds):
        found = {s: find_header(top(start, s), options, kind) for s in separators}
        if layouts := [(s, header) for s, header in found.items() if header is not None]:
            separator, header = max(layouts, key=lambda layout: len(layout[1].roles))
            sure = kind is Kind.MATRIX or 2 * len(header.roles) > len(header.labels)
            if separator != " " or sure:
                return (
                    separator,
                    header,
                    start + _end_of_rows(text[start : start + 2**20], separator, header.row + 1),
                )
    for separator in " " + _SEPARATORS if Kind.MATRIX in kinds else "":
        if square := header_for_bare_matrix(top(remarks, separator)):
            return separator, square, remarks
    for separator in " " + _SEPARATORS if bare else "":
        if unnamed := header_for_bare_rows(top(remarks, separator), options, bare):
            return separator, unnamed, remarks
    return None


def _end_of_remarks(text: bytes) -> int:
    remarks = _REMARKS.match(text)
    return remarks.end() if remarks else 0


def lacks_header(document: Document, cause: str) -> ValueError:
    """Blame the line that is most like a header."""
    start = _end_of_remarks(document.text)
    top = document.text[start : start + 2**20].split(b"\n")[:HEADER_ROWS]
    lines = [(row, line) for row, line in enumerate(top) if line.strip()[:1] not in b"#%"]
    if not lines:
        return document.error("the file is empty, or has only remarks.")
    row, line = max(lines[:10], key=lambda one: len(re.findall(rb"[,;\t|]", one[1])))
    return document.error(f"{shown(line)} {cause}", document.line_at(start) + row)


def _plain_decimal(body: memoryview, separator: str, stated: str | None) -> str | None:
    """The decimal mark, if the numbers hold no other mark and so can be parsed in bulk."""
    mark = stated or ("," if separator == ";" else ".")
    if mark == separator:
        return None
    comma = rb'"[^",\n]*\d,\d' if separator == "," else rb",(?<=\d,)\d"
    other = rb"\.\d" if mark == "," else comma
    return None if re.search(other, body) else mark


def _is_comment(cells: list[np.ndarray], blank: np.ndarray, header: Header) -> np.ndarray:
    """Marks the rows of spaces alone, and those that start with # and lack a cell with a role."""
    marked = np.zeros(blank.shape[1], bool)
    needed = [at for found in header.roles.values() for at in found]
    rows = np.flatnonzero(blank[needed].any(axis=0) & ~blank.all(axis=0))
    for row, first in zip(rows.tolist(), cells[0][rows].tolist(), strict=True):
        if (start := as_text(first))[:1] == "#":
            # "#12" beside other cells is a name.
            marked[row] = not start[1:2].isalnum() or blank[1:, row].all()
        elif not start:
            marked[row] = not any(as_text(column[row]) for column in cells)
    return marked
