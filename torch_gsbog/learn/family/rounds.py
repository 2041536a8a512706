"""A prediction: a few rounds, in each of which the network sets prices and particles respond.

The potential solves the recursion under the network's prices, so its TD residual at a cell is that
price less the one that the density implies. For `Congestion(w)`, Σ residual² / (2 w Δt) is exactly
the duality gap. Its form for any convex cost is what training lowers, and what tells a good answer.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.bridge import Bridge
from torch_gsbog.duality.ends import Ends
from torch_gsbog.learn.family.costs import NodeCosts, most_owed, require_priceable
from torch_gsbog.learn.family.graph import Graph
from torch_gsbog.learn.family.network import Prices, SharedNetwork
from torch_gsbog.learn.family.response import Density, Particles, Response
from torch_gsbog.memory import require_memory
from torch_gsbog.problem import Problem

MOST_ROUNDS, TRAINED_ROUNDS = 12, 4
# The first rounds only prepare the way. They count for less, and get no path loss.
_EARLY_WEIGHTS = 0.25, 0.5
_NUDGE = 0.02
# A node gets prices if its mass reaches this share of an even spread of the lightest end.
_THIN = 0.05
# More nodes get them once the others may account for this share of the gap.
_NEGLIGIBLE = 0.02
# Calibration sweeps a column for each source or each target.
_MOST_COLUMNS, _MOST_PAIRS = 1024, 2**24
_BYTES_PER_CELL = 100
# Rounds count in the loss by the share of their gap that they close, down to gaps of this size.
_SMALL_GAP = 0.01


class Answer(NamedTuple):
    """A round's outcome. The optimum lies between `bound` and `objective`."""

    problem: Problem
    response: Response
    costs: NodeCosts | None
    multipliers: list[Tensor]
    objective: float
    bound: float

    @property
    def gap(self) -> float:
        """How far the objective can be above the optimum, as a share of that, or of 1 if less."""
        gap = max(self.objective - self.bound, 0) / max(self.bound, -self.objective, 1)
        return gap if math.isfinite(gap) else math.inf

    def bridge(self) -> Bridge:
        charges = [] if self.costs is None else self.costs.charges(self.multipliers)
        return Bridge(self.problem, self.response.policy, multipliers=charges)


class Rounds:
    """The state between rounds. It starts from the policy that pays no price.

    Only nodes that mass comes near get prices, which on a road network is about half of them.
    """

    def __init__(self, network: SharedNetwork, problem: Problem, tol: float) -> None:
        require_priceable(problem)
        self._network, self._problem, self._ends = network, problem, _affordable_ends(problem)
        self._particles = Particles(problem.walk, self._ends, tol / 10)
        self.done, self._nodes = 0, problem.walk.ptr[:0]
        self._graph: Graph | None = None
        none = torch.zeros(problem.steps, 0, dtype=torch.float32, device=network.device)
        self._prices = Prices(none, none)
        response, density = self._particles.respond(self._nodes, self._prices.values, None)
        self.last = Answer(problem, response, None, [], response.paid, response.paid)
        if problem.terms.convex:
            self._judge(response, density)

    def advance(self) -> None:
        device = self._network.device
        if self._graph is None:
            self._graph = Graph.of(self._problem.walk, self._ends, self._costs, device)
        implied = self._found.implied.to(device)
        # The network is too small to gain from mixed precision, and prices would lose by it.
        with torch.autocast(device.type, enabled=False):
            self._prices = self._network(self._graph, self._prices, implied, self.done)
        self.done += 1
        self._judge(*self._respond(self._prices.values.detach()))

    def loss(self, with_path: bool) -> Tensor:
        """A scalar whose gradient is that of the logarithm of the last round's gap.

        The TD loss holds the density fixed. The path loss adds what the prices do to it, which is
        the policy gradient: the change of the density when the prices move along the residual.
        """
        prices, answer, found = self._prices.values, self.last, self._found
        slope = self._costs.slope(found)
        if with_path:
            _, nudged = self._respond(prices.detach().lerp(found.implied.to(prices), _NUDGE))
            slope += (nudged.at(self._nodes) - found.density) / _NUDGE
        scale = answer.objective - answer.bound + _SMALL_GAP * max(abs(answer.bound), 1)
        return (prices * (slope / scale).to(prices).nan_to_num_(0, 0, 0)).sum()

    def _respond(self, prices: Tensor) -> tuple[Response, Density]:
        return self._particles.respond(self._nodes, prices, self.last.response.scaling)

    def _judge(self, response: Response, density: Density) -> None:
        problem, peak = self._problem, density.peak()
        outside = self._owed_outside(peak) if self.done else math.inf
        if outside > _NEGLIGIBLE * (self.last.objective - self.last.bound):
            self._widen(peak)
            outside = self._owed_outside(peak)
        costs = self._costs
        self._found = found = costs.judge(self._prices.values.detach(), density.at(self._nodes))
        paid = response.paid + costs.idle_value
        figures = paid + found.owed + outside, paid - found.conjugate
        self.last = Answer(problem, response, costs, found.multipliers, *figures)

    def _owed_outside(self, peak: Tensor) -> float:
        is_outside = torch.ones_like(peak, dtype=torch.bool).index_fill_(0, self._nodes, False)
        nodes = is_outside.nonzero().squeeze(1)
        return most_owed(self._problem, nodes, peak[nodes]) if len(nodes) else 0.0

    def _widen(self, peak: Tensor) -> None:
        ends, old = self._ends, self._nodes
        near = peak > _THIN * torch.cat([ends.supply, ends.demand]).min() / len(peak)
        near.index_fill_(0, old, True)
        self._nodes = (near | (near.float().mean() > 0.8)).nonzero().squeeze(1)
        self._costs, self._graph = NodeCosts(self._problem, self._nodes), None
        kept = torch.searchsorted(self._nodes, old).to(self._network.device)
        shape = self._problem.steps, len(self._nodes)
        self._prices = Prices(
            *(own.new_zeros(shape).index_copy(1, kept, own) for own in self._prices)
        )


@torch.inference_mode(False)
@torch.no_grad()
def predict(network: SharedNetwork, problem: Problem, gap: float, tol: float, most: int) -> Answer:
    """The best answer, once one is proven to be within `gap` or `most` rounds are taken."""
    rounds = Rounds(network, problem, tol)
    best = rounds.last
    while best.gap > gap and rounds.done < most:
        rounds.advance()
        best = min(best, rounds.last, key=lambda answer: answer.gap)
    return best


def training_loss(network: SharedNetwork, problem: Problem, tol: float) -> tuple[Tensor, float]:
    """The loss of a fixed number of rounds, and the gap that they leave."""
    rounds = Rounds(network, problem, tol)
    # Under DDP every weight needs a gradient, even where there is no price to learn.
    loss = 0 * torch.stack([weights.sum() for weights in network.parameters()]).sum()
    while problem.terms.convex and rounds.done < TRAINED_ROUNDS:
        is_early = rounds.done < len(_EARLY_WEIGHTS)
        weight = _EARLY_WEIGHTS[rounds.done] if is_early else 1.0
        rounds.advance()
        loss = loss + weight * rounds.loss(with_path=not is_early).to(loss)
    return loss, rounds.last.gap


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
