"""`read_graph`: tell what each file is by its content, and put the files together."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import dijkstra
from torch_geometric.data import Data

from torch_gsbog.io import coordinates, dimacs, graphml, node_table, tntp
from torch_gsbog.io.document import Document, FilePath
from torch_gsbog.io.edge_table import read_edges
from torch_gsbog.io.tables.delimited import read_delimited
from torch_gsbog.io.tables.table import Table, TableOptions
from torch_gsbog.io.tables.workbook import is_workbook, read_workbook
from torch_gsbog.problem.assemble import set_masses
from torch_gsbog.problem.checks import as_values
from torch_gsbog.problem.graph import checked_graph, describe_nodes


def read_graph(
    graph: FilePath | Any,
    *,
    supply: FilePath | None = None,
    nodes: FilePath | None = None,
    two_way: bool | None = None,
    columns: Mapping[str, str | None] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Data:
    """Read a graph, with its edges in the file's order and its nodes' names in `node_id`.

    The result has `capacity`, `cost`, `time`, `length`, `rate`, `pos` and `supply` (negative for
    demand) where the files do. With supplies it has `source` and `target` too, so that
    `Problem(data, "source", "target")` works.

    Args:
        graph: A DIMACS, TNTP, GraphML, CSV, TSV or xlsx file, gzipped or not. Or a graph in
            memory: a networkx graph, a sparse matrix, a PyG `Data` or a `Batch`.
        supply: A table of nodes with their supply, their demand or both, or a TNTP trips file.
            By default: another sheet of the workbook, or the trips file beside a TNTP network.
        nodes: A table of nodes with their coordinates, or a TNTP or DIMACS coordinate file.
            Its default is found in the same way.
        two_way: Whether each row of a table of edges also runs backwards, where it has no
            `two_way` or `one_way` cell to say so. The ways back follow the file's own edges.
        columns: Headers that are not recognised, by role, such as `{"from": "Von"}`. `None` in
            place of a header leaves that role out.
        sheet: The sheet with the edges, if a workbook has several.
        decimal: `"."` or `","`, for tables whose numbers leave it open.
        encoding: The code page of text that is not UTF-8 or UTF-16.

    Raises:
        ValueError: For a file that is broken, ambiguous or too large, with its line and the cause.
    """
    reading = _Reading(TableOptions(dict(columns or {}), decimal), encoding)
    document = Document(graph, encoding) if isinstance(graph, str | os.PathLike) else None
    if document is None:
        data = checked_graph(graph)
    elif is_workbook(document):
        data = read_edges(reading.edge_sheet(document, sheet), bool(two_way))
    elif tntp.is_tntp(document):
        data = tntp.read_network(document)
        supply = supply or tntp.find_beside(document.path, "trip")
        nodes = nodes or tntp.find_beside(document.path, "node")
    elif graphml.is_markup(document):
        data = graphml.read_graphml(document)
    elif dimacs.is_dimacs(document):
        data = dimacs.read_dimacs(document)
    else:
        data = read_edges(reading.text_table(document, edges=True), bool(two_way))
    from_table = any(table.header.of_edges for table in reading.tables)
    if two_way and not from_table:
        raise ValueError("two_way is for tables of edges. This graph states its own directions.")

    reading.add_node_files(data, supply, nodes)
    reading.require_chosen_columns()
    if "supply" in data and "source" not in data and "target" not in data:
        set_masses(
            data, as_values("data.supply", "supply", data, (data.num_nodes,)).numpy(force=True)
        )
    if "supply" in data and "source" not in data and document is not None:
        document.warn("no node has a supply or a demand. Give Problem a source and a target.")
    if document is not None and from_table and two_way is None and "source" in data:
        _hint_at_two_way(data, document)
    return data


@dataclass(frozen=True)
class _Purpose:
    """What a file about nodes is for, and how tables and the format made for it are applied."""

    columns: str
    served_by: Callable[[Table], bool]
    add_tables: Callable[[Data, list[Table]], None]
    is_own_format: Callable[[Document], bool]
    add_own_format: Callable[[Data, Document], None]

    def add_from(self, data: Data, files: list[list[Table]]) -> None:
        """Apply the tables of the first file that has any for this purpose."""
        for tables in files:
            if serving := list(filter(self.served_by, tables)):
                self.add_tables(data, serving)
                return


_MASSES = _Purpose(
    "supply or demand", node_table.has_masses, node_table.add_masses, tntp.is_tntp, tntp.add_trips
)
_POSITIONS = _Purpose(
    "lon and lat",
    node_table.has_positions,
    node_table.add_positions,
    coordinates.is_challenge_file,
    coordinates.add_challenge_positions,
)


class _Reading:
    """The tables that one call has opened."""

    def __init__(self, options: TableOptions, encoding: str | None) -> None:
        self.options, self.encoding = options, encoding
        self.tables: list[Table] = []

    def text_table(self, document: Document, edges: bool) -> Table:
        self.tables.append(read_delimited(document, self.options, edges))
        return self.tables[-1]

    def edge_sheet(self, document: Document, sheet: str | None) -> Table:
        tables = read_workbook(document, self.options)
        self.tables += tables.values()
        of_edges = [name for name, table in tables.items() if table.header.of_edges]
        chosen = [name for name in of_edges if sheet is None or name.casefold() == sheet.casefold()]
        if not of_edges:
            raise document.error(
                "no sheet has a header with the columns 'from' and 'to'. Add that header, or "
                "name yours with columns={'from': ..., 'to': ...}."
            )
        if len(chosen) != 1:
            raise document.error(f"the sheets with edges are {of_edges}. Choose one with sheet=.")
        return tables[chosen[0]]

    def add_node_files(self, data: Data, supply: FilePath | None, nodes: FilePath | None) -> None:
        """Each file serves its own purpose, and the other's too where that has no file."""
        sheets = [table for table in self.tables if not table.header.of_edges]
        of_supply = self._open(data, supply, _MASSES)
        of_nodes = self._open(data, nodes, _POSITIONS)
        _MASSES.add_from(data, [of_nodes, sheets] if supply is None else [of_supply])
        _POSITIONS.add_from(data, [of_supply, sheets] if nodes is None else [of_nodes])

    def require_chosen_columns(self) -> None:
        for role, label in self.options.columns.items():
            if label is not None and not any(role in table for table in self.tables):
                labels = [label for table in self.tables for label in table.header.labels if label]
                raise ValueError(
                    f"columns[{role!r}] is {label!r}, but no table has it. They have {labels}."
                )

    def _open(self, data: Data, path: FilePath | None, purpose: _Purpose) -> list[Table]:
        """The tables of nodes in a file. One in the purpose's own format is applied at once."""
        if path is None:
            return []
        document = Document(path, self.encoding)
        if is_workbook(document):
            found = read_workbook(document, self.options).values()
            tables = [table for table in found if not table.header.of_edges]
            self.tables += tables
        elif purpose.is_own_format(document):
            purpose.add_own_format(data, document)
            return []
        else:
            if re.match(rb"(?i)\s*node[ \t].*;[ \t]*\n", document.text):
                document.text = document.text.replace(b";", b"")  # TNTP ends each line with one
            tables = [self.text_table(document, edges=False)]
        if not any(map(purpose.served_by, tables)):
            cause = f"no table here has a column of nodes, and {purpose.columns}."
            raise document.error(f"{cause} Add that header, or name yours with columns=.")
        return tables


def _hint_at_two_way(data: Data, document: Document) -> None:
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
