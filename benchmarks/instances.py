"""The problems that benchmarks share. The public ones come from `torch_gsbog.datasets`."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog import Problem
from torch_gsbog.costs import Cost, CostFunction
from torch_gsbog.datasets import Chignolin, WashingtonRoads


class Instance(NamedTuple):
    """A graph with `source` and `target` attributes, and the steps to take."""

    data: Data
    steps: int

    def problem(self, costs: Sequence[Cost | CostFunction] = ()) -> Problem:
        return Problem(self.data, "source", "target", steps=self.steps, costs=costs)


def road() -> Instance:
    """The paper's supply chain in Washington: a lazy walk that picks roads by their capacity."""
    data = WashingtonRoads()[0]
    tail, capacity = data.edge_index[0], data.capacity.double()
    data.rate = 50 * capacity / torch.bincount(tail, capacity)[tail]
    return Instance(data, 100)


def chignolin() -> Instance:
    """Folding on a Markov model of 500 states. `data.free_energy` is there for a `NodeCost`."""
    return Instance(Chignolin()[0], 200)


def grid_graph(side: int) -> Data:
    """A side × side grid of two-way streets."""
    node = torch.arange(side * side).view(side, side)
    across = torch.stack([node[:, :-1].flatten(), node[:, 1:].flatten()])
    down = torch.stack([node[:-1].flatten(), node[1:].flatten()])
    edge_index = torch.cat([across, down, across.flip(0), down.flip(0)], dim=1)
    pos = torch.stack([node.flatten() % side, node.flatten() // side], dim=1).float()
    return Data(edge_index=edge_index, pos=pos, num_nodes=side * side)


def grid(side: int, steps: int = 100, terminals: int = 12, seed: int = 0) -> Instance:
    """Sources all over a grid, each with a target of its own up to half the steps away.

    The masses are the marginals of a random plan over all pairs in reach, so a policy exists.
    """
    generator = torch.Generator().manual_seed(seed)
    data = grid_graph(side)
    starts = torch.randperm(side * side, generator=generator)[:terminals]
    shift = torch.randint(-(steps // 4), steps // 4 + 1, (len(starts), 2), generator=generator)
    ends_at = (data.pos[starts].long() + shift).clamp(0, side - 1)
    hops = (data.pos[starts, None] - ends_at).abs().sum(2)
    plan = 0.2 * torch.rand(hops.shape, generator=generator).double() * (hops <= steps)
    plan += torch.diag(0.5 + torch.rand(len(starts), generator=generator))
    return _with_plan(data, starts, ends_at[:, 1] * side + ends_at[:, 0], plan, steps)


def wall(side: int, seed: int = 0) -> Instance:
    """A grid cut down its middle by a wall with a gate of 3 nodes in every 40.

    Twelve depots and twelve shops lie 60 to 100 nodes to either side, within 60 rows of the centre.
    All is placed from the centre, so a larger grid only has more room around the same problem.
    """
    generator = torch.Generator().manual_seed(seed)
    data, centre = grid_graph(side), side // 2
    column, row = (data.pos.long() - centre).T
    walled = (column == 0) & (row % 40 >= 3)
    data.edge_index = data.edge_index[:, ~walled[data.edge_index].any(0)]
    across = torch.randint(60, 101, (2, 12), generator=generator) * torch.tensor([[-1], [1]])
    down = torch.randint(-60, 61, (2, 12), generator=generator)
    starts, ends = (centre + down) * side + centre + across
    supply, demand = 0.5 + torch.rand(2, 12, generator=generator).double()
    return _with_plan(data, starts, ends, torch.outer(supply, demand), 400)


def random_graph(
    nodes: int, edges: int, steps: int = 100, terminals: int = 12, seed: int = 0
) -> Instance:
    """A one-way ring through all nodes, and uniformly random one-way edges for the rest.

    With a few edges a node, any two nodes are some log(nodes) hops apart.
    """
    generator = torch.Generator().manual_seed(seed)
    ring = torch.randperm(nodes, generator=generator)
    tail = torch.randint(nodes, (edges - nodes,), generator=generator)
    head = (tail + torch.randint(1, nodes, tail.shape, generator=generator)) % nodes
    edge_index = torch.stack([torch.cat([ring, tail]), torch.cat([ring.roll(1), head])])
    starts, ends = torch.randperm(nodes, generator=generator)[: 2 * terminals].view(2, -1)
    supply, demand = 0.5 + torch.rand(2, len(starts), generator=generator).double()
    data = Data(edge_index=edge_index, num_nodes=nodes)
    return _with_plan(data, starts, ends, torch.outer(supply, demand), steps)


def _with_plan(data: Data, starts: Tensor, ends: Tensor, plan: Tensor, steps: int) -> Instance:
    data.source = torch.bincount(starts, plan.sum(1), data.num_nodes) / plan.sum()
    data.target = torch.bincount(ends, plan.sum(0), data.num_nodes) / plan.sum()
    return Instance(data, steps)
