"""What a population uses: its mass at nodes and its flow on edges, summed over commodities."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.costs import UsageCost
from torch_gsbog.ops.cells import Cells
from torch_gsbog.ops.policy import Policy
from torch_gsbog.ops.push import Population
from torch_gsbog.ops.segments import segment_sum
from torch_gsbog.problem import Problem

# A price that depends on the density is learned, which an infinite one could not be.
_HIGHEST_PRICE = 1e4
# At this share of its limit an edge's toll falls as fast as if nothing used it.
_FAR_BELOW = 0.3


class Flows(NamedTuple):
    """The moves out of one level's cells."""

    slot: Tensor
    flow: Tensor
    log_prob: Tensor


class Used(NamedTuple):
    """The entries of a usage that the particles reach, each by its key: time · width + index."""

    keys: Tensor
    usage: Tensor  # float64

    def summed(self) -> "Used":
        keys, where = self.keys.unique(return_inverse=True)
        return Used(keys, segment_sum(self.usage, where, len(keys)))

    def at(self, keys: Tensor) -> tuple[Tensor, Tensor]:
        """The usage at some sorted keys, and which of the entries here are not among them."""
        if not len(keys):
            return self.usage[:0], torch.ones_like(self.keys, dtype=torch.bool)
        place = torch.searchsorted(keys, self.keys).clamp_(max=len(keys) - 1)
        among = keys[place] == self.keys
        return segment_sum(self.usage[among], place[among], len(keys)), ~among


def flows_by_step(policy: Policy, population: Population) -> Iterator[Flows]:
    node = population.cells.node.long()
    for step, span in enumerate(population.cells.spans()[:-1]):
        choices = policy.choices(step, node[span])
        flow = population.mass[span][choices.owner] * choices.log_prob.exp()
        yield Flows(choices.slot, flow, choices.log_prob)


class Usages:
    """Each kind of usage of one forward population, found when a cost first asks for it."""

    def __init__(self, problem: Problem, policy: Policy, population: Population) -> None:
        self._problem, self._policy, self._population = problem, policy, population
        self._found: dict[str, Used] = {}

    def of(self, term: UsageCost) -> Used:
        """At the times at which this cost counts."""
        if term.on == "edge" and term.is_limit and term.limit is not None:
            return Usages(self._problem, self._policy, self._near(term.limit)).on("edge")
        used = self.on(term.on)
        if term.on != "node":
            return used
        first, last = term.times.start * term.width, term.times.stop * term.width
        counts = (used.keys >= first) & (used.keys < last)
        return Used(used.keys[counts], used.usage[counts])

    def on(self, kind: str) -> Used:
        if kind not in self._found:
            used = self._read(kind)
            repeats = kind == "edge_total" or self._problem.source.dim() > 1
            self._found[kind] = used.summed() if repeats else used
        return self._found[kind]

    def _near(self, limit: Tensor) -> Population:
        """The cells with enough mass to matter to the limit of an edge out of them."""
        problem, (cells, mass, arrived) = self._problem, self._population
        least = limit.new_full((problem.num_nodes,), torch.inf)
        least.scatter_reduce_(0, problem.data.edge_index[0], limit.detach(), "amin")
        least *= _FAR_BELOW / len(problem.commodities)
        kept = (mass > least[cells.node % problem.num_nodes]).nonzero().squeeze(1)
        return Population(cells.only(kept), mass[kept], arrived)

    def _read(self, kind: str) -> Used:
        edges, walk, population = self._problem.num_edges, self._policy.walk, self._population
        if kind == "node":
            return Used(_keys(self._problem, population.cells), population.mass.double())
        if kind == "edge_total":
            keys, usage = self.on("edge")
            return Used(keys % max(edges, 1), usage)
        parts = []
        for step, (slot, flow, _) in enumerate(flows_by_step(self._policy, population)):
            move = walk.move[slot]
            hops = ((move < walk.num_slots - walk.num_nodes) & (flow > 0)).nonzero().squeeze(1)
            parts.append((step * edges + move[hops] % max(edges, 1), flow[hops]))
        return Used(*map(torch.cat, zip(*parts, strict=True)))


def dense_level(nodes: int, population: Population, span: slice) -> Tensor:
    """The marginal at one level, float64 [nodes]. Copies of a graph of that size are summed."""
    node = population.cells.node[span].long() % nodes
    return segment_sum(population.mass[span].double(), node, nodes)


def follows_density(term: UsageCost) -> bool:
    """Whether the losses take its price at each cell's density, so that it needs no table."""
    return term.on == "node" and term.limit is None and term.always is None and not term.is_limit


def prices(
    problem: Problem, cells: Cells, density: Tensor, forward: Population, known: Tensor | None
) -> Tensor:
    """What a step at each cell costs beyond the walk's costs, of which `known` [steps, N] is part.

    `density` is the mass of `forward` at `cells`.
    """
    terms, dt, spans = problem.terms, problem.dt, cells.spans()
    node, usage, price = cells.node, density.double(), torch.zeros_like(density)
    if problem.source.dim() > 1:
        keys, where = _keys(problem, cells).unique(return_inverse=True)
        node, usage = node % problem.num_nodes, segment_sum(usage, where, len(keys))[where]
    for term in filter(follows_density, terms.convex):
        extra = term.surcharge(usage, node.long()).clamp_(max=_HIGHEST_PRICE).float()
        for span in spans[: term.times.start] + spans[term.times.stop :]:
            extra[span] = 0
        price += extra
    for step, own in enumerate(forward.cells.spans()[:-1] if terms.functions else ()):
        nodes = node[spans[step]]
        cost = dt * terms.function_cost(step * dt, dense_level(problem.num_nodes, forward, own))
        extra = cost[nodes] - (0 if known is None else known[step, nodes])
        price[spans[step]] += torch.nan_to_num(extra, 0, _HIGHEST_PRICE, 0).float()
    return price


def _keys(problem: Problem, cells: Cells) -> Tensor:
    return cells.levels() * problem.num_nodes + cells.node % problem.num_nodes
