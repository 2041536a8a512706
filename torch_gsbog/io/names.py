"""Names of nodes in tables: checking them, and telling when two spellings are one node."""

import difflib
import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from torch_geometric.data import Data

from torch_gsbog.io.tables.cells import may_repeat
from torch_gsbog.io.tables.packed import whole_numbers
from torch_gsbog.io.tables.table import Table
from torch_gsbog.problem.graph import node_names

# Beyond this many nodes, the search for a name like a misspelt one is too slow.
_MOST_NAMES_COMPARED = 50_000
_AS_FLOAT = re.compile(r"(?<=\d)\.0+\Z")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff\xad"))
_ROUNDED_ID = re.compile(r"(?m)^\d[.,]\d+E\+\d\d$")


def read_ends(table: Table) -> tuple[np.ndarray, list[str]]:
    """The position of each row's two nodes, [2, rows], and the nodes' names."""
    columns = table.column("from"), table.column("to")
    for role, column in zip(("from", "to"), columns, strict=True):
        table.take(role, column)
    if (numbers := whole_numbers([table.cells[at] for at in columns])) is not None:
        return _in_order(numbers)
    ends, names = table.texts(*columns)
    if table.nodes:
        position = {name: at for at, name in enumerate(table.nodes)}
        ends, names = np.array([position[name] for name in names])[ends], table.nodes
    joined = "\n".join(names)
    _check(table, columns, ends, names, joined)
    if not joined.isascii() or any(sign in joined for sign in (".0", "  ", "\t")):
        ends, names = _merge_spellings(table, ends, names)
        joined = "\n".join(names)
    padded = re.search(r"\n0\d", "\n" + joined)
    if padded and (twins := _first_twins(names, lambda name: name.lstrip("0"))):
        table.description.notes.append(
            f"{names[twins[0]]!r} and {names[twins[1]]!r} are two nodes."
        )
    if not joined.replace("\n", "").isdecimal():
        _warn_of_near_twins(table, ends, names, joined)
    elif max(map(len, names)) <= 18:
        # With names 0 to N − 1, each name is then its index.
        order = np.argsort(np.fromiter(map(int, names), np.int64), kind="stable")
        return np.argsort(order)[ends], np.array(names, dtype=object)[order].tolist()
    return ends, names


class NodeFinder:
    """The nodes of a graph, by the names that another table gives them."""

    def __init__(self, data: Data) -> None:
        self._names = [str(name) for name in node_names(data)]
        self._position = {name: at for at, name in enumerate(self._names)}
        self._by_plain_name: dict[str, int] = {}

    def get(self, name: str) -> int:
        """The node's position, or −1. A name as typed comes before one that is spelt otherwise."""
        if name in self._position:
            return self._position[name]
        if not self._by_plain_name:
            self._by_plain_name = {_plain(one): at for one, at in self._position.items()}
        return self._by_plain_name.get(_plain(name), -1)

    def of_rows(self, table: Table, column: int) -> np.ndarray:
        (codes,), texts = table.texts(column)
        return np.array(list(map(self.get, texts)), np.int64)[codes]

    def refuse_strangers(self, table: Table, column: int, strangers: np.ndarray) -> None:
        if not strangers.any():
            return
        (codes,), texts = table.texts(column)
        typed = texts[codes[strangers.argmax()]].casefold()
        names = {name.casefold(): name for name in self._names[:_MOST_NAMES_COMPARED]}
        like = [name for name in names if typed and name.lstrip("0") == typed.lstrip("0")]
        like = like or difflib.get_close_matches(typed[:100], names, n=1)
        hint = f"Did you mean {names[like[0]]!r}?" if like else "Correct it, or remove the row."
        table.refuse(column, strangers, f"The graph has no such node. {hint}")


def _in_order(numbers: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Numbered nodes need no text until the end, and few enough of them no sort."""
    if (largest := int(numbers.max())) > 4 * numbers.size:
        ids, ends = np.unique(numbers, return_inverse=True)
        return ends.reshape(numbers.shape), list(map(str, ids.tolist()))
    used = np.zeros(largest + 1, bool)
    used[numbers] = True
    places = np.cumsum(used, dtype=np.int32) - 1
    for block in np.array_split(numbers.ravel(), 1 + numbers.size // 2**16):
        block[:] = places.take(block)
    return numbers, list(map(str, np.flatnonzero(used).tolist()))


def _without_accents(name: str) -> str:
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", name.casefold()))


def _plain(name: str) -> str:
    """A name without what programs do to it: 2.0 for 2, KÃ¶ln or a loose ¨ for Köln, odd spaces."""
    if not name.isascii():
        with suppress(UnicodeError):
            name = name.encode("cp1252").decode()
        name = unicodedata.normalize("NFC", name).translate(_INVISIBLE)
    name = " ".join(name.split())
    return whole if (whole := _AS_FLOAT.sub("", name)).isdecimal() else name


def _merge_spellings(
    table: Table, ends: np.ndarray, names: list[str]
) -> tuple[np.ndarray, list[str]]:
    plain = list(map(_plain, names))
    if (twins := _first_twins(plain)) is None:
        return ends, names
    look_alike = len({unicodedata.normalize("NFC", names[at]) for at in twins}) == 1
    first, second = (ascii(names[at]) if look_alike else repr(names[at]) for at in twins)
    table.warn(
        f"{second} and {first} are read as one node, {plain[twins[0]]!r}, and so are any others "
        "that differ in this way. If they are two, rename one.",
        int((ends == twins[1]).any(axis=0).argmax()),
    )
    position = {name: at for at, name in enumerate(dict.fromkeys(plain))}
    return np.array([position[name] for name in plain])[ends], list(position)


def _warn_of_near_twins(table: Table, ends: np.ndarray, names: list[str], joined: str) -> None:
    twins, what = _first_twins(names, str.casefold), "case"
    if not twins and not joined.isascii():
        twins, what = _first_twins(names, _without_accents), "accents"
    if twins:
        table.warn(
            f"{names[twins[1]]!r} and {names[twins[0]]!r} differ only in {what}, and are two "
            "nodes. If they are one, spell it one way.",
            int((ends == twins[1]).any(axis=0).argmax()),
        )
    if "E+" in joined and (rounded := _ROUNDED_ID.search(joined)):
        table.warn(
            f"the name {rounded[0]!r} looks like a long number that a spreadsheet has rounded, "
            "which can make several nodes one. Export the column as text."
        )


def _first_twins(names: list[str], key: Callable[[str], str] = str) -> tuple[int, int] | None:
    if not may_repeat(map(key, names)):
        return None
    first: dict[str, int] = {}
    pairs = ((first.setdefault(key(name), at), at) for at, name in enumerate(names))
    return next((pair for pair in pairs if pair[0] != pair[1]), None)


def _check(
    table: Table, columns: tuple[int, int], ends: np.ndarray, names: list[str], joined: str
) -> None:
    labels = [table.header.labels[column] for column in columns]
    if "" in names:
        for column, end in zip(columns, ends, strict=True):
            remedy = "Every row needs both its nodes: fill it in, or remove the row."
            table.refuse(column, end == names.index(""), remedy)
    if all(label in joined and label in names for label in labels):
        again = (ends[0] == names.index(labels[0])) & (ends[1] == names.index(labels[1]))
        table.refuse(columns[0], again, "The header is repeated here: remove this row.")
    if joined.count("\n") >= len(names):
        broken = np.array(["\n" in name for name in names])
        for column, end in zip(columns, ends, strict=True):
            remedy = "A name must fit on one line. Is a quote left open?"
            table.refuse(column, broken[end], remedy)
