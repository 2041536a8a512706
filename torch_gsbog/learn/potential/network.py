"""The potential networks: they give each node its coefficients, for both directions at once."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array, diags_array
from torch import Tensor, nn
from torch.nn.functional import embedding
from torch_geometric.data import Data

from torch_gsbog.checks import refuse
from torch_gsbog.learn.potential.message_passing import Adjacency, Averaging, restrict
from torch_gsbog.learn.prior.neighbours import clusters

# Each coarser graph has this many times fewer nodes.
_COARSENING, _COARSE_GRAPHS = 5, 3
# What a user's network sees beside `data.x`, and how it starts.
_EMBEDDING_WIDTH, _EMBEDDING_SCALE = 32, 0.3


def node_features(data: Data, copies: int = 1) -> Tensor | None:
    """`data.x` with each column centred and scaled, [copies · N, features]."""
    if not isinstance(data.x, Tensor) or data.x.numel() == 0:
        return None
    if len(data.x) != data.num_nodes:
        raise ValueError(f"data.x has {len(data.x)} rows. Give it one a node: {data.num_nodes}.")
    x = data.x.detach().to_dense().reshape(data.num_nodes, -1).double()
    refuse("data.x", x, ~x.isfinite(), "Features must be finite: fill it in, or delete data.x.")
    x = x.repeat(copies, 1)
    return ((x - x.mean(0)) / x.std(0, correction=0).clamp(min=1e-12)).to(torch.get_default_dtype())


class PyramidNetwork(nn.Module):
    """Embeddings on the graph and on coarser copies of it, joined by message passing.

    Each layer adds an embedding of its own to the messages from the layer above. A coarse node
    moves a whole district at once, which a particle-based loss would take long to do node by node.
    The output starts at zero.
    """

    features: Tensor | None

    def __init__(self, neighbours: csr_array, x: Tensor | None, width: int, hops: int) -> None:
        super().__init__()
        self._weights = _pyramid(neighbours, hops)
        self._whole: list[Adjacency] = []
        sizes = [neighbours.shape[0], *(weights.shape[1] for weights in self._weights)]
        self.embeddings = nn.ParameterList(torch.zeros(size, width) for size in sizes)
        self.averaging = Averaging()
        self.register_buffer("features", x, persistent=False)
        self.encoder = nn.Identity() if x is None else _zero_linear(x.size(1), width)
        # Features enter at the last layer that still has the graph's own nodes.
        self._feature_layer = max(hops - 1, 0) if self._weights else 0

    def forward(self, nodes: Tensor | None = None) -> Tensor:
        """The rows of `nodes`, at the cost of their surroundings and with sparse gradients."""
        adjacencies, rows = self._whole_graph() if nodes is None else self._around(nodes)
        hidden = None
        for layer in reversed(range(len(self.embeddings))):
            own, chosen = self.embeddings[layer], rows[layer]
            own = own if chosen is None else embedding(chosen, own, sparse=True)
            if self.features is not None and layer == self._feature_layer:
                x = self.features if chosen is None else self.features[chosen]
                own = own + self.encoder(x) / x.size(1)
            hidden = own if hidden is None else own + self.averaging(hidden, adjacencies[layer])
        assert hidden is not None
        return hidden

    def __getstate__(self) -> dict[str, Any]:
        # Torch cannot copy sparse CSR tensors, and these are made again at need.
        return super().__getstate__() | {"_whole": []}

    def _whole_graph(self) -> tuple[list[Adjacency], list[Tensor | None]]:
        device = self.embeddings[0].device
        if not self._whole or self._whole[0].matrix.device != device:
            self._whole = [Adjacency.of(weights, device) for weights in self._weights]
        return self._whole, [None] * len(self.embeddings)

    def _around(self, nodes: Tensor) -> tuple[list[Adjacency], list[Tensor | None]]:
        device = self.embeddings[0].device
        adjacencies, rows = [], [nodes.cpu().numpy()]
        for weights in self._weights:
            part, senders = restrict(weights, rows[-1])
            adjacencies.append(Adjacency.of(part, device))
            rows.append(senders)
        return adjacencies, [torch.from_numpy(chosen).to(device) for chosen in rows]


class UserNetwork(nn.Module):
    """Any PyG layers `network(x, edge_index)`, between a node embedding and a linear readout."""

    features: Tensor | None
    edge_index: Tensor

    def __init__(
        self, network: nn.Module, neighbours: csr_array, x: Tensor | None, width: int
    ) -> None:
        super().__init__()
        nodes, edges = neighbours.shape[0], np.stack(neighbours.nonzero())
        self.network = network
        self.register_buffer("features", x, persistent=False)
        edge_index = torch.from_numpy(edges[:, edges[0] != edges[1]]).long()
        self.register_buffer("edge_index", edge_index, persistent=False)
        wanted = input_width(network) or _EMBEDDING_WIDTH
        self.embeddings = nn.ParameterList([_EMBEDDING_SCALE * torch.randn(nodes, wanted)])
        self.encoder = None if x is None else nn.Linear(x.size(1), wanted, bias=False)
        self.to(next(network.parameters(), edge_index).device)
        self.readout = _zero_linear(probe(self._hidden, self.embeddings[0]).size(1), width)

    def forward(self, nodes: Tensor | None = None) -> Tensor:
        """How far the layers reach is unknown, so they always run on the whole graph."""
        output = self.readout(self._hidden())
        return output if nodes is None else output[nodes]

    def _hidden(self) -> Tensor:
        x = self.embeddings[0]
        return self.network(
            x if self.encoder is None else x + self.encoder(self.features), self.edge_index
        )


def probe(layers: Callable[[], Any], x: Tensor) -> Tensor:
    """One pass of a user's layers on `x`, which also gives lazy ones their shapes."""
    shape = list(x.shape)
    remedy = f"network(x, edge_index) must turn x of shape {shape} into [{shape[0]}, channels]."
    try:
        with torch.no_grad():
            hidden = layers()
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"The network failed ({error}). {remedy}") from error
    if not isinstance(hidden, Tensor) or hidden.dim() != 2 or len(hidden) != shape[0]:
        raise ValueError(f"The network returned {getattr(hidden, 'shape', hidden)}. {remedy}")
    return hidden


