"""A prediction: a few rounds, in each of which the network sets prices and particles respond.

The potential solves the recursion under the network's prices, so its TD residual at a cell is that
price less the one that the density implies. For `Congestion(w)`, Σ residual² / (2 w Δt) is exactly
the duality gap. Its form for any convex cost is what training lowers, and what tells a good answer.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.bridge import Bridge
from torch_gsbog.duality.ends import Ends
from torch_gsbog.learn.family.costs import NodeCosts, require_priceable
from torch_gsbog.learn.family.graph import Graph
from torch_gsbog.learn.family.network import Prices, SharedNetwork
from torch_gsbog.learn.family.region import Region, Response, charged
from torch_gsbog.memory import require_memory
from torch_gsbog.ops.policy import Policy
from torch_gsbog.ops.potential import TablePotential
from torch_gsbog.ops.sweep import sweep_table
from torch_gsbog.problem import Problem

MOST_ROUNDS, TRAINED_ROUNDS = 12, 4
# The first rounds only prepare the way. They count for less, and get no path loss.
_EARLY_WEIGHTS = 0.25, 0.5
_NUDGE = 0.02
# Rounds count in the loss by the share of their gap that they close, down to gaps of this size.
_SMALL_GAP = 0.01
# Mass keeps to the nodes at which, unpriced, it reaches this share of an even spread of the
# lightest end. That is about half of a road network. That saves too little with nearly all the
# nodes, or with few cells.
_THIN, _NEARLY_ALL, _FEW_CELLS = 0.02, 0.8, 2**16
# Calibration sweeps a column for each source or each target.
_MOST_COLUMNS, _MOST_PAIRS = 1024, 2**24
_BYTES_PER_CELL = 100


class Answer(NamedTuple):
    """A bridge, with the proof that the optimum lies between `bound` and `objective`."""

    bridge: Bridge
    terminal_tv: float
    objective: float
    bound: float

    @property
    def gap(self) -> float:
        return _relative_gap(self.objective, self.bound)


@dataclass(frozen=True)
class Round:
    """Prices, and what particles do under them."""

    region: Region
    costs: NodeCosts
    prices: Prices
    response: Response
    density: Tensor  # [steps, nodes]

    @cached_property
    def implied(self) -> Tensor:
        return self.costs.implied(self.density).to(self.prices.values)

    @cached_property
    def estimate(self) -> tuple[float, float]:
        """The objective and the bound within the region, as if the costs were one quadratic."""
        implied, prices = self.implied.flatten(), self.prices.values.detach().flatten()
        half = self.density.to(implied).flatten() @ implied / (2 * implied @ implied + 1e-30)
        bound = self.response.paid - (half * (prices @ prices)).item()
        residual = implied - prices
        return bound + (half * (residual @ residual)).item(), bound

    @property
    def estimated_gap(self) -> float:
        return _relative_gap(*self.estimate)


class Rounds:
    """The state between rounds. It starts from the policy that pays no price."""

    def __init__(self, network: SharedNetwork, problem: Problem, tol: float) -> None:
        self._network, self._problem, self._tol, self.done = network, problem, tol / 10, 0
        self._whole = whole = Region.whole(problem.walk, _affordable_ends(problem))
        response, ends = whole.respond(None, None, self._tol), whole.ends
        thin = _THIN * torch.cat([ends.supply, ends.demand]).min() / problem.num_nodes
        near = (response.log_density.amax(0) > thin.log()).index_fill_(0, ends.targets, True)
        nodes = near.nonzero().squeeze(1)
        saves = len(nodes) < _NEARLY_ALL * len(near) and response.log_density.numel() > _FEW_CELLS
        region = whole.part(nodes) if saves else whole
        log_density = response.log_density.gather(1, region.nodes.expand(problem.steps, -1))
        none = torch.zeros_like(log_density, dtype=torch.float32, device=network.device)
        self._enter(region)
        self.last = Round(
            region, self._costs, Prices(none, none, none), response, _exp(log_density)
        )

    def advance(self) -> None:
        last = self.last
        # The network is too small to gain from mixed precision, and prices would lose by it.
        with torch.autocast(self._network.device.type, enabled=False):
            prices = self._network(self._graph, last.prices, last.implied, self.done)
        self.done += 1
        self.last = self._respond(prices, last.response.scaling)
        if not self.last.response.terminal_tv <= self._tol:
            self.widen(last.response.scaling)

    def widen(self, scaling: Tensor) -> None:
        """Let the mass go everywhere from now on."""
        if (region := self._region) is not self._whole:
            nodes = region.nodes.to(self._network.device)
            self._enter(self._whole)
            none = self.last.implied.new_zeros(self._problem.steps, self._problem.num_nodes)
            prices = Prices(*(none.index_copy(1, nodes, own) for own in self.last.prices))
            self.last = self._respond(prices, scaling)

    def prove(self, found: Round) -> Answer:
        """The bridge of a round after the first. Its bound is the dual on the whole graph."""
        whole, nodes, response = self._whole, found.region.nodes, found.response
        prices, potential, paid = found.prices.values.detach(), response.potential, response.paid
        walk, ends = charged(whole.walk, prices, nodes), whole.ends
        if found.region is not whole:
            potential = torch.full_like(walk.node_cost, -torch.inf)
            potential.scatter_(1, nodes.expand(len(potential), -1), response.potential)
            table = sweep_table(walk, ends.span, ends.terminal(response.scaling), walk.steps)
            paid = ends.dual_value(response.scaling, ends.log_weights(walk, table))
        owed, dual, charges = found.costs.settle(prices, found.density)
        bridge = Bridge(self._problem, Policy(walk, TablePotential(potential)), multipliers=charges)
        return Answer(bridge, response.terminal_tv, response.paid + owed, paid + dual)

    def loss(self, with_path: bool) -> Tensor:
        """A scalar whose gradient is that of the logarithm of the last round's gap.

        The TD loss holds the density fixed. The path loss adds what the prices do to it, which is
        the policy gradient: the change of the density when the prices move along the residual.
        """
        last, prices = self.last, self.last.prices.values
        slope = last.costs.slope(prices, last.density)
        if with_path:
            nudged = last.prices._replace(values=prices.detach().lerp(last.implied, _NUDGE))
            slope += (self._respond(nudged, last.response.scaling).density - last.density) / _NUDGE
        objective, bound = last.estimate
        scale = objective - bound + _SMALL_GAP * max(abs(bound), 1)
        return (prices * (slope / scale).to(prices).nan_to_num_(0, 0, 0)).sum()

    def _enter(self, region: Region) -> None:
        self._region, self._costs = region, NodeCosts(self._problem, region.nodes)
        self._graph = Graph.of(region, self._costs.priced, self._network.device)

    def _respond(self, prices: Prices, scaling: Tensor) -> Round:
        response = self._region.respond(prices.values.detach(), scaling, self._tol)
        return Round(self._region, self._costs, prices, response, _exp(response.log_density))


@torch.inference_mode(False)
@torch.no_grad()
def predict(network: SharedNetwork, problem: Problem, gap: float, tol: float, most: int) -> Answer:
    """The best answer, once one is proven to be within `gap` or `most` rounds are taken."""
    require_priceable(problem)
    if not problem.terms.convex:
        free = Region.whole(problem.walk, _affordable_ends(problem)).respond(None, None, tol / 10)
        bridge = Bridge(problem, Policy(problem.walk, TablePotential(free.potential)))
        return Answer(bridge, free.terminal_tv, free.paid, free.paid)
    rounds, best = Rounds(network, problem, tol), None
    while best is None or rounds.done < most:
        rounds.advance()
        if (last := rounds.last).estimated_gap <= gap or rounds.done == most // 2:
            if (answer := rounds.prove(last)).gap <= gap:
                return answer
            if answer.gap - last.estimated_gap > gap / 2:
                rounds.widen(last.response.scaling)
                best = last = rounds.last
        best = min(best or last, last, key=lambda found: found.estimated_gap)
    return rounds.prove(best)


def training_loss(network: SharedNetwork, problem: Problem, tol: float) -> tuple[Tensor, float]:
    """The loss of a fixed number of rounds, and the gap that they leave."""
    require_priceable(problem)
    # Under DDP every weight needs a gradient, even where there is no price to learn.
    loss = 0 * torch.stack([weights.sum() for weights in network.parameters()]).sum()
    if not problem.terms.convex:
        return loss, 0.0
    rounds = Rounds(network, problem, tol)
    while rounds.done < TRAINED_ROUNDS:
        is_early = rounds.done < len(_EARLY_WEIGHTS)
        weight = _EARLY_WEIGHTS[rounds.done] if is_early else 1.0
        rounds.advance()
        loss = loss + weight * rounds.loss(with_path=not is_early).to(loss)
    return loss, rounds.prove(rounds.last).gap


def _exp(log_density: Tensor) -> Tensor:
    # Subnormal numbers would slow every later operation.
    return log_density.flip(0).clamp_(min=-40).exp_()


def _relative_gap(objective: float, bound: float) -> float:
    """How far the objective can be above the optimum, as a share of that, or of 1 if less."""
    gap = max(objective - bound, 0) / max(bound, -objective, 1)
    return gap if math.isfinite(gap) else math.inf


def _affordable_ends(problem: Problem) -> Ends:
    ends, remedy = Ends.of(problem), "Fit a new GSBoG() on this problem alone."
    size = _BYTES_PER_CELL * problem.steps * problem.num_nodes
    require_memory(f"Prices for {problem.num_nodes} nodes at {problem.steps} steps", size, remedy)
    if ends.columns > _MOST_COLUMNS or ends.pairs > _MOST_PAIRS:
        raise ValueError(
            f"The shared network takes at most {_MOST_COLUMNS} sources or as many targets. This "
            f"problem has {len(ends.sources)} and {len(ends.targets)}: use the exact solver."
        )
    return ends
