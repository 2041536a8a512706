"""Which way each row of a table of edges runs."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torch_gsbog.io.tables.table import Table
from torch_gsbog.problem.units import words

UNSTATED, AHEAD, BACK, BOTH = range(4)
_YES = {"yes", "y", "true", "t", "1", "x", "✓", "ja", "wahr", "oui", "vrai"}
_NO = {"no", "n", "false", "f", "0", "nein", "falsch", "non", "faux"}
_WAYS = {
    **dict.fromkeys(("oneway", "1way", "forward", "directed", "ft", "ab", "->", "→"), AHEAD),
    **dict.fromkeys(("backward", "reverse", "tf", "ba", "<-", "←"), BACK),
    **dict.fromkeys(("both", "twoway", "2way", "bothways", "bidirectional", "<->", "↔"), BOTH),
    **dict.fromkeys(("undirected", "mutual"), BOTH),
    "": UNSTATED,
}
_SIGNS = {"1": AHEAD, "-1": BACK, "0": BOTH}  # AequilibraE and TransCAD
_LETTERS = {"f": AHEAD, "t": BACK, "b": BOTH}  # shapefiles of OpenStreetMap
# These are about direction only if all their cells are.
_MAYBE_DIRECTIONS = re.compile(r"(edge|link|road)?(type|dir|ways?|traffic)")
# KONECT's and SNAP's remarks.
_UNDIRECTED = re.compile(r"(?mi)^[ \t]*[#%][ \t]*(sym|undirected)\b")
_BIPARTITE = re.compile(r"(?mi)^[ \t]*%[ \t]*bip\b")


class Ways(NamedTuple):
    """`AHEAD`, `BACK` or `BOTH` for each row, and whether the rows' own cells said so."""

    of_rows: np.ndarray
    stated: bool


def read_ways(table: Table, two_way: bool | None) -> Ways:
    if _BIPARTITE.search(table.remarks):
        table.warn("'% bip' numbers each side from 1, but one number is one node. Rename a side.")
    if two_way is None and _UNDIRECTED.search(table.remarks):
        two_way = True
    usual = BOTH if two_way else AHEAD
    if (found := _find_column(table)) is None:
        return Ways(np.full(len(table), usual, np.int8), False)
    column, codes, cells, meaning = found
    label, ways = table.header.labels[column], np.array([meaning[cell] for cell in cells])[codes]
    if not (blank := ways == UNSTATED).all():
        table.take("direction", column)
        if two_way is None and blank.any() and column in table.header.roles.get("one_way", ()):
            # Where only one-way streets are ticked, the others run both ways.
            ticked = "directed" not in label.casefold() and BOTH not in ways
            usual = BOTH if ticked else AHEAD
            table.warn(
                f"an empty {label!r} is read as {'two' if ticked else 'one'}-way ({blank.sum():,} "
                f"in all). If it is not, pass two_way={not ticked}.",
                int(blank.argmax()),
            )
    return Ways(np.where(blank, usual, ways), not blank.all())


def listed_twice(ends: np.ndarray, two_way: np.ndarray, keys: Sequence[np.ndarray]) -> np.ndarray:
    """Marks the two-way rows that pair off with one in the other direction, equal in `keys`."""
    paired = np.zeros(len(two_way), bool)
    rows = np.flatnonzero(two_way)
    tail, head = ends[:, rows]
    size = int(ends.max()) + 1
    opposed = np.isin(head * size + tail, tail * size + head) & (tail != head)
    if not opposed.any():
        return paired
    rows, tail, head = rows[opposed], tail[opposed], head[opposed]
    road = np.minimum(tail, head) * size + np.maximum(tail, head)
    # The two directions of a road may add up its segments in another order.
    alike = [road, *(np.nan_to_num(key[rows].astype(np.float32)) for key in keys)]
    order = np.lexsort([tail < head, *alike[::-1]])
    starts = np.append(True, np.any([key[order][1:] != key[order][:-1] for key in alike], axis=0))
    group, rising = np.cumsum(starts) - 1, (tail < head)[order]
    rises, falls = np.bincount(group, rising)[group], np.bincount(group, ~rising)[group]
    place = np.arange(len(rows)) - np.flatnonzero(starts)[group] - rising * falls
    paired[rows[order]] = place < np.minimum(rises, falls)
    return paired


def _find_column(table: Table) -> tuple[int, np.ndarray, list[str], dict[str, int]] | None:
    """The column of directions, each row's cell among its distinct ones, and what those mean."""
    role = next((role for role in ("two_way", "one_way", "direction") if role in table), None)
    if role is not None:
        columns = [table.column(role)]
    elif "direction" not in table.options.columns:
        keys = ("".join(words(label)) for label in table.meanings)
        columns = [at for at, key in enumerate(keys) if _MAYBE_DIRECTIONS.fullmatch(key)]
    else:
        return None
    for column in columns:
        (codes,), texts = table.texts(column)
        cells = [re.sub(r"(?<=\w)[-_ ](?=\w)|\.0$", "", text.casefold()) for text in texts]
        meaning = _meaning(role, table.header.labels[column], {*cells})
        if role is not None:
            forms = "'one-way' or 'both'" if role == "direction" else "yes or no"
            remedy = f"Write {forms}, or leave the column out with columns={{{role!r}: None}}."
            table.refuse(column, np.array([cell not in meaning for cell in cells])[codes], remedy)
        if meaning.keys() >= {*cells} and (role or any(cells)):
            if meaning.get("0") == BOTH and role in (None, "direction") and "-1" not in cells:
                _doubt_signs(table, column, cells)
            return column, codes, cells, meaning
    return None


def _meaning(role: str | None, label: str, cells: set[str]) -> dict[str, int]:
    if role in (None, "direction"):
        return _WAYS | (_SIGNS if role or label.casefold() == "dir" else {})
    if role == "one_way" and "b" in cells:
        return _WAYS | _LETTERS
    yes, no = (BOTH, AHEAD) if role == "two_way" else (AHEAD, BOTH)
    # OpenStreetMap's −1 stands beside a yes. Alone, it could be a database's true.
    reverse = {"-1": BACK} if role == "one_way" and cells & _YES else {}
    return _WAYS | dict.fromkeys(_YES, yes) | dict.fromkeys(_NO, no) | reverse


def _doubt_signs(table: Table, column: int, cells: list[str]) -> None:
    if "0" in cells and words(table.header.labels[table.column("from")]) != ["a", "node"]:
        table.warn(
            f"in {table.header.labels[column]!r}, 0 is read as both ways and 1 as one way. If it "
            "means something else, pass columns={'direction': None}."
        )
