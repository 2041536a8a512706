"""Tables with a row for each node: supplies, demands and coordinates."""

from collections.abc import Sequence

import numpy as np
import torch
from torch_geometric.data import Data

from torch_gsbog.io.coordinates import set_positions
from torch_gsbog.io.doubts import warn_of_mixed_rows
from torch_gsbog.io.names import NodeFinder
from torch_gsbog.io.tables.table import Table
from torch_gsbog.problem import vocabulary
from torch_gsbog.problem.assemble import describe_masses, set_masses

_SIDES = ("supply", "demand")


def has_masses(table: Table) -> bool:
    return any(role in table for role in (*_SIDES, "side"))


def may_have_masses(table: Table) -> bool:
    return has_masses(table) or any(_likely(table, role) for role in _SIDES)


def has_positions(table: Table) -> bool:
    return "x" in table and "y" in table


def add_masses(data: Data, tables: Sequence[Table]) -> None:
    """Rows for one node add up, within a table and across tables."""
    if not (tables := list(filter(may_have_masses, tables))):
        return
    finder = NodeFinder(data)
    for table in tables:
        if "side" in table:
            _split_by_side(table)
    found = [(t, role, t.column(role)) for t in tables for role in _SIDES if role in t]
    if not any((table.numbers(at) < 0).any() for table, _, at in found):
        for role in [role for role in _SIDES if not any(role in table for table in tables)]:
            found += _guesses(finder, tables, role)
    totals = {role: np.zeros(data.num_nodes) for role in _SIDES}
    both_sides = len({role for _, role, _ in found}) == 2
    for table in tables:
        if not (columns := {role: at for own, role, at in found if own is table}):
            continue
        table.require_rows()
        amounts = {role: _amounts(table, at, both_sides) for role, at in columns.items()}
        stated = np.any(list(amounts.values()), axis=0)
        column, nodes = _find_nodes(finder, table, stated)
        finder.refuse_strangers(table, column, (nodes < 0) & stated)
        own = {role: np.zeros(data.num_nodes) for role in _SIDES}
        for role, at in columns.items():
            own[role] = np.bincount(nodes[stated], amounts[role][stated], data.num_nodes)
            totals[role] += own[role]
            table.take(role, at)
        set_masses(data, own["supply"], own["demand"])
        table.description.facts.append(describe_masses(data))
        warn_of_mixed_rows(table)
        _add_other_columns(data, table, nodes)
    if not found:
        return
    set_masses(data, totals["supply"], totals["demand"])
    if "source" in data and not (data.source.any() and data.target.any()):
        tables[0].document.warn(
            f"no node has a {'demand' if data.source.any() else 'supply'}. Use a column for supply "
            "and one for demand, or write demands as negative supplies."
        )


def add_positions(data: Data, tables: Sequence[Table]) -> None:
    """Rows for nodes that the graph lacks are passed by, so one gazetteer serves many graphs."""
    positions, finder = np.full((data.num_nodes, 2), np.nan), NodeFinder(data)
    for table in tables:
        column, nodes = _find_nodes(finder, table, np.ones(len(table), bool))
        points = np.stack([table.numbers(table.column(axis)) for axis in "xy"], axis=1)
        known = (nodes >= 0) & np.isfinite(points).all(axis=1)
        positions[nodes[known][::-1]] = points[known][::-1]
        moved = known & (positions[nodes] != points).any(axis=1)
        table.refuse(column, moved, "An earlier row puts it elsewhere: keep one.")
        for axis in "xy":
            table.take(axis, table.column(axis))
        if not table.description.facts:
            _add_other_columns(data, table, nodes)
        if table is not tables[0]:
            table.description.facts.append("more coordinates")
    set_positions(data, positions, tables[0].document, tables[0].description)


