"""Matrix Market files, in which entry (x, y) is an edge from x to y."""

import re
from collections.abc import Mapping
from io import BytesIO

import numpy as np
import scipy.io
import scipy.sparse
import torch
from torch_geometric.data import Data

from torch_gsbog.io.document import Document
from torch_gsbog.io.records import require_node_count
from torch_gsbog.problem import edge_columns
from torch_gsbog.problem.assemble import assemble
from torch_gsbog.problem.matrices import with_matrix

_LABEL = "weight"


def is_matrix_market(document: Document) -> bool:
    return re.match(rb"(?i)\s*%%?MatrixMarket", document.text) is not None


def read_matrix_market(document: Document, columns: Mapping[str, str | None]) -> Data:
    matrix, listed, field, symmetric = _load(document)
    description, (rows, across) = document.description, matrix.shape
    ends = np.stack([matrix.row, matrix.col]).astype(np.int64)
    values = {} if field == "pattern" else {_LABEL: matrix.data.astype(np.float64)}
    if rows != across:
        ends[1] += rows
        names = [f"row {at + 1}" for at in range(rows)] + [
            f"column {at + 1}" for at in range(across)
        ]
        description.notes.append("It is not square, so its rows and columns are different nodes.")
    elif values and "rate" in (generator := with_matrix(Data(), matrix)):
        description.notes.append("It is a generator, so the entries off its diagonal are rates.")
        ends, values = generator.edge_index.numpy(), {"rate": generator.rate.numpy()}
        symmetric = False
    if _LABEL in values:
        description.ignored = [_LABEL]
        found = edge_columns.Columns(
            [_LABEL], [""], lambda *_: values[_LABEL], document.warn, document.warn, description
        )
        chosen = edge_columns.chosen_positions([_LABEL], columns)
        picked = edge_columns.pick(found, chosen)
        edge_columns.stand_in_for_cost(picked, found, chosen)
        edge_columns.record(picked, found)
        values |= {role: value.numbers for role, value in picked.items()}
    back = None
    if symmetric:  # SciPy puts the mirrored entries after the file's own
        ends, values = ends[:, :listed], {name: one[:listed] for name, one in values.items()}
        back = np.ones(listed, bool)
    nodes = names if rows != across else torch.arange(1, rows + 1)
    return assemble(nodes, ends, values, description, back)


def _load(document: Document) -> tuple[scipy.sparse.coo_array, int, str, bool]:
    """The matrix, how many entries the file lists, their kind, and whether it lists one half."""
    banner, _, rest = document.text.lstrip().partition(b"\n")
    text = b" ".join([b"%%MatrixMarket", *banner.lower().split()[1:]]) + b"\n" + rest + b"\n"
    try:
        rows, columns, entries, layout, field, symmetry = scipy.io.mminfo(BytesIO(text))
    except (ValueError, OverflowError) as error:
        raise _broken(document, error) from error
    require_node_count(document, rows if rows == columns else rows + columns, None)
    if entries > 2 * len(text):
        cause = f"the header promises {entries:,} entries, more than the file can hold."
        raise document.error(f"{cause} If it was not cut short, correct the count.")
    if field == "complex" or (symmetry != "general" and rows != columns):
        raise document.error(
            f"the matrix is {field}, {symmetry} and {rows} × {columns}. Save a real one."
        )
    try:
        matrix = scipy.sparse.coo_array(scipy.io.mmread(BytesIO(text)))
    except (ValueError, OverflowError) as error:
        raise _broken(document, error) from error
    return matrix, entries, field, symmetry == "symmetric" and layout == "coordinate"


def _broken(document: Document, error: Exception) -> ValueError:
    return document.error(
        f"this Matrix Market file is broken: {str(error).rstrip('.')}. Save it again."
    )
