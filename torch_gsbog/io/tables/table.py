"""A table from any kind of file, and how its cells become values."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from torch_gsbog.io.document import Document
from torch_gsbog.io.tables import quantities
from torch_gsbog.io.tables.cells import as_text, factorize, factorize_texts
from torch_gsbog.io.tables.header import EDGE_ROLES, HEADER_ROWS, NODE_ROLES, Header, TableOptions
from torch_gsbog.io.tables.numerals import parse_number
from torch_gsbog.problem import units, vocabulary
from torch_gsbog.problem.description import Description

_TOTAL = re.compile(r"(?i)((grand )?totals?|sum):?")


@dataclass(eq=False)
class Table:
    """The rows under a header, without the empty ones.

    Attributes:
        cells: A column for each label.
        place: Where a row is in the file. The header is row −1.
        usual_decimal: The mark that is taken for a decimal one in 1.234 or 1,234 without proof.
        sheet: Its name in a workbook.
        remarks: The text above the header.
        nodes: All the nodes in order, where the file names more than its rows may.
    """

    document: Document
    header: Header
    cells: list[np.ndarray]
    place: Callable[[int], int | str]
    options: TableOptions
    usual_decimal: str = "."
    sheet: str | None = None
    remarks: str = ""
    nodes: list[str] = field(default_factory=list)
    description: Description = field(init=False)

    def __post_init__(self) -> None:
        name = self.document.path.name + ("" if self.sheet is None else f", sheet {self.sheet!r}")
        self.description = Description(name, ignored=[one for one in self.header.labels if one])
        if not self.header.is_matrix and self._ends_in_totals():
            self.cells = [cells[:-1] for cells in self.cells]
            self.description.notes.append("Its last row holds totals, and is left out.")

    @property
    def title(self) -> str:
        """What a folder or a workbook calls it."""
        return self.sheet or self.document.path.name.partition(".")[0]

    @cached_property
    def meanings(self) -> list[str]:
        """The labels, each with the unit that only its cells state, as $9 and 2:05 do."""
        names = self.header.name_columns
        return [
            "" if at in names else quantities.with_unit_of_cells(label, cells[:HEADER_ROWS])
            for at, (label, cells) in enumerate(zip(self.header.labels, self.cells, strict=True))
        ]

    def __len__(self) -> int:
        return len(self.cells[0])

    def __contains__(self, role: str) -> bool:
        return role in self.header.roles

    def require_rows(self) -> None:
        if not len(self):
            self.fail("there are no rows under the header.")

    def column(self, role: str) -> int:
        first, *others = self.header.roles[role]
        if others:
            labels = " and ".join(repr(self.header.labels[at]) for at in (first, others[0]))
            self.fail(
                f"both {labels} could be {role!r}. Rename one, or choose with "
                f"columns={{{role!r}: ...}}."
            )
        return first

    def add_column(self, label: str, meaning: str, numbers: np.ndarray, role: str = "") -> None:
        """Add one that is computed from the others. It is not kept under its own name."""
        self.meanings.append(meaning)
        self.header.roles[role or label] = [len(self.cells)]
        self.header.labels.append(label)
        self.cells.append(numbers)

    def take(self, role: str, column: int) -> None:
        """Note that a column plays a role."""
        label = self.header.labels[column] or f"column {column + 1}"
        self.description.take(role, label, unit=units.stated_unit(self.meanings[column]))

    def warn(self, cause: str, row: int = -1) -> None:
        self.document.warn(cause, self.place(row))

    def fail(self, cause: str) -> None:
        raise self.document.error(cause, self.place(-1))

    def refuse(self, column: int, bad: np.ndarray, remedy: str) -> None:
        """Raise on the first row that `bad` marks."""
        if bad.any():
            row = int(bad.argmax())
            text = as_text(self.cells[column][row])
            label = self.header.labels[column] or f"column {column + 1}"
            cause = f"{label!r} is {repr(text[:60]) if text else 'empty'}. {remedy}"
            raise self.document.error(cause, self.place(row))

    def texts(self, *columns: int) -> tuple[np.ndarray, list[str]]:
        """The distinct texts in the order that they appear, and each cell's, [columns, rows]."""
        return factorize_texts([self.cells[at] for at in columns])

    def numbers(self, column: int, role: str = "") -> np.ndarray:
        """The column as float64, with NaN for blanks. A role admits lists and its own units."""
        if self.cells[column].dtype != object:
            return self.cells[column].astype(np.float64)
        codes, distinct = factorize(self.cells[column])
        proven = self.options.decimal or _decimal_shown(distinct) or self._decimal_elsewhere(column)
        mark = proven or self.usual_decimal
        other = "," if mark == "." else "."
        numbers = [parse_number(cell, mark) for cell in distinct]

        def refuse_if(test: Callable[[object, float | None], object], remedy: str) -> None:
            self.refuse(column, np.array(list(map(test, distinct, numbers)), bool)[codes], remedy)

        if None in numbers and role:
            meaning = self.meanings[column]
            if role in ("time", "length") and meaning != self.header.labels[column]:
                remedy = "Other cells have a unit. Give it one too, or state it in the header."
                refuse_if(lambda _, number: bool(number) and number == number, remedy)
            unclear = np.array(quantities.unclear_clocks(distinct, meaning), bool)[codes]
            self.refuse(column, unclear, "Other cells have seconds. Write them all as h:mm:ss.")
            numbers = [
                quantities.parse(cell, mark, role, meaning) if number is None else number
                for cell, number in zip(distinct, numbers, strict=True)
            ]
        if None in numbers:
            remedy = "Write a number, without a unit."
            refuse_if(lambda cell, number: number is None and _is_words(cell), remedy)
            refuse_if(
                lambda _, number: number is None,
                f"The decimal mark here is {mark!r}: write every number with it.",
            )
        if proven is None:
            refuse_if(
                lambda cell, _: isinstance(cell, str) and re.match(rf"[^[]*\{other}\d", cell),
                "That mark could stand before decimals or between thousands. Say which mark is "
                "the decimal one, with decimal='.' or decimal=','.",
            )
        written = "".join(cell for cell in distinct if isinstance(cell, str)) if role else ""
        if len(signs := [sign for sign in units.CURRENCY_SIGNS if sign in written]) > 1:
            label = self.header.labels[column]
            self.warn(f"{label!r} has both {signs[0]} and {signs[1]}. Convert to one currency.")
        return np.array(numbers, np.float64)[codes]

    def columns_of_numbers(self) -> dict[int, np.ndarray]:
        """The columns without a role that hold numbers."""
        used = {at for found in self.header.roles.values() for at in found}
        used.update(self.header.name_columns)
        found = {}
        for at, cells in enumerate(self.cells):
            if at in used or not self.header.labels[at] or any(map(_is_words, cells[:HEADER_ROWS])):
                continue
            with suppress(ValueError):  # notes, which nothing reads
                if not np.isnan(numbers := self.numbers(at)).all():
                    found[at] = numbers
        return found

    def other_numbers(self, taken: Iterable[str]) -> dict[str, np.ndarray]:
        """Those columns, under names that `Data` can keep."""
        reserved = {*taken, *EDGE_ROLES, *NODE_ROLES, "source", "target"}
        found: dict[str, np.ndarray] = {}
        for at, numbers in self.columns_of_numbers().items():
            label = self.header.labels[at]
            if not self.header.of_edges and label.casefold() in vocabulary.EDGE_VALUES:
                label = f"node {label}"
            if name := vocabulary.attribute_name(label, reserved | found.keys()):
                found[name] = numbers
        return found

    def _ends_in_totals(self) -> bool:
        """A node may be called Total too, but then its number is not the sum of the others."""
        if len(self) < 3 or not any(_TOTAL.fullmatch(as_text(cells[-1])) for cells in self.cells):
            return False
        for at in {*range(len(self.cells))} - {*self.header.name_columns}:
            with suppress(ValueError):
                numbers = np.nan_to_num(self.numbers(at))
                if numbers[-1] and np.isclose(numbers[-1], numbers[:-1].sum(), rtol=1e-3):
                    return True
        return False

    def _decimal_elsewhere(self, column: int) -> str | None:
        values = {**vocabulary.EDGE_VALUES, **vocabulary.NODE_VALUES}
        others = {at for role in values for at in self.header.roles.get(role, ())} - {column}
        texts = (self.cells[at] for at in others if self.cells[at].dtype == object)
        marks = {_decimal_shown(cells) for cells in texts} - {None}
        return marks.pop() if len(marks) == 1 else None


def _decimal_shown(cells: Iterable[object]) -> str | None:
    """The decimal mark of the first cell that can be read in one way only."""
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
    return None


def _is_words(cell: object) -> bool:
    return all(parse_number(cell, mark) is None for mark in ".,")
