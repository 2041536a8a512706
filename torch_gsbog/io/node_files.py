"""The files that go with a network: supplies and demands, trips, and coordinates."""

import warnings

from torch_gsbog.io import coordinates, node_table, tntp, trips
from torch_gsbog.io.document import Document, FilePath
from torch_gsbog.io.files import Files, Network
from torch_gsbog.io.names import NodeFinder
from torch_gsbog.io.tables.delimited import lacks_header
from torch_gsbog.io.tables.header import Kind
from torch_gsbog.io.tables.matrix import Matrix
from torch_gsbog.io.tables.table import Table
from torch_gsbog.io.tables.workbook import is_workbook

_NO_HEADER = (
    "is not a header with a column of nodes and 'supply', 'demand', or 'lon' and 'lat', nor one "
    "with 'origin' and 'destination'. Add that header, or name yours with "
    "columns={'node': ..., 'supply': ...}."
)


def add_node_files(
    files: Files, network: Network, supply: FilePath | None, nodes: FilePath | None
) -> None:
    """Each file serves its own purpose, and the other's too where that has no file."""
    supply = supply or network.beside.get("trip")
    of_supply = _open_supply(files, network, supply) if supply else []
    of_nodes = _open_nodes(files, network, nodes) if nodes else []
    if supply:
        _add_masses(files, network, of_supply)
    elif any(map(node_table.has_masses, of_nodes)):
        _add_masses(files, network, of_nodes)
    else:
        tables = [t for t in network.tables if not t.header.of_pairs or trips.is_trips(t)]
        _add_masses(files, network, tables)

    if nodes or not (beside := network.beside.get("node")):
        _add_positions(network, *([of_nodes] if nodes else [of_supply, network.tables]))
        return
    try:
        _add_positions(network, _open_nodes(files, network, beside))
    except ValueError as error:  # nobody asked for this file, so it must not block the network
        warnings.warn(f"{error} The network is read without coordinates.", stacklevel=3)


def _open_supply(files: Files, network: Network, path: FilePath) -> list[Table]:
    """The tables in a file of supplies or trips. One in TNTP's format is applied at once."""
    document = files.open(path)
    if is_workbook(document):
        tables = files.in_workbook(document)
        if len(tables) > 1:
            tables = [one for one in tables if not one.header.of_pairs or trips.is_trips(one)]
    elif tntp.is_tntp(document) or tntp.lists_origins(document):
        tntp.add_trips(network.data, document)
        files.read.append(document)
        return []
    else:
        tables = [table := _text_table(files, document, list(Kind), ("node", "supply"))]
        if table.header.of_edges and not network.zones:
            origins = NodeFinder(network.data).of_rows(table, table.header.roles["from"][0])
            of_nodes = None if (origins >= 0).any() else files.in_text(document, [Kind.NODES])
            if of_nodes is not None and "node" in of_nodes:  # its `start` and `end` are dates
                tables = [of_nodes]
    if not any(table.header.of_pairs or node_table.may_have_masses(table) for table in tables):
        raise _serves_no_purpose(document, "supply or demand")
    files.read += tables
    return tables


def _open_nodes(files: Files, network: Network, path: FilePath) -> list[Table]:
    """The tables in a file of coordinates. One in a format of DIMACS is applied at once."""
    document = files.open(path)
    if is_workbook(document):
        tables = [table for table in files.in_workbook(document) if not table.header.of_pairs]
    elif coordinates.is_challenge_file(document):
        coordinates.add_challenge_positions(network.data, document)
        files.read.append(document)
        return []
    else:
        tables = [_text_table(files, document, [Kind.NODES], ("node", "x", "y"))]
    if not any(map(node_table.has_positions, tables)):
        raise _serves_no_purpose(document, "lon and lat")
    files.read += tables
    return tables


def _text_table(
    files: Files, document: Document, kinds: list[Kind], bare: tuple[str, ...]
) -> Table:
    tntp.tidy_node_file(document)
    if (table := files.in_text(document, kinds, bare)) is None:
        raise lacks_header(document, _NO_HEADER)
    return table


def _add_masses(files: Files, network: Network, tables: list[Table]) -> None:
    """Apply the supplies and demands among these tables, or else the trips."""
    pairs = [table for table in tables if table.header.of_pairs]
    of_nodes = [table for table in tables if table not in pairs]
    if not pairs or any(map(node_table.has_masses, of_nodes)):
        node_table.add_masses(network.data, of_nodes)
        return
    table, *others = pairs
    if others:
        table.fail(f"the tables of trips are {[one.title for one in pairs]}. Pass one as supply.")
    if table.header.is_matrix:
        place = files.read.index(table)
        table = files.read[place] = Matrix(table).as_trips()
    trips.add_trips(network.data, table, network.zones)


def _add_positions(network: Network, *sources: list[Table]) -> None:
    """Apply the first of the sources that has coordinates."""
    for tables in sources:
        if located := list(filter(node_table.has_positions, tables)):
            node_table.add_positions(network.data, located)
            return


def _serves_no_purpose(document: Document, columns: str) -> ValueError:
    cause = f"no table here has a column of nodes, and {columns}."
    return document.error(f"{cause} Add that header, or name yours with columns=.")
