"""Distance matrices, transport tableaux and matrices of trips, unfolded into plain tables."""

import re
import unicodedata
from dataclasses import replace

import numpy as np

from torch_gsbog.io.tables.cells import as_text, factorize
from torch_gsbog.io.tables.header import MARGINS, NO_ENTRY, Header
from torch_gsbog.io.tables.table import Table
from torch_gsbog.problem import vocabulary
from torch_gsbog.problem.description import counted
from torch_gsbog.problem.edge_columns import may_be

_ENDS = {"from": [0], "to": [1]}


class Matrix:
    """A table with a row for each origin and a column for each destination."""

    def __init__(self, table: Table) -> None:
        self.table = table
        (self._corner,) = table.header.roles["rows"]
        labels = table.header.labels
        self._columns = [at for at in range(self._corner + 1, len(labels)) if labels[at]]
        down = [as_text(cell) for cell in table.cells[self._corner]]
        filled = np.any([table.cells[at] == table.cells[at] for at in self._columns], axis=0)
        # A note under the matrix is no row of it.
        self._rows = [at for at, name in enumerate(down) if filled[at] or name in labels[1:]]
        self._margins: dict[str, int] = {}
        for role, names, places in (
            ("supply", labels, self._columns),
            ("demand", down, self._rows),
        ):
            if vocabulary.rank(names[places[-1]], MARGINS[role]):
                self._margins[role] = places.pop()
        self._down = [down[at] for at in self._rows]
        self._across = [labels[at] for at in self._columns]
        self._match_spellings()
        self._square = {*self._down} == {*self._across}
        again = np.zeros(len(table), bool)
        again[self._rows] = True
        again[np.array(self._rows, int)[np.unique(self._down, return_index=True)[1]]] = False
        table.refuse(self._corner, again, "It has a row already: keep one.")
        self._cells = np.array([table.cells[at][self._rows] for at in self._columns], object).T
        codes, distinct = factorize(self._cells.ravel())
        texts = np.array([as_text(cell) for cell in distinct], object)
        empty = np.array([NO_ENTRY.fullmatch(text) is not None for text in texts], bool)
        zero = np.array([re.fullmatch(r"0+([.,:]0+)*", text) is not None for text in texts], bool)
        self._empty, self._zero = (one[codes].reshape(self._cells.shape) for one in (empty, zero))
        self._ones = {*texts[~(empty | zero)]} == {"1"}

    def _match_spellings(self) -> None:
        """A place that is spelt one way down and another way across would become two."""
        down, across = {*self._down}, {*self._across}
        lone = {_loosely(name): name for name in across - down}
        if len(lone) == len(across - down) and {*map(_loosely, down - across)} == {*lone}:
            self._down = [name if name in across else lone[_loosely(name)] for name in self._down]
        elif len(down) == len(across) < 2 * len(down & across):
            self.table.warn(
                f"{min(down - across)!r} has only a row, and {min(across - down)!r} only a column. "
                "If they are one place, spell it one way."
            )

    def as_trips(self) -> Table:
        return self._unfolded(~self._empty, "trips")

    def as_network(self, two_way: bool | None) -> tuple[list[Table], bool | None]:
        """The table of edges, any of supplies and demands, and whether the edges are two-way."""
        table, entries = self.table, ~self._empty
        same = np.equal.outer(np.array(self._down, object), np.array(self._across, object))
        tableau = len(self._margins) == 2
        if tableau and (same & entries & ~self._zero).any():
            # Plants 1 to 3 and shops 1 to 4.
            self._down = [f"from {name}" for name in self._down]
            self._across = [f"to {name}" for name in self._across]
        else:
            entries &= ~same
        if self._square and not tableau and (zeros := entries & self._zero).any():
            entries &= ~zeros
            if not self._ones:
                table.warn(
                    f"a 0 off the diagonal is read as no edge ({zeros.sum():,} in all). For an "
                    "edge that is free, write a small number.",
                    self._rows[int(zeros.any(axis=1).argmax())],
                )
        if self._square and not tableau and two_way is None and len(self._down) > 1:
            ordered = entries[:, [self._across.index(name) for name in self._down]]
            if not (np.triu(ordered).any() and np.tril(ordered).any()):
                two_way = True
                table.warn(
                    "only one triangle of the matrix is filled, so each entry is read as running "
                    "both ways. If they run only from row to column, pass two_way=False."
                )
        edges = self._unfolded(entries, self._label())
        return [edges, *([self._masses()] if tableau else [])], two_way

    def _label(self) -> str:
        """What the entries are, by the caller, the corner, a title or the table's own name."""
        table = self.table
        corner = table.header.labels[self._corner]
        for role, label in table.options.columns.items():
            if role in vocabulary.EDGE_VALUES and label is not None:
                return label
        titles = re.split(r"[,;\t|\n\"]", table.remarks)
        if may_be(corner, *vocabulary.EDGE_VALUES):
            return corner
        said = (
            re.sub("(?i)matrix|table", "", text).strip("_- ") for text in (*titles, table.title)
        )
        return next((text for text in said if may_be(text, "cost", "time", "length")), "cost")

    def _unfolded(self, entries: np.ndarray, label: str) -> Table:
        rows, columns = np.nonzero(entries)
        down, across = (np.array(names, object) for names in (self._down, self._across))
        cells = [down[rows], across[columns], self._cells[rows, columns]]
        table = self._with(
            ["rows", "columns", label], {**_ENDS, label: [2]}, cells, np.array(self._rows)[rows]
        )
        table.nodes = list(dict.fromkeys([*self._down, *self._across]))
        size = f"{counted(len(down), 'row')} and {counted(len(across), 'column')}"
        table.description.facts.append(f"a matrix of {size}")
        return table

    def _masses(self) -> Table:
        cells, last_row = self.table.cells, self._margins["demand"]
        amounts = np.full((2, len(self._down) + len(self._across)), np.nan, object)
        amounts[0, : len(self._down)] = cells[self._margins["supply"]][self._rows]
        amounts[1, len(self._down) :] = [cells[at][last_row] for at in self._columns]
        labels = [self.table.header.labels[self._margins["supply"]], cells[self._corner][last_row]]
        table = self._with(
            ["rows and columns", *map(as_text, labels)],
            {"node": [0], "supply": [1], "demand": [2]},
            [np.array([*self._down, *self._across], object), *amounts],
            np.array([*self._rows, *[last_row] * len(self._across)]),
        )
        table.description.name = f"the margins of {table.description.name}"
        return table

    def _with(
        self,
        labels: list[str],
        roles: dict[str, list[int]],
        cells: list[np.ndarray],
        rows: np.ndarray,
    ) -> Table:
        place = self.table.place
        return replace(
            self.table,
            header=Header(0, labels, dict(roles)),
            cells=cells,
            place=lambda row: place(int(rows[row]) if row >= 0 else -1),
        )


def _loosely(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
