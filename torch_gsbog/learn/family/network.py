"""The shared network: it reads a density and the prices that led to it, and gives better prices.

No weight belongs to a node or to a step, so it runs on any graph and horizon.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm, pad, silu, softsign

from torch_gsbog.learn.family.graph import NODE_FEATURES, Graph
from torch_gsbog.learn.potential.message_passing import Adjacency, Averaging
from torch_gsbog.learn.potential.network import input_width, probe

# A change to the weights or to their meaning needs a new version, and a way to read the old one.
VERSION = 1
# The first rounds differ in kind, and have their own first and last layer. Later ones share theirs.
STAGES = 3
DIRECTIONS, _CELL_FEATURES, _WIDTH = 6, 8, 32
_TYPICAL_STEP_SIZE, _STEPS_READ = 0.15, 32
# The share of a later round's gradient that reaches the one before, whose errors it partly mends.
_CARRIED = 0.4


class Prices(NamedTuple):
    """Float32 [steps, nodes] each."""

    values: Tensor
    last_change: Tensor
    last_residual: Tensor


class State(NamedTuple):
    """Tables of [steps, nodes]. Logarithms and roots keep a crowded cell from drowning the rest."""

    load: Tensor  # of the price that the density implies
    level: Tensor  # of the price that was paid
    fringe: Tensor  # shows the thin edges of the density, to which mass will move
    residual: Tensor
    change: Tensor
    last_residual: Tensor
    error: float  # the residual's size, as a share of the load's

    @classmethod
    def of(cls, prices: Prices, implied: Tensor) -> "State":
        load, level = (1 + implied).log_(), (1 + prices.values.detach()).log_()
        fringe = implied.sqrt().sqrt_()
        fringe /= 1 + fringe
        residual, change = load - level, prices.last_change.detach()
        error = _norm(residual) / _norm(load)
        return cls(load, level, fringe, residual, change, prices.last_residual, error)

    def summaries(self, rank: int) -> Tensor:
        """[_CELL_FEATURES, rank + 1, nodes]: under each time function, and over all times."""
        # Summaries are smooth, and need only some of the steps.
        stride = max(len(self.load) // _STEPS_READ, 1)
        load, level, fringe, residual, change, before = (t[stride // 2 :: stride] for t in self[:6])
        # Residuals and changes are read in their own scale, so that late rounds look alike.
        a, b = 0.4 / self.error, 0.3 * _norm(load) / _norm(change)
        tables = load, level, fringe, residual, change, before, residual * change, residual**2
        scales = load.new_tensor([4, 4, 4, 12 * a, 12 * b, 6 * a, 80 * a * b, 40 * a * a])
        bins = pad(_hats(len(load), rank).to(load), (0, 1), value=0.5).T * (rank / len(load))
        return torch.stack([bins @ table for table in tables]) * scales[:, None, None]


class SharedNetwork(nn.Module):
    """Chooses, for each node and time, how far its price moves in each of a few directions.

    Untrained, it moves no price.

    Args:
        own: Layers that are called as `own(x, edge_index)`, in place of the built-in ones.
        hops: The number of built-in layers.
        rank: The size of the time embedding.
    """

    def __init__(self, own: nn.Module | None = None, hops: int = 2, rank: int = 4) -> None:
        super().__init__()
        self.rank, inputs, outputs = rank, _WIDTH, _WIDTH
        if own is not None:
            inputs = input_width(own) or _WIDTH
            like = next(own.parameters(), torch.empty(0))
            x, ring = torch.randn(3, inputs).to(like), torch.tensor([[0, 1, 2], [1, 2, 0]])
            outputs = probe(lambda: own(x, ring.to(like.device)), x).size(1)
        features = NODE_FEATURES + _CELL_FEATURES * (rank + 1)
        self.encoders = nn.ModuleList(nn.Linear(features, inputs) for _ in range(STAGES))
        self.overview = nn.Linear(inputs, inputs)
        self.own = own
        self.layers = nn.ModuleList(_Layer() for _ in range(hops if own is None else 0))
        self.readouts = nn.ModuleList(nn.Linear(outputs, DIRECTIONS * rank) for _ in range(STAGES))
        for weights in self.readouts.parameters():
            nn.init.zeros_(weights)
        self.register_buffer("version", torch.tensor(VERSION))

    @property
    def device(self) -> torch.device:
        return self.overview.weight.device

    def forward(self, graph: Graph, prices: Prices, implied: Tensor, done: int) -> Prices:
        """The prices of the round after `done` others, given those that the density implies."""
        state = State.of(prices, implied)
        sizes = self.step_sizes(graph, state, min(done, STAGES - 1)) * graph.priced
        hats = _hats(len(implied), self.rank).to(implied)
        price, change, before = prices
        if torch.is_grad_enabled():
            price, change = (part.detach().lerp(part, _CARRIED) for part in (price, change))
        new = price.clone()
        saturated = (implied - price.detach()).div_((implied + price.detach()).add_(1))
        directions = state.residual, saturated, state.fringe, price, change, before
        # Where there is no error, only momentum moves a price.
        shares = 1.0, 1.0, min(state.error, 1), min(state.error, 1), 1.0, 1.0
        for size, direction, share in zip(sizes, directions, shares, strict=True):
            new.addcmul_(hats @ size, direction, value=share)
        # A price that has fallen to zero must still feel a pull upwards.
        new.detach().clamp_(min=0)
        return Prices(new, new - price, state.residual)

    def step_sizes(self, graph: Graph, state: State, stage: int) -> Tensor:
        """All that is learned: [DIRECTIONS, rank, nodes], on the time embedding."""
        summaries = state.summaries(self.rank)
        squashed = 4 * softsign(summaries.flatten(0, 1) / 4)
        x, load = torch.cat([squashed.T, graph.x], dim=1), summaries[0, -1]
        hidden = silu(self.encoders[stage](x.to(self.overview.weight)))
        hidden = hidden + self.overview((load / (load.sum() + 1e-12)).to(hidden) @ hidden)
        if self.own is not None:
            hidden = self.own(hidden, graph.edge_index)
        for layer in self.layers:
            hidden = layer(hidden, graph.adjacency)
        output = self.readouts[stage](layer_norm(hidden, hidden.shape[1:])).to(x)
        return _TYPICAL_STEP_SIZE * output.T.reshape(DIRECTIONS, self.rank, -1)


class _Layer(Averaging):
    """A residual layer of message passing."""

    def __init__(self) -> None:
        super().__init__()
        self.linear = nn.Linear(2 * _WIDTH, _WIDTH)

    def forward(self, x: Tensor, adjacency: Adjacency) -> Tensor:
        return x + silu(self.linear(torch.cat([x, super().forward(x, adjacency)], dim=1)))


def _norm(table: Tensor) -> float:
    values = table.flatten()
    return max((values @ values).item(), 1e-16) ** 0.5


def _hats(steps: int, rank: int) -> Tensor:
    """The time embedding: evenly spaced hat functions of the share of the horizon."""
    position = torch.linspace(0, rank - 1, steps)
    return (1 - (position[:, None] - torch.arange(rank)).abs()).clamp(min=0)
