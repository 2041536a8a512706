"""Trips: how much goes from each origin to each destination."""

import re
from collections.abc import Mapping

import numpy as np
import torch
from torch_geometric.data import Data

from torch_gsbog.io.document import Document
from torch_gsbog.io.doubts import warn_of_mixed_rows
from torch_gsbog.io.names import NodeFinder
from torch_gsbog.io.tables.table import Table
from torch_gsbog.problem import units
from torch_gsbog.problem.assemble import set_masses
from torch_gsbog.problem.description import Description, counted
from torch_gsbog.problem.edge_columns import may_be
from torch_gsbog.problem.vocabulary import EDGE_VALUES, TRIP_AMOUNTS, rank

_TITLES = {"trip", "trips", "demand", "demands", "od", "orders", "shipments"}


class MarginalsWarning(UserWarning):
    """`source` and `target` hold less than the trips do."""


def is_trips(table: Table) -> bool:
    """Whether a table of pairs, or a matrix, that lies beside a network is one of trips."""
    if _TITLES.intersection(units.words(table.title)) or "trips" in table:
        return True
    if table.header.is_matrix:
        return False
    values = any(may_be(label, *EDGE_VALUES) for label in table.meanings)
    return bool(_amount_columns(table)) and not values


def add_trips(data: Data, table: Table, zones: Mapping[str, int] | None = None) -> None:
    """Read a table with a row for each pair. `zones` gives the node that stands for each zone."""
    table.require_rows()
    warn_of_mixed_rows(table)
    amounts, finder = _amounts(table), NodeFinder(data)
    columns = table.column("from"), table.column("to")
    codes, texts = table.texts(*columns)
    by_node = any(re.search("(?i)node", table.header.labels[at]) for at in columns)
    if zones and not by_node and zones.keys() >= {*texts}:
        pairs = np.array([zones[text] for text in texts])[codes]
        table.description.notes.append("Each zone's trips start and end at its centroid.")
    else:
        pairs = np.array(list(map(finder.get, texts)))[codes]
        if zones and not by_node:
            table.description.notes.append("Its zones are not all zone_ids, so they are node_ids.")
    for role, column, nodes in zip(("origin", "destination"), columns, pairs, strict=True):
        finder.refuse_strangers(table, column, (nodes < 0) & (amounts > 0))
        table.take(role, column)
    set_trips(data, pairs[:, amounts > 0], amounts[amounts > 0], table.document, table.description)


def set_trips(
    data: Data, pairs: np.ndarray, amounts: np.ndarray, document: Document, description: Description
) -> None:
    """Keep the pairs, and make `source` and `target` the trips that start and end at each node."""
    starts, ends = (np.bincount(side, amounts, data.num_nodes).astype(float) for side in pairs)
    set_masses(data, starts, ends)
    data.trip_index, data.trips = torch.tensor(pairs), torch.tensor(amounts, dtype=torch.float64)
    zones = counted(np.count_nonzero(starts + ends), "zone")
    total = counted(round(amounts.sum(), 6), "trip")
    description.facts.append(f"{total} in {counted(len(amounts), 'pair')} of {zones}")
    document.warn(
        "in source and target the trips are reduced to their two marginals: how many start and how "
        "many end at each zone. A bridge between those chooses who goes where, and may leave trips "
        "in their own zone. The pairs are in data.trip_index and data.trips.",
        kind=MarginalsWarning,
    )


def _amount_columns(table: Table) -> list[int]:
    ranks = {at: rank(label, TRIP_AMOUNTS["trips"]) for at, label in enumerate(table.meanings)}
    return sorted(filter(ranks.__getitem__, ranks), key=lambda at: ranks[at] or 0)


def _amounts(table: Table) -> np.ndarray:
    labels = table.header.labels
    named = table.header.roles.get("trips") or _amount_columns(table)
    numeric = [at for at in table.columns_of_numbers() if not re.search(r"(?i)id$", labels[at])]
    if not (columns := named or numeric):
        table.warn("there is no column of amounts, so each row is one trip. Add one named 'trips'.")
        return np.ones(len(table))
    column, *rivals = columns
    amounts = np.nan_to_num(table.numbers(column), posinf=np.inf)
    table.refuse(column, (amounts < 0) | np.isinf(amounts), "Write a finite number, 0 or more.")
    table.take("trips", column)
    rivals = [at for at in rivals if at in numeric and (table.numbers(at) != amounts).any()]
    if rivals or not named:
        other = repr(labels[rivals[0]]) if rivals else "..."
        table.warn(
            f"{labels[column]!r} is taken as the trips. For another column, pass "
            f"columns={{'trips': {other}}}."
        )
    return amounts