def input_width(network: nn.Module) -> int | None:
    """What the first layer that states its input takes; None if it is lazy."""
    for layer in network.modules():
        width = getattr(layer, "in_channels", getattr(layer, "in_features", None))
        width = width[0] if isinstance(width, tuple) else width
        if isinstance(width, int):
            return width if width > 0 else None
    return None


def _zero_linear(inputs: int, outputs: int) -> nn.Linear:
    layer = nn.Linear(inputs, outputs, bias=False)
    nn.init.zeros_(layer.weight)
    return layer


def _pyramid(graph: csr_array, hops: int) -> list[csr_array]:
    """The weights of each round of messages, from the output back to the coarsest graph."""
    if hops == 0:
        return []
    rounds = [_row_means(graph)] * (hops - 1)
    for _ in range(_COARSE_GRAPHS):
        size = graph.shape[0]
        nodes = np.arange(size, dtype=np.int32)
        cluster = clusters(graph, nodes, max(1, size // _COARSENING)).astype(np.int32)
        membership = csr_array((np.ones(size, np.float32), (nodes, cluster)))
        spread = graph @ membership
        rounds.append(_row_means(spread))
        # On a graph without locality, clusters of clusters would all be neighbours.
        if size < _COARSENING**2 or spread.nnz > 8 * size:
            break
        graph = (membership.T @ spread).tocsr()
    return rounds


def _row_means(graph: csr_array) -> csr_array:
    return (diags_array(1 / graph.sum(axis=1)) @ graph).tocsr()
