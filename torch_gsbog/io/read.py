"""`read_graph`: tell what each file is by its content, and put the files together."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch_geometric.data import Data

from torch_gsbog.checks import as_values
from torch_gsbog.io import dimacs, gmns, graphml, matrix_market, tntp
from torch_gsbog.io.coordinates import add_positions_of_ends
from torch_gsbog.io.document import FilePath
from torch_gsbog.io.doubts import compare_units, hint_at_two_way
from torch_gsbog.io.edge_table import read_edges
from torch_gsbog.io.files import Files, Network
from torch_gsbog.io.node_files import add_node_files
from torch_gsbog.io.tables.delimited import lacks_header
from torch_gsbog.io.tables.header import Kind, TableOptions
from torch_gsbog.io.tables.matrix import Matrix
from torch_gsbog.io.tables.table import Table
from torch_gsbog.io.tables.workbook import is_workbook
from torch_gsbog.io.trips import is_trips
from torch_gsbog.problem import description
from torch_gsbog.problem.assemble import set_masses
from torch_gsbog.problem.graph import checked_graph

_NO_EDGES = (
    "a header with the columns 'from' and 'to'. Add that header, or name yours with "
    "columns={'from': ..., 'to': ...}."
)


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
    demand) where the files do. With supplies or trips it has `source` and `target` too, so that
    `Problem(data, "source", "target")` works. A guess gets a warning, and `describe` says which
    column was taken for what.

    Args:
        graph: A DIMACS, TNTP, GraphML, Matrix Market, CSV, TSV or xlsx file, gzipped or not, or a
            folder of such tables, as GMNS has. Or a graph in memory: a networkx graph, a matrix,
            a PyG `Data` or a `Batch`.
        supply: A table of nodes with their supply, their demand or both, or a table, a matrix or
            a TNTP file of trips. By default: another table of the workbook or the folder, or the
            trips file beside a TNTP network.
        nodes: A table of nodes with their coordinates, or a TNTP or DIMACS coordinate file.
            Its default is found in the same way.
        two_way: Whether each row of a table of edges also runs backwards, where it has no cell of
            its own to say so. The ways back follow the file's own edges.
        columns: Headers that are not recognised, by role, such as `{"from": "Von"}`. `None` in
            place of a header leaves that role out.
        sheet: The sheet or the file with the edges, if a workbook or a folder has several.
        decimal: `"."` or `","`, for tables whose numbers leave it open.
        encoding: The code page of text that is not UTF-8 or UTF-16.

    Raises:
        ValueError: For a file that is broken, ambiguous or too large, with its line and the cause.

    Example:
        >>> data = read_graph("roads.csv", supply="depots.csv", two_way=True)
        >>> problem = Problem(data, "source", "target", steps="auto")
    """
    files = Files(TableOptions(dict(columns or {}), decimal), encoding)
    if isinstance(graph, str | os.PathLike):
        network = _read_network(files, Path(graph).expanduser(), two_way, sheet)
    else:
        network = Network(checked_graph(graph))
    if two_way and not network.from_table:
        raise ValueError("two_way is for tables of edges. This graph states its own directions.")

    add_node_files(files, network, supply, nodes)
    files.require_chosen_columns()
    data, document = network.data, network.document
    description.keep(data, (one.description for one in files.read))
    if "supply" in data and "source" not in data and "target" not in data:
        set_masses(
            data, as_values("data.supply", "supply", data, (data.num_nodes,)).numpy(force=True)
        )
    if document is not None:
        if "supply" in data and "source" not in data:
            document.warn("no node has a supply or a demand. Give Problem a source and a target.")
        if network.from_table and two_way is None and "source" in data:
            hint_at_two_way(data, document)
        compare_units(data, document)
    return data


def _read_network(files: Files, path: Path, two_way: bool | None, sheet: str | None) -> Network:
    if path.is_dir():
        if len(networks := tntp.networks_in(path)) != 1:
            return _from_tables(files, path, files.in_folder(path), two_way, sheet)
        path = networks[0]
    document, beside = files.open(path), {}
    if is_workbook(document):
        return _from_tables(files, path, files.in_workbook(document), two_way, sheet)
    if tntp.is_tntp(document):
        data = tntp.read_network(document)
        beside = {kind: tntp.find_beside(path, kind) for kind in ("trip", "node")}
    elif graphml.is_markup(document):
        data = graphml.read_graphml(document, files.options.columns)
    elif matrix_market.is_matrix_market(document):
        data = matrix_market.read_matrix_market(document, files.options.columns)
    elif dimacs.is_dimacs(document):
        data = dimacs.read_dimacs(document)
    else:
        kinds = (Kind.MATRIX, Kind.PAIRS, Kind.RECTANGLE)
        if (table := files.in_text(document, kinds, bare=("from", "to", "weight"))) is None:
            formats = "a DIMACS, TNTP, GraphML or Matrix Market file"
            raise lacks_header(document, f"is not the start of {formats}, nor {_NO_EDGES}")
        gmns.warn_if_part(document)
        return _from_tables(files, path, [table], two_way, None)
    files.read.append(document)
    return Network(data, document, beside=beside)


def _from_tables(
    files: Files, path: Path, tables: list[Table], two_way: bool | None, sheet: str | None
) -> Network:
    edges = _choose_edges(path, tables, sheet)
    others = [table for table in tables if table is not edges]
    if edges.header.is_matrix:
        (edges, *margins), two_way = Matrix(edges).as_network(two_way)
        others = margins + others
    files.read[:0] = [edges, *others]
    if is_gmns := path.is_dir() and gmns.is_gmns(path):
        gmns.explain_links(edges)
    network = Network(read_edges(edges, two_way), edges.document, True, others)
    add_positions_of_ends(network.data, edges)
    for table in others if is_gmns else ():
        network.zones |= gmns.read_zones(network.data, table)
    return network


def _choose_edges(path: Path, tables: list[Table], sheet: str | None) -> Table:
    part = "file" if path.is_dir() else "sheet"
    if not (pairs := [table for table in tables if table.header.of_pairs]):
        raise ValueError(f"{path}: no {part} has {_NO_EDGES}")
    if sheet is None:
        chosen = [table for table in pairs if not is_trips(table)] or pairs
        chosen = [table for table in chosen if table.header.of_edges] or chosen
    else:
        names = (sheet.casefold(), Path(sheet.casefold()).stem if path.is_dir() else None)
        chosen = [table for table in pairs if table.title.casefold() in names]
    if len(chosen) != 1:
        titles = [table.title for table in chosen or pairs]
        raise ValueError(f"{path}: the {part}s with edges are {titles}. Choose one with sheet=.")
    return chosen[0]
