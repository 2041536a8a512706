"""Message passing with fixed weights, on the whole graph or on the part that some nodes need."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import csr_array
from torch import Tensor
from torch_geometric.nn import MessagePassing


class Adjacency(NamedTuple):
    """Row x holds the weights of the messages to x. The backward pass needs the transpose."""

    matrix: Tensor
    transposed: Tensor

    @classmethod
    def of(cls, weights: csr_array, device: torch.device) -> "Adjacency":
        return cls(_to_torch(weights, device), _to_torch(weights.T.tocsr(), device))


class Averaging(MessagePassing):
    """Each node takes the weighted mean of its senders, which may be nodes of a coarser graph."""

    def __init__(self) -> None:
        super().__init__(aggr="sum")

    def forward(self, x: Tensor, adjacency: Adjacency) -> Tensor:
        return self.propagate(adjacency.matrix, x=(x, None), transposed=adjacency.transposed)

    def message_and_aggregate(
        self, adj_t: Tensor, x: tuple[Tensor, None], transposed: Tensor
    ) -> Tensor:
        return _Product.apply(x[0], adj_t, transposed)


def restrict(weights: csr_array, receivers: NDArray) -> tuple[csr_array, NDArray]:
    """The rows of `receivers` over just the nodes that send to them, and those senders."""
    rows = weights[receivers]
    sends = np.zeros(weights.shape[1], dtype=bool)
    sends[rows.indices] = True
    senders = np.flatnonzero(sends)
    position = np.empty(len(sends), dtype=rows.indices.dtype)
    position[senders] = np.arange(len(senders))
    shape = len(receivers), len(senders)
    return csr_array((rows.data, position[rows.indices], rows.indptr), shape), senders


class _Product(torch.autograd.Function):
    """Torch's own backward pass would transpose the matrix again at every step."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, matrix: Tensor, transposed: Tensor) -> Tensor:
        ctx.transposed = transposed
        return _multiply(matrix, x)

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor, None, None]:
        return _multiply(ctx.transposed, slope.contiguous()), None, None


def _multiply(matrix: Tensor, x: Tensor) -> Tensor:
    # Faster than `matrix @ x`, and with no copy of the result.
    return torch.nn.functional.embedding_bag(
        matrix.col_indices(),
        x.detach(),
        matrix.crow_indices(),
        mode="sum",
        per_sample_weights=matrix.values().to(x.dtype),
        include_last_offset=True,
    )


def _to_torch(weights: csr_array, device: torch.device) -> Tensor:
    parts = weights.indptr, weights.indices, weights.data.astype(np.float32, copy=False)
    ptr, columns, values = (torch.from_numpy(part).to(device) for part in parts)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(ptr, columns, values, weights.shape, check_invariants=False)
