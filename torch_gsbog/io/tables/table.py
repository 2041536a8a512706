"""A table from any kind of file: how its header is found, and how its cells become values."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from torch_gsbog.io.document import Document
from torch_gsbog.io.tables.cells import as_text, factorize, factorize_texts
from torch_gsbog.io.tables.numerals import parse_number
from torch_gsbog.problem import vocabulary

# How far down a header is looked for, under titles and notes.
HEADER_ROWS = 100
EDGE_ROLES = {**vocabulary.EDGE_ENDS, **vocabulary.EDGE_VALUES, **vocabulary.DIRECTIONS}
NODE_ROLES = {**vocabulary.NODE_NAMES, **vocabulary.NODE_VALUES}


@dataclass(frozen=True)
class TableOptions:
    """What the caller has said about the tables. See `read_graph`."""

    columns: Mapping[str, str | None] = field(default_factory=dict)
    decimal: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal is {self.decimal!r}. Pass '.' or ','.")
        for role in self.columns:
            if role not in (known := [*EDGE_ROLES, *NODE_ROLES]):
                raise ValueError(f"columns has the key {role!r}. Its keys are among {known}.")


@dataclass(frozen=True)
class Header:
    """A row of labels, and the columns that could play each role."""

    row: int
    labels: list[str]
    roles: dict[str, list[int]]

    @property
    def of_edges(self) -> bool:
        return "from" in self.roles

    @property
    def name_columns(self) -> list[int]:
        """The columns that may hold names of nodes, which must be read as text."""
        if self.of_edges:
            return self.roles["from"] + self.roles["to"]
        used = {at for role, found in self.roles.items() if role != "node" for at in found}
        others = [at for at in range(len(self.labels)) if at not in used]
        labelled = [at for at in others if self.labels[at]]
        return self.roles.get("node") or (labelled or others)[:1]


def find_header(
    rows: Iterable[Sequence[object]], options: TableOptions, edges: bool
) -> Header | None:
    """The row that names the most roles of a table of edges, or of one of nodes."""
    best = None
    for row, cells in enumerate(rows):
        labels = [" ".join(cell.split()) if isinstance(cell, str) else "" for cell in cells]
        roles = _find_roles(labels, options, EDGE_ROLES if edges else NODE_ROLES)
        if edges:
            complete = roles.keys() >= {"from", "to"}
        else:
            complete = bool(roles.keys() & {"supply", "demand"}) or roles.keys() >= {"x", "y"}
        if complete and (best is None or len(roles) > len(best.roles)):
            header = Header(row, labels, roles)
            best = header if header.name_columns else best
    return best


def _find_roles(
    labels: list[str], options: TableOptions, known: vocabulary.Roles
) -> dict[str, list[int]]:
    chosen = {
        role: [at for at, label in enumerate(labels) if label.casefold() == wanted.casefold()]
        for role, wanted in options.columns.items()
        if role in known and wanted is not None
    }
    taken = {at for found in chosen.values() for at in found}
    free = ["" if at in taken else label for at, label in enumerate(labels)]
    roles = vocabulary.match_roles(free, {r: known[r] for r in known if r not in options.columns})
    if "node" in roles:  # with both an id and a name, their cells decide which the edges use
        names = vocabulary.NODE_NAMES
        roles["node"] = [at for at, one in enumerate(free) if vocabulary.match_roles([one], names)]
    return roles | {role: found for role, found in chosen.items() if found}


@dataclass
class Table:
    """The rows under a header, without the empty ones.

    Attributes:
        cells: A column for each label.
        place: Where a row is in the file. The header is row −1.
        usual_decimal: The mark that is taken for a decimal one in 1.234 or 1,234 without proof.
    """

    document: Document
    header: Header
    cells: list[np.ndarray]
    place: Callable[[int], int | str]
    options: TableOptions
    usual_decimal: str = "."

    def __len__(self) -> int:
        return len(self.cells[0])

    def __contains__(self, role: str) -> bool:
        return role in self.header.roles

    def require_rows(self) -> None:
        if not len(self):
            raise self.document.error("there are no rows under the header.", self.place(-1))

    def column(self, role: str) -> int:
        first, *others = self.header.roles[role]
        if others:
            labels = " and ".join(repr(self.header.labels[at]) for at in (first, others[0]))
            raise self.document.error(
                f"both {labels} could be {role!r}. Rename one, or choose with "
                f"columns={{{role!r}: ...}}.",
                self.place(-1),
            )
        return first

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
        codes, texts = factorize_texts(np.stack([self.cells[at] for at in columns], axis=1).ravel())
        return np.ascontiguousarray(codes.reshape(-1, len(columns)).T), texts

    def numbers(self, column: int) -> np.ndarray:
        """The column as float64, with NaN for blanks."""
        if self.cells[column].dtype != object:
            return self.cells[column].astype(np.float64)
        codes, distinct = factorize(self.cells[column])
        proven = self.options.decimal or _decimal_shown(distinct) or self._decimal_elsewhere(column)
        mark = proven or self.usual_decimal
        other = "," if mark == "." else "."
        numbers = [parse_number(cell, mark) for cell in distinct]

        def refuse_if(test: Callable[[object, float | None], bool], remedy: str) -> None:
            self.refuse(column, np.array(list(map(test, distinct, numbers)), bool)[codes], remedy)

        if None in numbers:
            refuse_if(lambda cell, _: _is_words(cell), "Write a number, without a unit.")
            refuse_if(
                lambda _, number: number is None,
                f"The decimal mark here is {mark!r}: write every number with it.",
            )
        if proven is None:
            refuse_if(
                lambda cell, _: isinstance(cell, str) and other in cell,
                "That mark could stand before decimals or between thousands. Say which mark is "
                "the decimal one, with decimal='.' or decimal=','.",
            )
        return np.array(numbers, np.float64)[codes]

    def other_numbers(self, taken: Iterable[str]) -> dict[str, np.ndarray]:
        """The columns without a role that hold numbers, under names that `Data` can keep."""
        used = {at for found in self.header.roles.values() for at in found}
        used.update(self.header.name_columns)
        reserved = {*taken, *EDGE_ROLES, *NODE_ROLES, "source", "target"}
        found: dict[str, np.ndarray] = {}
        for at, label in enumerate(self.header.labels):
            name = vocabulary.attribute_name(label, reserved | found.keys())
            if at in used or name is None:
                continue
            if any(_is_words(cell) for cell in self.cells[at][:HEADER_ROWS]):
                continue
            try:
                numbers = self.numbers(at)
            except ValueError:
                continue  # notes, which nothing reads
            if not np.isnan(numbers).all():
                found[name] = numbers
        return found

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