def _split_by_side(table: Table) -> None:
    """Make a column of supplies and one of demands from one of amounts and one of kinds."""
    side, amount, labels = table.column("side"), table.column("amount"), table.header.labels
    ((codes,), texts), amounts = table.texts(side), _amounts(table, amount, both_sides=False)
    placed = amounts == 0
    for role, spellings in vocabulary.SIDES.items():
        kinds = [text for text in texts if vocabulary.rank(text, spellings)]
        own = np.array([text in kinds for text in texts], bool)[codes]
        label = f"{labels[amount]} where {labels[side]} is {' or '.join(kinds) or role}"
        table.add_column(label, "", np.abs(amounts) * own, role)
        placed |= own
    table.refuse(side, ~placed, "Write supply or demand, or leave its amount empty.")
    for at in (side, amount):
        table.description.ignored.remove(labels[at])


def _likely(table: Table, role: str) -> list[int]:
    if role in table.options.columns:
        return []
    used = {at for found in table.header.roles.values() for at in found}
    free = ["" if at in used else label for at, label in enumerate(table.meanings)]
    return vocabulary.match_roles(free, vocabulary.LIKELY_MASSES).get(role, [])


def _guesses(
    finder: NodeFinder, tables: Sequence[Table], role: str
) -> list[tuple[Table, str, int]]:
    """Columns such as `Stock` or `Weekly demand`, for a side that no header names."""
    found = []
    for table in tables:
        if not (likely := [at for at in _likely(table, role) if at in table.columns_of_numbers()]):
            continue
        at, *rivals = likely
        if any((finder.of_rows(table, one) >= 0).any() for one in table.header.name_columns):
            label = table.header.labels[at]
            if rivals:
                choice = f"columns={{{role!r}: {table.header.labels[rivals[0]]!r}}}"
                table.warn(f"{label!r} alone is taken as the {role}. For another, pass {choice}.")
            elif role not in label.casefold():
                table.warn(
                    f"{label!r} is taken as the {role}. If it is not, pass "
                    f"columns={{{role!r}: None}}."
                )
            found.append((table, role, at))
    return found


def _amounts(table: Table, column: int, both_sides: bool) -> np.ndarray:
    amounts = table.numbers(column)
    table.refuse(column, np.isinf(amounts), "Write a finite number.")
    if both_sides:
        remedy = "With columns for both supply and demand, write each as 0 or more."
        table.refuse(column, amounts < 0, remedy)
    return np.nan_to_num(amounts)


def _find_nodes(finder: NodeFinder, table: Table, stated: np.ndarray) -> tuple[int, np.ndarray]:
    """The column that names the nodes of the rows that state something, and each row's, or −1."""
    labels = table.header.labels
    found = {column: finder.of_rows(table, column) for column in table.header.name_columns}
    named = {column: int(((nodes >= 0) & stated).sum()) for column, nodes in found.items()}
    first = next(iter(found))
    # A zone or an id may happen to be numbered like the nodes, but `node` is what it says.
    plain = vocabulary.rank(labels[first], ("node",)) is not None and named[first] > 0
    best = first if plain else max(found, key=named.__getitem__)
    for column, rival in found.items():
        if plain or not named[column] or not (rival != found[best])[stated].any():
            continue
        both = f"both {labels[best]!r} and {labels[column]!r} name nodes"
        if named[column] == named[best]:
            table.fail(f"{both}. Choose one with columns={{'node': ...}}.")
        if column == first and 2 * named[column] >= named[best]:
            choice = f"columns={{'node': {labels[column]!r}}}"
            table.warn(f"{both}, and the first names more. For the other, pass {choice}.")
    table.take("node", best)
    return best, found[best]


def _add_other_columns(data: Data, table: Table, nodes: np.ndarray) -> None:
    known = nodes >= 0
    if len(np.unique(nodes[known])) < known.sum():
        return  # with several rows for a node, a column is not a property of the node
    for name, numbers in table.other_numbers(data.keys()).items():
        values = np.full(data.num_nodes, np.nan)
        values[nodes[known]] = numbers[known]
        data[name] = torch.from_numpy(values)
