"""Tables with a row for each node: supplies, demands and coordinates."""

import difflib
import unicodedata
from collections.abc import Sequence

import numpy as np
import torch
from torch_geometric.data import Data

from torch_gsbog.io.coordinates import set_positions
from torch_gsbog.io.tables.table import Table
from torch_gsbog.problem.assemble import set_masses
from torch_gsbog.problem.graph import node_names

# Beyond this many nodes, the search for a name like a misspelt one is too slow.
_MOST_NAMES_COMPARED = 50_000


def has_masses(table: Table) -> bool:
    return "supply" in table or "demand" in table


def has_positions(table: Table) -> bool:
    return "x" in table and "y" in table


def add_masses(data: Data, tables: Sequence[Table]) -> None:
    """Rows for one node add up, within a table and across tables."""
    totals = {role: np.zeros(data.num_nodes) for role in ("supply", "demand")}
    both_sides = all(any(role in table for table in tables) for role in totals)
    for table in tables:
        table.require_rows()
        column, nodes = _find_nodes(data, table)
        for role in filter(table.__contains__, totals):
            at = table.column(role)
            amounts = table.numbers(at)
            table.refuse(at, np.isinf(amounts), "Write a finite number.")
            amounts = np.nan_to_num(amounts)
            if both_sides:
                remedy = "With columns for both supply and demand, write each as 0 or more."
                table.refuse(at, amounts < 0, remedy)
            _refuse_strangers(data, table, column, (nodes < 0) & (amounts != 0))
            totals[role] += np.bincount(nodes[nodes >= 0], amounts[nodes >= 0], data.num_nodes)
        _add_other_columns(data, table, nodes)
    set_masses(data, totals["supply"], totals["demand"])
    if "source" in data and not (data.source.any() and data.target.any()):
        tables[0].document.warn(
            f"no node has a {'demand' if data.source.any() else 'supply'}. Use a column for supply "
            "and one for demand, or write demands as negative supplies."
        )


def add_positions(data: Data, tables: Sequence[Table]) -> None:
    """Rows for nodes that the graph lacks are passed by, so one gazetteer serves many graphs."""
    positions = np.full((data.num_nodes, 2), np.nan)
    for table in tables:
        column, nodes = _find_nodes(data, table)
        points = np.stack([table.numbers(table.column(axis)) for axis in "xy"], axis=1)
        known = (nodes >= 0) & np.isfinite(points).all(axis=1)
        positions[nodes[known][::-1]] = points[known][::-1]
        moved = known & (positions[nodes] != points).any(axis=1)
        table.refuse(column, moved, "An earlier row puts it elsewhere: keep one.")
        if not has_masses(table):
            _add_other_columns(data, table, nodes)
    set_positions(data, positions, tables[0].document)


def _find_nodes(data: Data, table: Table) -> tuple[int, np.ndarray]:
    """The column that names the most nodes of the graph, and each row's node, or −1."""
    names = [str(name) for name in node_names(data)]
    # The two files may compose the letter ö differently; a name as typed still comes first.
    position = {
        unicodedata.normalize("NFC", n): at for at, n in enumerate(names) if not n.isascii()
    }
    position |= {name: at for at, name in enumerate(names)}
    found = {}
    for column in table.header.name_columns:
        (codes,), texts = table.texts(column)
        nodes = [position.get(t, position.get(unicodedata.normalize("NFC", t), -1)) for t in texts]
        found[column] = np.array(nodes, np.int64)[codes]
    best = max(found, key=lambda column: (found[column] >= 0).sum())
    for column, rival in found.items():
        if (rival >= 0).sum() == (found[best] >= 0).sum() and (rival != found[best]).any():
            labels = " and ".join(repr(table.header.labels[at]) for at in (best, column))
            cause = f"both {labels} name nodes. Choose one with columns={{'node': ...}}."
            raise table.document.error(cause, table.place(-1))
    return best, found[best]


def _refuse_strangers(data: Data, table: Table, column: int, strangers: np.ndarray) -> None:
    if not strangers.any():
        return
    (codes,), texts = table.texts(column)
    typed = texts[codes[strangers.argmax()]].casefold()
    names = {str(name).casefold(): str(name) for name in node_names(data)[:_MOST_NAMES_COMPARED]}
    like = [name for name in names if typed and name.lstrip("0") == typed.lstrip("0")]
    like = like or difflib.get_close_matches(typed[:100], names, n=1)
    hint = f"Did you mean {names[like[0]]!r}?" if like else "Correct it, or remove the row."
    table.refuse(column, strangers, f"The graph has no such node. {hint}")


def _add_other_columns(data: Data, table: Table, nodes: np.ndarray) -> None:
    known = nodes >= 0
    if len(np.unique(nodes[known])) < known.sum():
        return  # with several rows for a node, a column is not a property of the node
    for name, numbers in table.other_numbers(data.keys()).items():
        values = np.full(data.num_nodes, np.nan)
        values[nodes[known]] = numbers[known]
        data[name] = torch.from_numpy(values)
