"""A table with a row for each edge, as a graph."""

import re
from dataclasses import replace

import numpy as np
from torch_geometric.data import Data

from torch_gsbog.io.directions import AHEAD, BACK, BOTH, Ways, listed_twice, read_ways
from torch_gsbog.io.doubts import doubt_other_columns, warn_of_mixed_rows
from torch_gsbog.io.names import read_ends
from torch_gsbog.io.tables.table import Table
from torch_gsbog.problem import edge_columns
from torch_gsbog.problem.assemble import assemble
from torch_gsbog.problem.description import Description
from torch_gsbog.problem.edge_columns import Columns, Value
from torch_gsbog.problem.vocabulary import EDGE_EXTRAS, EDGE_VALUES

# pgRouting's reverse_cost, AequilibraE's capacity_ab and capacity_ba, ArcGIS's FT_ and TF_Minutes.
_AHEAD = re.compile(r"(?i)^(forward|ab|ft)[-_ ]+|[-_ ]+(forward|ab)(?=$| *[(\[])")
_BACK = re.compile(
    r"(?i)^(reverse|return|backward|back|ba|tf)[-_ ]+|[-_ ]+(reverse|backward|back|ba)(?=$| *[(\[])"
)

Values = dict[str, Value]


def read_edges(table: Table, two_way: bool | None) -> Data:
    table.require_rows()
    ends, names = read_ends(table)
    warn_of_mixed_rows(table)
    ways = read_ways(table, two_way)
    meanings = ["" if _BACK.search(one) else _AHEAD.sub("", one) for one in table.meanings]
    columns = Columns(
        table.header.labels, meanings, table.numbers, table.warn, table.fail, table.description
    )
    chosen = edge_columns.chosen_positions(table.header.labels, table.options.columns)
    values = edge_columns.pick(columns, chosen)
    back_values = _back_values(table, columns, values)
    if back_values:
        ahead, back = _open_ways(values, back_values, ways)
    else:
        ahead, back = ways.of_rows != BACK, ways.of_rows != AHEAD
        if (ways.of_rows == BOTH).any():
            back &= ~_has_its_way_back(table, ends, ways, values)
    for role, value in values.items():
        _check(table, role, value, ahead if role in back_values else ahead | back)
    for role, value in back_values.items():
        _check(table, role, value, back)

    edge_columns.stand_in_for_cost(values, columns, chosen)
    for role in back_values.keys() & {"time", "length"}:
        if values["cost"] is values[role]:
            back_values["cost"] = back_values[role]
    edge_columns.record(values, columns)
    edge_columns.record(back_values, columns, " back")
    doubt_other_columns(table)
    if two_way is None and not (ways.stated or back.any() or table.nodes or back_values):
        table.description.notes.append("If each row runs both ways, pass two_way=True.")
    numbers = table.other_numbers(values) | {role: one.numbers for role, one in values.items()}
    back_numbers = {role: value.numbers for role, value in back_values.items()}
    return assemble(names, ends, numbers, table.description, back, ahead, back_numbers)


def _back_values(table: Table, columns: Columns, values: Values) -> Values:
    """What columns such as `reverse_cost` say of the way back."""
    own = {at: _BACK.sub("", one) for at, one in enumerate(table.meanings) if _BACK.search(one)}
    if not own:
        return {}
    known: dict[str, int | None] = dict.fromkeys({*EDGE_VALUES, *EDGE_EXTRAS} - values.keys())
    if "length" in values and not any(edge_columns.may_be(one, "length") for one in own.values()):
        known["length"] = values["length"].made_from[0]  # for a reverse cost that is for each km
    meanings = [
        own.get(at, one if at in known.values() else "") for at, one in enumerate(columns.meanings)
    ]
    found = edge_columns.pick(replace(columns, meanings=meanings, description=Description()), known)
    return {role: value for role, value in found.items() if value.made_from[0] in own}


def _open_ways(values: Values, back_values: Values, ways: Ways) -> tuple[np.ndarray, np.ndarray]:
    """With values for each direction, one that is empty or negative closes its own."""
    telling = next(
        (role for role in ("cost", "time", "length", "capacity") if role in back_values), None
    )
    if ways.stated or telling is None:
        return ways.of_rows != BACK, ways.of_rows != AHEAD
    ahead, back = (side[telling].numbers >= 0 for side in (values, back_values))
    return ahead, back


def _has_its_way_back(table: Table, ends: np.ndarray, ways: Ways, values: Values) -> np.ndarray:
    """Exports often list both directions of a road, and mark both as two-way."""
    both = ways.of_rows == BOTH
    keys = [values[role].numbers for role in (["length"] if "length" in values else values)]
    same = listed_twice(ends, both, keys)
    unlike = listed_twice(ends, both & ~same, [])
    if unlike.any():
        reading = (
            "They are read as two roads. If they are the two ways of one, mark each as one-way."
            if ways.stated
            else "They are read as the two ways of one road. If they are two roads, add a column "
            "'two_way' that says yes."
        )
        table.warn(
            f"this two-way row and one in the other direction differ ({unlike.sum() // 2:,} such "
            f"pairs). {reading}",
            int(unlike.argmax()),
        )
    return same if ways.stated else same | unlike


def _check(table: Table, role: str, value: Value, used: np.ndarray) -> None:
    if role not in EDGE_VALUES:
        return
    column, blank = value.made_from[0], np.isnan(value.numbers)
    if role == "capacity":
        value.numbers[blank] = np.inf
        if (blank := blank & used).any():
            table.warn(
                f"an empty capacity is read as no limit ({blank.sum():,} in all). Write 0 to close "
                "a road, or inf to say that it has no limit.",
                int(blank.argmax()),
            )
    else:
        remedy = f"Write a number, or leave the column out with columns={{{role!r}: None}}."
        table.refuse(column, blank & used, remedy)
    negative = (value.numbers < 0) & used
    if role != "cost":
        table.refuse(column, negative, "Write 0 or more.")
    elif negative.any() and table.header.labels[table.column("from")] == "source":
        table.warn(
            f"a negative {table.header.labels[column]!r} is read as a reward. If it closes "
            "the way, as in pgRouting, remove the row or add a column 'reverse_cost'.",
            int(negative.argmax()),
        )
