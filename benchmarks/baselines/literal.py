"""The paper's recipe, taken literally.

A node embedding and an MLP give both potentials. The losses are the continuous-time ones, the TD
loss is on single sampled increments, rollouts are Euler steps of the rates, and there is no prior.
Only the directions of its sums are corrected, and the diagonal of the generator is included.
"""

import time
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch_geometric.utils import to_dense_batch

from benchmarks.baselines.embedding import from_moves
from torch_gsbog import Bridge, Problem
from torch_gsbog.costs import Congestion

# Exponents are capped, so that one wild edge cannot end the run with an overflow.
LARGEST_EXPONENT = 15.0


class Neighbours(NamedTuple):
    """Each node's edges in one direction, padded with rate 0. Column 0 is the node itself."""

    node: Tensor  # [N, 1 + largest degree]
    rate: Tensor  # [N, largest degree]

    @classmethod
    def of(cls, tail: Tensor, head: Tensor, rate: Tensor, nodes: int) -> "Neighbours":
        order = tail.argsort(stable=True)
        ends, real = to_dense_batch(head[order], tail[order], batch_size=nodes)
        rates, _ = to_dense_batch(rate[order].float(), tail[order], batch_size=nodes)
        own = torch.arange(nodes)[:, None]
        return cls(torch.cat([own, ends.where(real, own)], dim=1), rates)


class LiteralGSBoG(nn.Module):
    """Direction 0 runs forward and direction 1 backward, each counting steps from its own start."""

    def __init__(self, problem: Problem, width: int = 32) -> None:
        super().__init__()
        self.problem, nodes = problem, problem.num_nodes
        tail, head = problem.data.edge_index
        rate = problem.rate * (tail != head)
        self.edges = [Neighbours.of(*ends, rate, nodes) for ends in ((tail, head), (head, tail))]
        self.starts = [problem.source.float(), problem.target.float()]
        self.embedding = nn.Embedding(nodes, width)
        self.heads = nn.ModuleList(
            nn.Sequential(
                nn.Linear(width + 1, width),
                nn.SiLU(),
                nn.Linear(width, width),
                nn.SiLU(),
                nn.Linear(width, 1),
            )
            for _ in range(2)
        )

    def potential(self, direction: int, level: Tensor, node: Tensor) -> Tensor:
        """Y or Ŷ, evaluated once for each distinct pair of a level and a node."""
        nodes = self.problem.num_nodes
        cells, where = (level * nodes + node).unique(return_inverse=True)
        when = (cells // nodes / self.problem.steps)[:, None]
        return self.heads[direction](torch.cat([self.embedding(cells % nodes), when], 1))[where, 0]

    def rates(self, direction: int, level: Tensor, node: Tensor) -> Tensor:
        edges = self.edges[direction]
        values = self.potential(direction, level[..., None], edges.node[node])
        return edges.rate[node] * _exp(values[..., 1:] - values[..., :1])

    @torch.no_grad()
    def step_law(self, direction: int, step: int, node: Tensor) -> Tensor:
        """An Euler step, staying first. Hop probabilities that pass 1 in total are scaled down."""
        hop = self.problem.dt * self.rates(direction, torch.tensor(step), node)
        return torch.cat([(1 - hop.sum(1, keepdim=True)).clamp(min=0), hop], dim=1)

    def rollout(self, direction: int, particles: int) -> Tensor:
        path = [torch.multinomial(self.starts[direction], particles, replacement=True)]
        for step in range(self.problem.steps):
            choice = torch.multinomial(self.step_law(direction, step, path[-1]), 1)[:, 0]
            path.append(self.edges[direction].node[path[-1], choice])
        return torch.stack(path, dim=1)

    def loss(self, direction: int, paths: Tensor, cost: Tensor, td_weight: float) -> Tensor:
        """gIPF + λ·TD for the other direction's potential, on this direction's paths."""
        other, steps, dt = 1 - direction, self.problem.steps, self.problem.dt
        along, against = self.edges[direction], self.edges[other]
        level, here = torch.arange(steps), paths[:, :-1]
        with torch.no_grad():
            control = self.rates(direction, level, here)
            start = paths[:, 0]
            boundary = self.starts[direction][start].log() - self.potential(
                direction, level[0], start
            )
        around = torch.cat([along.node[here], against.node[here][..., 1:]], dim=-1)
        values = self.potential(other, steps - level[:, None], around)
        ahead, behind = (values[..., 1:] - values[..., :1]).tensor_split([control.size(-1)], -1)
        ipf = (against.rate[here] * _exp(behind)).sum(-1) + (control * ahead).sum(-1)
        generator = ipf - self.edges[0].rate.sum(1)[here] - cost[level, here]
        before = torch.cat([boundary[:, None], values[:, 1:, 0]], dim=1)
        increment = self.potential(other, steps - level - 1, paths[:, 1:]) - before
        return dt * ipf.sum(1).mean() + td_weight * (increment - dt * generator).square().mean()

    def running_cost(self, paths: Tensor) -> Tensor:
        """f at each level and node, with the density counted on forward paths."""
        problem, terms = self.problem, self.problem.terms
        counts = torch.zeros(problem.steps + 1, problem.num_nodes)
        counts.scatter_add_(1, paths.T, torch.ones(paths.T.shape))
        weight = sum(term.weight for term in terms.convex if isinstance(term, Congestion))
        cost = weight * terms.crowdable * counts / len(paths)
        return cost if terms.node is None else cost + terms.node[0].float()

    def bridge(self) -> Bridge:
        problem, tail = self.problem, self.problem.data.edge_index[0]
        order, nodes = tail.argsort(stable=True), torch.arange(problem.num_nodes)
        column = torch.empty_like(tail)
        column[order] = 1 + torch.arange(len(tail)) - torch.searchsorted(tail[order], tail[order])
        laws = (self.step_law(0, step, nodes) for step in range(problem.steps))
        weights = torch.stack([torch.cat([law[tail, column], law[:, 0]]) for law in laws])
        return from_moves(problem, weights.numpy())


def literal_gsbog(
    problem: Problem,
    seconds: float = float("inf"),
    iterations: int = 10**9,
    learning_rate: float = 3e-3,
    td_weight: float = 0.2,
    particles: int = 256,
) -> Bridge:
    """Algorithm 1 with AdamW, until the time or the iterations run out."""
    model, deadline = LiteralGSBoG(problem), time.perf_counter() + seconds
    optimiser = torch.optim.AdamW(model.parameters(), learning_rate)

    def descend(loss: Tensor) -> None:
        optimiser.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 10.0)
        optimiser.step()

    for _ in range(iterations):
        if time.perf_counter() > deadline:
            break
        forward = model.rollout(0, particles)
        cost = model.running_cost(forward)
        descend(model.loss(0, forward, cost, td_weight))
        descend(model.loss(1, model.rollout(1, particles), cost.flip(0), td_weight))
    return model.bridge()


def _exp(exponent: Tensor) -> Tensor:
    return exponent.clamp(max=LARGEST_EXPONENT).exp()
