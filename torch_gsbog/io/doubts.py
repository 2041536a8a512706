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
