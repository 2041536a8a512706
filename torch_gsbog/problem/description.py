"""What was read from each file, kept on the graph so that any later result can say it."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any, SupportsFloat

from torch_geometric.data import Data

_MOST_LISTED = 12


@dataclass
class Description:
    """One file, or one sheet.

    Attributes:
        facts: What it gave, such as "5 nodes and 7 edges".
        columns: For each role, how it was made from the file's columns, and its unit.
        ignored: The headers that play no part.
        notes: Other fair readings, each with the option that chooses it.
    """

    name: str = ""
    facts: list[str] = field(default_factory=list)
    columns: dict[str, tuple[str, str]] = field(default_factory=dict)
    ignored: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def labels(self) -> list[str]:
        return list(dict.fromkeys([*(label for label, _ in self.columns.values()), *self.ignored]))

    def take(self, role: str, *labels: str, unit: str = "", joined_by: str = "") -> None:
        self.columns[role] = f" {joined_by} ".join(labels), unit
        self.ignored = [label for label in self.ignored if label not in labels]

    def __str__(self) -> str:
        if not self.facts:
            return f"Ignored {self.name}."
        lines = [f"Read {self.name}: {'; '.join(self.facts)}."]
        taken = [
            (repr(label) if label.casefold() == role else f"{role} = {label!r}")
            + (f" in {unit}" if unit.lower() not in label.lower() else "")
            for role, (label, unit) in self.columns.items()
        ]
        if taken:
            lines.append(f"Columns: {', '.join(taken)}.")
        if self.ignored:
            more = len(self.ignored) - _MOST_LISTED
            listed = ", ".join(map(repr, self.ignored[:_MOST_LISTED]))
            lines.append(f"Ignored: {listed}{f' and {more} more' * (more > 0)}.")
        return "\n  ".join([*lines, *dict.fromkeys(self.notes)])


def counted(number: SupportsFloat, noun: str) -> str:
    return f"{float(number):,.10g} {noun}{'' if number == 1 else 's'}"


def keep(data: Data, descriptions: Iterable[Description]) -> None:
    """Add to what `data` says of its files.

    Text survives batching and saving. PyG would print it whole, and prints a tuple's length.
    """
    if every := [*_descriptions(data), *descriptions]:
        data.reading = (json.dumps([asdict(description) for description in every]),)


def describe(data: Data) -> str:
    """What `read_graph` read: nodes and edges, directions, and which column it took for what.

    It also serves a `Batch`, and the `problem.data` of a saved bridge. It is empty for a graph
    that came from no file.

    Example:
        >>> print(describe(read_graph("roads.csv")).splitlines()[0])
        Read roads.csv: 16 nodes and 52 edges, from 26 rows: 26 two-way.
    """
    return "\n".join(map(str, _descriptions(data)))


def label_of(data: Data, role: str) -> str:
    """The file's own header for a role such as "cost", or else the role."""
    return _column(data, role)[0]


def unit_of(data: Data, role: str) -> str:
    """The unit that the file states for a role, or ""."""
    return _column(data, role)[1]


def has_column(data: Data, role: str) -> bool:
    return any(role in one.columns for one in _descriptions(data))


def _column(data: Data, role: str) -> tuple[str, str]:
    found = [one.columns[role] for one in _descriptions(data) if role in one.columns]
    return found[-1] if found else (role, "")


def _descriptions(data: Data) -> list[Description]:
    def texts(kept: Any) -> Iterator[str]:
        for item in kept if isinstance(kept, tuple | list) else ():
            yield from [item] if isinstance(item, str) else texts(item)

    return [Description(**one) for text in texts(data.get("reading")) for one in json.loads(text)]
