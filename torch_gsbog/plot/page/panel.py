"""The totals and tables beside the map. They need no script, so they print and show in previews."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np

Cell = str | float | None
_MOST_ROWS = 500


@dataclass(frozen=True)
class Table:
    """A click on row i shows the edges `edges[i]` on the map. `note` stands under the title."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    edges: Sequence[Sequence[int]] | None = None
    note: str = ""


def as_html(totals: Mapping[str, Cell], notes: Sequence[str], tables: Sequence[Table]) -> str:
    figures = "".join(
        f"<div><dt>{escape(label)}</dt><dd>{_figure(value)}</dd></div>"
        for label, value in totals.items()
    )
    parts = [f"<dl>{figures}</dl>", *(f"<p>{escape(note)}</p>" for note in notes)]
    return "\n".join([*parts, *(line for table in tables for line in _table(table))])


def _figure(value: Cell) -> str:
    """The words after a leading number, such as its unit, are set smaller."""
    parts = re.fullmatch(r"(-?[\d,.]*\d%?),? (?!→)(.+)", text := _text(value))
    return text if parts is None else f"{parts[1]} <small>{parts[2]}</small>"


def _table(table: Table) -> Iterator[str]:
    rows, count = table.rows[:_MOST_ROWS], len(table.rows)
    counted = f"{count:,}" if len(rows) == count else f"the first {len(rows)} of {count:,}"
    yield f"<details open><summary>{escape(table.title)} <small>{counted}</small></summary>"
    if table.note:
        yield f"<p>{escape(table.note)}</p>"
    if count:
        sides = [
            "" if any(isinstance(row[column], str) for row in rows) else ' class="number"'
            for column in range(len(table.header))
        ]

        def cells(tag: str, row: Sequence[Cell]) -> str:
            pairs = zip(sides, row, strict=True)
            return "".join(f"<{tag}{side}>{_text(cell)}</{tag}>" for side, cell in pairs)

        yield f'<div class="rows"><table><thead><tr>{cells("th", table.header)}</thead><tbody>'
        for index, row in enumerate(rows):
            edges = "" if table.edges is None else ",".join(str(int(e)) for e in table.edges[index])
            link = f' tabindex="0" data-edges="{edges}"' if edges else ""
            yield f"<tr{link}>{cells('td', row)}</tr>"
        yield "</tbody></table></div>"
    yield "</details>"


def _text(cell: Cell) -> str:
    if isinstance(cell, str):
        return escape(cell)
    if cell is None or math.isnan(value := float(cell)):
        return ""
    if abs(value) >= 1000:
        return f"{value:,.0f}".replace("inf", "∞")
    return np.format_float_positional(value + 0.0, 4, fractional=False, trim="-")
