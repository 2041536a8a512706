"""`read_graph`: tell what each file is by its content, and put the files together."""

import os
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import dijkstra
from torch_geometric.data import Data

from torch_gsbog.io import coordinates, dimacs, graphml, node_table, tntp
from torch_gsbog.io.delimited import read_delimited
from torch_gsbog.io.document import Document, FilePath
from torch_gsbog.io.edge_table import read_edges
from torch_gsbog.io.table import Table, TableOptions
from torch_gsbog.io.workbook import is_workbook, read_workbook
from torch_gsbog.problem.assemble import set_masses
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
    if "supply" in data and "source" not in data:
        set_masses(data, np.array(data.supply.tolist(), np.float64))
        if "source" not in data and document is not None:
            document.warn("no node has a supply or a demand. Give Problem a source and a target.")
    if document is not None and from_table and two_way is None and "source" in data:
        _hint_at_two_way(data, document)
    return data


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
        of_supply = of_nodes = []
        if supply is not None:
            document = Document(supply, self.encoding)
            if not is_workbook(document) and tntp.is_tntp(document):
                tntp.add_trips(data, document)
            else:
                of_supply = self._node_tables(document, node_table.has_masses, "supply or demand")
        if nodes is not None:
            document = Document(nodes, self.encoding)
            if not is_workbook(document) and coordinates.is_challenge_file(document):
                coordinates.add_challenge_positions(data, document)
            else:
                of_nodes = self._node_tables(document, node_table.has_positions, "lon and lat")
        for given, own, other, has, add in (
            (supply, of_supply, of_nodes, node_table.has_masses, node_table.add_masses),
            (nodes, of_nodes, of_supply, node_table.has_positions, node_table.add_positions),
        ):
            offers = [own] if given is not None else [other, sheets]
            if tables := next(filter(None, (list(filter(has, offer)) for offer in offers)), None):
                add(data, tables)

    def require_chosen_columns(self) -> None:
        for role, label in self.options.columns.items():
            if label is not None and not any(role in table for table in self.tables):
                labels = [label for table in self.tables for label in table.header.labels if label]
                raise ValueError(
                    f"columns[{role!r}] is {label!r}, but no table has it. They have {labels}."
                )

    def _node_tables(
        self, document: Document, has: Callable[[Table], bool], wanted: str
    ) -> list[Table]:
        if is_workbook(document):
            found = read_workbook(document, self.options).values()
            tables = [table for table in found if not table.header.of_edges]
            self.tables += tables
        else:
            if re.match(rb"(?i)\s*node[ \t].*;[ \t]*\n", document.text):
                document.text = document.text.replace(b";", b"")  # TNTP ends each line with one
            tables = [self.text_table(document, edges=False)]
        if not any(map(has, tables)):
            cause = f"no table here has a column of nodes, and {wanted}."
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
