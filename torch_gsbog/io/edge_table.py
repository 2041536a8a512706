"""A table with a row for each edge, as a graph."""

import re

import numpy as np
from torch_geometric.data import Data

from torch_gsbog.io.tables.table import Table
from torch_gsbog.problem.assemble import assemble
from torch_gsbog.problem.vocabulary import EDGE_VALUES

_YES_OR_NO = {
    **dict.fromkeys(("yes", "y", "true", "t", "1", "x", "✓", "ja", "wahr", "oui", "vrai"), True),
    **dict.fromkeys(("no", "n", "false", "f", "0", "", "nein", "falsch", "non", "faux"), False),
}
_WAYS = {
    **dict.fromkeys(("both", "twoway", "bothways", "bidirectional", "undirected"), True),
    **dict.fromkeys(("oneway", "forward", "directed"), False),
}


def read_edges(table: Table, two_way: bool) -> Data:
    table.require_rows()
    columns = table.column("from"), table.column("to")
    ends, names = table.texts(*columns)
    _check_names(table, columns, ends, names)
    ends, names = _in_numeric_order(ends, names)
    values = {role: _values(table, role) for role in EDGE_VALUES if role in table}
    values |= table.other_numbers(values)
    back = _marked_two_way(table, two_way)
    if back.any():
        # Exports often list both directions of a road and mark both as two-way.
        back &= ~np.isin(ends[1] * len(names) + ends[0], ends[0] * len(names) + ends[1])
    return assemble(names, ends, values, back)


def _in_numeric_order(ends: np.ndarray, names: list[str]) -> tuple[np.ndarray, list[str]]:
    """Sort nodes that are all numbered, so that with names 0 to N − 1 each name is its index."""
    if not all(map(str.isdecimal, names)) or max(map(len, names)) > 18:
        return ends, names
    order = np.argsort(np.fromiter(map(int, names), np.int64), kind="stable")
    return np.argsort(order)[ends], np.array(names, dtype=object)[order].tolist()


def _check_names(
    table: Table, columns: tuple[int, int], ends: np.ndarray, names: list[str]
) -> None:
    labels = [table.header.labels[column] for column in columns]
    if "" in names:
        for column, end in zip(columns, ends, strict=True):
            remedy = "Every row needs both its nodes: fill it in, or remove the row."
            table.refuse(column, end == names.index(""), remedy)
    if all(label in names for label in labels):
        again = (ends[0] == names.index(labels[0])) & (ends[1] == names.index(labels[1]))
        table.refuse(columns[0], again, "The header is repeated here: remove this row.")
    if "\n" in "".join(names):
        broken = np.array(["\n" in name for name in names])
        for column, end in zip(columns, ends, strict=True):
            remedy = "A name must fit on one line. Is a quote left open?"
            table.refuse(column, broken[end], remedy)
    if len(set(map(str.casefold, names))) < len(names):
        first: dict[str, str] = {}
        twin = next(name for name in names if first.setdefault(name.casefold(), name) != name)
        table.document.warn(
            f"{twin!r} and {first[twin.casefold()]!r} differ only in case, and are two nodes. "
            "If they are one, spell it one way.",
            table.place(int((ends == names.index(twin)).any(axis=0).argmax())),
        )


def _values(table: Table, role: str) -> np.ndarray:
    column = table.column(role)
    values = table.numbers(column)
    blank = np.isnan(values)
    if role == "capacity" and blank.any():
        values[blank] = np.inf
        table.document.warn(
            f"an empty capacity is read as no limit ({blank.sum():,} in all). Write 0 to close a "
            "road, or inf to say that it has no limit.",
            table.place(int(blank.argmax())),
        )
    remedy = f"Write a number, or leave the column out with columns={{{role!r}: None}}."
    table.refuse(column, np.isnan(values), remedy)
    if role != "cost":
        table.refuse(column, values < 0, "Write 0 or more.")
    return values


def _marked_two_way(table: Table, default: bool) -> np.ndarray:
    """The rows that also run backwards: by their own cell if there is one, else by `default`."""
    role = next((role for role in ("two_way", "one_way", "direction") if role in table), None)
    if role is None:
        return np.full(len(table), default)
    column = table.column(role)
    (codes,), texts = table.texts(column)
    meaning = dict(_WAYS)
    if role == "direction":
        meaning[""] = default
    else:
        meaning |= {word: yes == (role == "two_way") for word, yes in _YES_OR_NO.items()}
    marks = [meaning.get(re.sub(r"(?<=\w)[-_ ]", "", text.casefold())) for text in texts]
    words = "'one-way' or 'both'" if role == "direction" else "yes or no"
    remedy = f"Write {words}, or leave the column out with columns={{{role!r}: None}}."
    table.refuse(column, np.array([mark is None for mark in marks])[codes], remedy)
    return np.array(marks)[codes]
