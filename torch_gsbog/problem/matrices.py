"""Matrices as graphs: adjacency matrices and generators, dense or sparse."""

import sys
import warnings
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.typing import SparseTensor

# How far a row may miss its total, as a share of a generator's diagonal or of a probability of 1.
_ROUNDING = 1e-4


def is_sparse(matrix: Any) -> bool:
    if isinstance(matrix, Tensor):
        return matrix.layout != torch.strided
    return isinstance(matrix, SparseTensor) or scipy.sparse.issparse(matrix)


def is_matrix(graph: Any) -> bool:
    return is_sparse(graph) or _is_frame(graph) or isinstance(graph, Tensor | np.ndarray | list)


def with_matrix(data: Data, matrix: Any, transposed: bool = False) -> Data:
    """Set the edges to a matrix's entries, in their stored order, which other attributes share."""
    nodes, ends, values = _entries(matrix)
    if transposed:
        ends = ends.flip(0)
    if values is not None:
        by_rows, by_columns = (_is_generator(side, ends, values, nodes) for side in ends)
        if by_columns and not by_rows:
            warnings.warn(
                "The generator's columns sum to 0 and its rows do not, so it is read as its "
                "transpose. Transpose it yourself to have no warning.",
                stacklevel=5,
            )
            ends = ends.flip(0)
        hops = ends[0] != ends[1]
        if not (by_rows or by_columns) or "rate" in data:
            if not _is_pattern(values):
                data.edge_weight = values
        elif data.keys():
            # Other attributes may have an entry for the diagonal, so it stays, at a rate of 0.
            data.edge_weight, data.rate = values, values.masked_fill(~hops, 0)
        else:
            ends, data.rate = ends[:, hops], values[hops]
    data.edge_index, data.num_nodes = ends, nodes
    if _is_frame(matrix) and list(matrix.index) != list(range(nodes)):
        data.node_id = list(matrix.index)
    return data


def check_as_rates(matrix: Any, unit_steps: bool = False) -> None:
    """Speak up where a matrix, whose entries are about to serve as rates, seems to hold others.

    Args:
        matrix: A graph of any kind. Only a bare matrix is looked at.
        unit_steps: Whether a step takes one unit of time, so that rates are probabilities.
    """
    if not is_matrix(matrix):
        return
    nodes, ends, values = _entries(matrix)
    if values is None or values.dtype == torch.bool or not len(values):
        return
    if any(_is_generator(side, ends, values, nodes) for side in ends):
        return
    pattern, values = _is_pattern(values), values.detach().double()
    rows, columns = (values.new_zeros(nodes).index_add_(0, side, values) for side in ends)
    if len(bad := (~((values >= 0) & (values < torch.inf))).nonzero()):
        (x, y), value = ends[:, bad[0, 0]].tolist(), values[bad[0, 0]]
        remedy = "Rates are finite and not negative, with 0 for no edge."
        if _is_generator(ends[0], ends, -values, nodes):
            remedy = "It looks like a Laplacian: pass its negative."
        elif x == y and value < 0:
            remedy = f"Its row sums to {rows[x]:g}, and a generator's to 0: zero the diagonal."
        raise ValueError(f"The matrix has {value:g} at [{x}, {y}]. {remedy}")
    if pattern:
        doubt = (
            "A matrix of ones is read as bare edges, for a lazy walk. Pass rates='uniform' if "
            f"that is meant, or rates=torch.ones({len(values)}) for rates of 1."
        )
    elif _are_ones(rows[rows > 0]):
        if unit_steps:
            return
        doubt = (
            "The rows sum to 1, like a transition matrix's, but the entries are read as rates per "
            "unit of time. For one move of the chain in each step, set horizon equal to steps."
        )
    elif _are_ones(columns[columns > 0]):
        doubt = (
            "The columns sum to 1, like a transition matrix's, but entry [x, y] is read as the "
            "rate from x to y. For that chain, transpose it and set horizon equal to steps."
        )
    else:
        return
    warnings.warn(doubt, stacklevel=3)


def _is_frame(matrix: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(matrix, pandas.DataFrame)


def _entries(matrix: Any) -> tuple[int, Tensor, Tensor | None]:
    """The number of nodes, the row and column of each entry, and its value if it has one."""
    if not isinstance(matrix, Tensor) and not is_sparse(matrix):
        matrix = _as_tensor(matrix)
    shape = tuple(matrix.sparse_sizes() if isinstance(matrix, SparseTensor) else matrix.shape)
    if len(shape) < 2 or shape[0] != shape[1] or (len(shape) > 2 and not is_sparse(matrix)):
        remedy = ", or pass a list of edges as Data(edge_index=...)" if 2 in shape else ""
        raise ValueError(f"The matrix has shape {list(shape)}. Give it shape [N, N]{remedy}.")
    if isinstance(matrix, SparseTensor):
        row, column, values = matrix.coo()
        ends = torch.stack([row, column])
    elif not isinstance(matrix, Tensor):
        coo = matrix.tocoo()
        ends = torch.tensor(np.stack([coo.row, coo.col]), dtype=torch.long)
        values = torch.tensor(coo.data)
    elif not is_sparse(matrix):
        ends = matrix.nonzero().T
        values = matrix[ends[0], ends[1]]
    elif matrix.requires_grad:
        coo = matrix.to_sparse_coo().coalesce()  # the values of no other form carry gradients
        ends, values = coo.indices(), coo.values()
    else:
        coo = matrix.to_sparse_coo()
        ends, values = coo._indices(), coo._values()
    if values is not None and values.is_complex():
        raise ValueError("The matrix is complex. Pass its real part.")
    return shape[0], ends, values if values is not None and values.dim() == 1 else None


def _as_tensor(matrix: Any) -> Tensor:
    if _is_frame(matrix):
        if set(matrix.index) != set(matrix.columns):
            raise ValueError(
                "The DataFrame's rows and columns have different labels. Label both by the nodes, "
                "or save a table of edges as CSV and read it with torch_gsbog.io.read_graph."
            )
        matrix = matrix[list(matrix.index)].to_numpy()
    try:
        array = np.ma.filled(matrix, 0) if np.ma.isMaskedArray(matrix) else np.asarray(matrix)
        kind = {"b": bool, "c": complex}.get(array.dtype.kind, float)
        return torch.from_numpy(np.array(array, dtype=kind, order="C"))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"data is {matrix!r:.80}, which is no matrix of numbers. Pass one, or a Data; for a "
            "list of graphs, pass Batch.from_data_list(graphs)."
        ) from error


def _is_pattern(values: Tensor) -> bool:
    """A matrix of ones says only which edges there are."""
    return not values.requires_grad and bool((values == 1).all())


def _are_ones(sums: Tensor) -> bool:
    return len(sums) > 1 and bool(((sums - 1).abs() <= _ROUNDING).all())


def _is_generator(side: Tensor, ends: Tensor, values: Tensor, nodes: int) -> bool:
    """Whether the diagonal is minus the sum of the other entries that share its `side`."""
    values = values.detach().double()
    diagonal = values * (ends[0] == ends[1])
    if not bool((diagonal < 0).any()):
        return False
    sums = values.new_zeros(2, nodes).index_add_(1, side, torch.stack([values, diagonal]))
    return bool((sums[0].abs() <= -_ROUNDING * sums[1]).all())
