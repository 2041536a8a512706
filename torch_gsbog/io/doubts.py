"""What can be read, but is probably not what the files mean."""

import re

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import dijkstra
from torch_geometric.data import Data

from torch_gsbog.io.document import Document
from torch_gsbog.io.tables.table import Table
from torch_gsbog.problem import units
from torch_gsbog.problem.description import label_of
from torch_gsbog.problem.graph import describe_nodes

# Rows that differ in one of these are not meant to be taken together.
_KINDS = re.compile(
    r"(product|commodity|sku|item|period|week|month|scenario)(id|name|code)?|currency|uom|(length|distance|time)?unit"
)
_STATES = re.compile(
    r"(is)?(status|state|open|allowed|permitted|available|usable|inservice|access)"
)
_SHUT = {"closed", "blocked", "inactive", "suspended", "forbidden", "no", "n", "false", "0"}
_VEHICLES = {"truck", "lorry", "vehicle", "container", "trip", "load", "truckload", "shipment"}
# A column that is passed by, the role whose absence makes that matter, and what to say of it.
_PASSED_BY = (
    (r"(avg|average|free|max)?speed.*", "time", "gives no times. Add a column of length ÷ speed."),
    (r"arriv(al|e)(time)?", "time", "gives no times. Add a column of arrival − departure."),
    (r"impedance|penalty|disutility", "cost", "could be the cost. If so, pass columns={choice}."),
    (r"profit|margin|revenue", "cost", "plays no part. To seek it, add its negative as 'cost'."),
)


def doubt_other_columns(table: Table) -> None:
    """Columns of a table of edges that its author would expect to count."""
    description, labels = table.description, table.header.labels
    taken = {role: label for role, (label, _) in description.columns.items()}
    # A time or a length may be standing in for the cost.
    if taken.get("cost") in (taken.get("time"), taken.get("length")):
        taken.pop("cost", None)
    for label in description.ignored:
        key = "".join(units.words(label))
        if _STATES.fullmatch(key):
            (codes,), texts = table.texts(labels.index(label))
            shut = np.array([text.casefold() in _SHUT for text in texts])[codes]
            if shut.any():
                table.warn(
                    f"{label!r} is {texts[codes[shut.argmax()]]!r}, but every row is read as open "
                    f"({shut.sum():,} such rows). Remove those that are not to be used.",
                    int(shut.argmax()),
                )
        if key == "min" and taken.get("capacity", "").casefold() == "max":
            table.warn(f"{label!r} is not enforced as a lower bound. Check the flows against it.")
        for pattern, role, remark in _PASSED_BY:
            if role not in taken and re.fullmatch(pattern, key):
                description.notes.append(f"{label!r} {remark.format(choice={role: label})}")
    if "toll" in taken and "cost" in description.columns:
        description.notes.append(f"{taken['toll']!r} is not part of the cost. If it is, add it in.")
    if vehicles := _VEHICLES.intersection(units.split_at_per(taken.get("cost", ""))[1]):
        table.warn(
            f"{taken['cost']!r} is charged for each unit of supply. State the supplies in "
            f"{min(vehicles)}s, or divide it by what one carries."
        )


def warn_of_mixed_rows(table: Table) -> None:
    for at, label in enumerate(table.meanings):
        if _KINDS.fullmatch("".join(units.words(label))):
            kinds = [text for text in table.texts(at)[1] if text]
            if len(kinds) > 1:
                table.warn(
                    f"{table.header.labels[at]!r} has {len(kinds):,} values, such as {kinds[0]!r} "
                    f"and {kinds[1]!r}, but all rows are read as alike in it. Keep the rows of "
                    "one, or convert the others."
                )


def hint_at_two_way(data: Data, document: Document) -> None:
    """People list a road once. Say so if that cuts a source or a target off."""
    tail, head = data.edge_index.numpy()
    graph = scipy.sparse.csr_matrix((np.ones(len(tail)), (tail, head)), (data.num_nodes,) * 2)
    source, target = data.source.numpy() > 0, data.target.numpy() > 0
    if not (source.any() and target.any()) or graph.multiply(graph.T).nnz:
        return
    for roads, start, end in ((graph, source, target), (graph.T, target, source)):
        reached = np.isfinite(dijkstra(roads, indices=np.flatnonzero(start), min_only=True))
        if cut_off := np.flatnonzero(end & ~reached).tolist():
            document.warn(
                "each row is read as a one-way road, which cuts off "
                f"{describe_nodes(data, cut_off)}. If the roads run both ways, pass two_way=True."
            )
            return


def compare_units(data: Data, document: Document) -> None:
    """Amounts are never converted, so say if one is in kg and another in tonnes, or by the week."""
    labels = [label_of(data, role) for role in ("capacity", "supply", "demand", "trips")]
    for kind in ("mass", "time"):
        sizes = {size: one for one in labels if (size := units.size_in(units.words(one), kind))}
        if len(sizes) > 1:
            first, second, *_ = sizes.values()
            document.warn(
                f"{first!r} and {second!r} state different units, but their numbers are compared "
                "as they stand. Convert one."
            )
            return
