"""Finding the header of a table, and what kind of table it is."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto

from torch_gsbog.io.tables.numerals import parse_number
from torch_gsbog.problem import vocabulary
from torch_gsbog.problem.vocabulary import match_roles

# How far down a header is looked for, under titles and notes.
HEADER_ROWS = 100
EDGE_ROLES = {**vocabulary.EDGE_ENDS, **vocabulary.EDGE_VALUES, **vocabulary.DIRECTIONS}
NODE_ROLES = {**vocabulary.NODE_NAMES, **vocabulary.NODE_VALUES}
# A table of trips may call its ends otherwise than the table of edges does.
_TRIP_ENDS = {"origin": "from", "destination": "to"}
_ONLY_CHOSEN = (*vocabulary.EDGE_EXTRAS, *vocabulary.TRIP_AMOUNTS)
# The labels of a matrix's last column and last row.
MARGINS: vocabulary.Roles = {
    "supply": (*vocabulary.LIKELY_MASSES["supply"], "(?:grand|row)?total", "sum"),
    "demand": (*vocabulary.LIKELY_MASSES["demand"], "(?:grand|column)?total", "sum"),
}
NO_ENTRY = re.compile(r"(?i)|[-–—xm∞]|inf|na|n/a|nan")
_CORNER = re.compile(r"(?i)|.*\w ?[/\\] ?(to|dest\w*)\b.*|from|origin|(unit )?costs?\b.*")
_VALUES = {**vocabulary.EDGE_VALUES, "supply": ("supply",), "x": ("lon", "longitude")}
_SIDED = {
    "side": ("(?:node|site|location|facility)?(?:type|kind|role|category)",),
    "amount": (
        "quantity",
        "qty",
        "amount",
        "volume",
        "units",
        "value",
        "tons",
        "tonnes",
        "pallets",
    ),
}

Rows = Sequence[Sequence[str]]


class Kind(Enum):
    """In the order in which they are looked for, since a matrix may have nodes named u and v."""

    MATRIX = auto()  # the same nodes down and across, or a transport tableau
    PAIRS = auto()  # edges or trips
    NODES = auto()
    RECTANGLE = auto()  # a matrix from some nodes to others


@dataclass(frozen=True)
class TableOptions:
    """What the caller has said about the tables. See `read_graph`."""

    columns: Mapping[str, str | None] = field(default_factory=dict)
    decimal: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal is {self.decimal!r}. Pass '.' or ','.")
        for role in self.columns:
            if role not in (known := [*EDGE_ROLES, *NODE_ROLES, *_TRIP_ENDS, *_ONLY_CHOSEN]):
                raise ValueError(f"columns has the key {role!r}. Its keys are among {known}.")


@dataclass(frozen=True)
class Header:
    """A row of labels, or −1 for a table without one, and the columns that could play each role."""

    row: int
    labels: list[str]
    roles: dict[str, list[int]]

    @property
    def of_edges(self) -> bool:
        return "from" in self.roles

    @property
    def is_matrix(self) -> bool:
        return "rows" in self.roles

    @property
    def of_pairs(self) -> bool:
        return self.of_edges or self.is_matrix

    @property
    def name_columns(self) -> list[int]:
        """The columns that may hold names of nodes, which must be read as text."""
        if self.of_pairs:
            return self.roles.get("rows") or self.roles["from"] + self.roles["to"]
        used = {at for role, found in self.roles.items() if role != "node" for at in found}
        others = [at for at in range(len(self.labels)) if at not in used]
        labelled = [at for at in others if self.labels[at]]
        return self.roles.get("node") or (labelled or others)[:1]


def find_header(rows: Rows, options: TableOptions, kind: Kind) -> Header | None:
    """The row that names the most roles of this kind of table."""
    tidy = [[" ".join(cell.split()) for cell in cells] for cells in rows]
    if kind in (Kind.MATRIX, Kind.RECTANGLE):
        return _matrix_header(tidy, kind)
    best = None
    for row, labels in enumerate(tidy):
        roles = find_roles(labels, options, kind)
        if kind is Kind.PAIRS:
            complete = roles.keys() >= {"from", "to"}
        else:
            complete = bool(roles.keys() & {"supply", "demand"}) or roles.keys() >= {"x", "y"}
            complete = complete or bool(roles and match_roles(labels, vocabulary.LIKELY_MASSES))
            if not roles.keys() & {"supply", "demand"} and (sided := _sided(tidy, row)):
                complete, roles = True, roles | sided
        if complete and (best is None or len(roles) > len(best.roles)):
            header = Header(row, labels, roles)
            best = header if header.name_columns else best
    return best


def header_for_bare_matrix(rows: Rows) -> Header | None:
    """Numbers for the columns of a square of numbers that has zeros down its diagonal."""
    rows = [row for row in rows if any(row) and row[0][:1] not in ("#", "%")]
    size = len(rows[0]) if rows else 0
    if size < 3 or len(rows) > size or len(rows) < min(size, HEADER_ROWS // 2):
        return None
    if any(len(row) != size or parse_number(row[at], ".") != 0 for at, row in enumerate(rows)):
        return None
    return Header(-1, [str(at + 1) for at in range(size)], {"rows": [0]})


def header_for_bare_rows(rows: Rows, options: TableOptions, labels: Sequence[str]) -> Header | None:
    """A header for rows that start with names and go on with numbers, if there is no doubt."""
    kind, names = (Kind.PAIRS, 2) if labels[0] == "from" else (Kind.NODES, 1)
    rows = [row for row in rows if any(row) and row[0][:1] not in ("#", "%")]
    if not rows or len(rows[0]) < 2:
        return None
    first = rows[0]
    numbered = all(cell.strip().isdecimal() for cell in first[:names])
    if kind is Kind.NODES or not numbered:
        # Two words could be a header, and more numbers could be anything.
        fits = len(first) == len(labels) and all(len(row) == len(first) for row in rows)
    else:
        fits = len(first) <= len(labels) + 1  # KONECT's last column is a date
    if not (fits and all(cell.strip() and _is_number(cell) for cell in first[names:])):
        return None
    named = [*labels, "column 4"][: len(first)]
    return Header(-1, named, find_roles(named, options, kind))


def find_roles(labels: list[str], options: TableOptions, kind: Kind) -> dict[str, list[int]]:
    known = EDGE_ROLES if kind is Kind.PAIRS else NODE_ROLES
    chosen: dict[str, list[int]] = {}
    for key, wanted in options.columns.items():
        role = _TRIP_ENDS.get(key, key)
        if wanted is not None and (role in known or (role in _ONLY_CHOSEN and kind is Kind.PAIRS)):
            found = [at for at, label in enumerate(labels) if label.casefold() == wanted.casefold()]
            chosen |= {role: found} if found else {}
    taken = {at for found in chosen.values() for at in found}
    free = ["" if at in taken else label for at, label in enumerate(labels)]
    left = {r: known[r] for r in known if r not in options.columns and r not in _TRIP_ENDS.values()}
    roles = vocabulary.match_ends(free) if kind is Kind.PAIRS else {}
    if kind is Kind.PAIRS and not (roles or chosen):
        return {}
    roles |= match_roles(free, left)
    if "node" in roles:  # with both an id and a name, their cells decide which the edges use
        ranks = {at: vocabulary.rank(one, known["node"]) for at, one in enumerate(free)}
        roles["node"] = sorted(filter(ranks.__getitem__, ranks), key=lambda at: ranks[at] or 0)
    return roles | chosen


def _sided(rows: list[list[str]], row: int) -> dict[str, list[int]]:
    """A column of amounts, and one whose cells say which are supplies and which demands."""
    found = match_roles(rows[row], _SIDED)
    for at in found.get("side", ()) if "amount" in found else ():
        if match_roles([cells[at] for cells in rows[row + 1 :] if cells[at:]], vocabulary.SIDES):
            return found | {"side": [at]}
    return {}


def _matrix_header(rows: list[list[str]], kind: Kind) -> Header | None:
    """A row of names over rows that each have a name and then numbers."""
    filled = [at for at, row in enumerate(rows) if any(row) and row[0][:1] not in ("#", "%")]
    for place, at in enumerate(filled[:10]):
        labels, body = rows[at], [rows[below] for below in filled[place + 1 :]]
        if not body or len(labels) < 2:
            continue
        corner = next(column for column, cell in enumerate(body[0]) if cell)
        if len(labels) == len(body[0]) - 1 and labels[0] and labels[0] == body[0][0]:
            labels = ["", *labels]  # as R writes it
        across = [label for label in labels[corner + 1 :] if label]
        body = [row for row in body if any(row[corner + 1 :]) or {*row} & {*across}]
        down = [row[corner] for row in body if len(row) > corner]
        if len(across) < 2 or len({*across}) < len(across) or not all(down) or not down:
            continue
        if kind is Kind.MATRIX:
            has_margins = [
                vocabulary.rank(names[-1], MARGINS[role]) is not None
                for role, names in (("supply", across), ("demand", down))
            ]
            inner = {*down[: len(down) - has_margins[1]]}
            square = len(inner) > 1 and inner <= {*across} and len(down) == len({*down})
            # Rows of bare numbers can pass for a square by chance, but not with a corner of words.
            square = square and not (labels[corner] and _is_number(labels[corner]))
            totals = vocabulary.rank(down[-1], ("(?:grand)?total", "sum")) is not None
            plausible = square or (all(has_margins) and not totals)
        else:
            # pandas numbers the rows of any table, under an empty corner.
            numbered = down[0] == "0" and not all(map(str.isdecimal, across))
            plausible = _CORNER.fullmatch(labels[corner]) is not None and not numbered
        known = match_roles(across[:-1] if kind is Kind.MATRIX else across, _VALUES)
        cells = [cell for row in body[:10] for cell in row[corner + 1 : len(labels)]]
        # In what is surely a matrix, a broken cell is to be blamed, and not the header.
        broken = sum(not _may_be_an_entry(cell) for cell in cells)
        if plausible and not known and broken <= (len(cells) // 4 if kind is Kind.MATRIX else 0):
            return Header(at, labels, {"rows": [corner]})
    return None


def _may_be_an_entry(cell: str) -> bool:
    return NO_ENTRY.fullmatch(cell) is not None or any(map(str.isdigit, cell[:3]))


def _is_number(cell: str) -> bool:
    return any(parse_number(cell, mark) is not None for mark in ".,")
