"""Ascent on the dual of weight · cost − entropy of the routes, whose variables are the prices.

Each price is held as the *usage* that implies it, so no cost need be inverted. At the maximum that
usage is the flow that the prices bring about.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.exact.traffic.link_costs import LinkCosts
from torch_gsbog.exact.traffic.network import Network

# In nats: what a mean trip costs at first, and the least that an edge costs, at first and ever.
_FIRST_TRIP, _FIRST_LEAST, _LEAST = 30.0, 2.0, 1.0
_MEMORY, _SECANTS = 20, 3
# A choice between two routes has at most this variance.
_VARIANCE = 0.25
_ROUNDING = 1e-14


class Point(NamedTuple):
    usage: Tensor
    price: Tensor
    cost: Tensor  # what the choice of routes sees: weight · price, and the surcharge on cheap edges
    flow: Tensor
    conjugate: float
    dual: float


class Ascent:
    """L-BFGS learns how flows respond to prices. How prices respond to flows, the costs tell."""

    def __init__(self, network: Network, costs: LinkCosts, scale: float) -> None:
        """`scale` is about what a trip costs."""
        self._network, self._costs = network, costs
        self.scale, self.weight = scale, _FIRST_TRIP / scale
        self._rises = self._falls = costs.free.new_empty(0, len(costs.free))
        self._restart(torch.zeros_like(costs.free))

    def rescale(self, scale: float) -> None:
        self.scale = scale
        self.reweigh(_FIRST_TRIP / scale)

    def reweigh(self, weight: float) -> None:
        # Flows respond in proportion to the weight.
        root, self.weight = math.sqrt(weight / self.weight), weight
        self._rises, self._falls = self._rises / root, self._falls * root
        self._restart(self.point.usage)

    def step(self) -> None:
        """Load the network once. A step that loses is not taken, and the next is shorter."""
        here = self.point
        usage, price = self._proposal()
        if not (price - here.price) @ (here.flow - here.usage) > 0:
            # Without memory every usage moves towards its flow, which is sure to gain.
            self._rises = self._falls = self._rises[:0]
            usage, price = self._proposal()
        there = self._evaluate(usage, price)
        rise, fall = there.price - here.price, here.flow - there.flow
        if (size := float(rise @ fall)) > 0:
            self._rises = torch.cat([self._rises[1 - _MEMORY :], rise[None] / size**0.5])
            self._falls = torch.cat([self._falls[1 - _MEMORY :], fall[None] / size**0.5])
        if (loss := here.dual - there.dual) <= _ROUNDING * float(here.price @ here.flow):
            self.point, self._length = there, 1.0
        else:
            slope = max(0.0, float(rise @ (here.flow - here.usage)))
            self._length *= max(0.1, slope / (2 * (slope + loss)))

    def mismatch(self) -> float:
        """The duality gap at this weight, which is zero where the usage is the flow."""
        point = self.point
        return self._costs.value(point.flow) - float(point.price @ point.flow) + point.conjugate

    def _restart(self, usage: Tensor) -> None:
        # No edge costs less than `least` + log degree. The weights of a node's edges then sum to
        # less than 1, so sums over routes converge. As it grows, trips around free cycles vanish.
        least = max(_LEAST, _FIRST_LEAST + math.log(self.weight * self.scale / _FIRST_TRIP) / 2)
        self._surcharge = (least + self._network.log_degree - self.weight * self._costs.free).relu()
        self.point, self._length = self._evaluate(usage, self._costs.price(usage)), 1.0

    def _evaluate(self, usage: Tensor, price: Tensor) -> Point:
        cost = self.weight * price + self._surcharge
        log_sum, flow = self._network.load(cost)
        conjugate = float(price @ usage) - self._costs.value(usage)
        dual = -self._network.total(log_sum) / self.weight - conjugate
        return Point(usage, price, cost, flow.clamp_(min=0), conjugate, dual)

    def _proposal(self) -> tuple[Tensor, Tensor]:
        """The usage that equals its flow, if flows fall by B · the rise in prices.

        B is L-BFGS's matrix in the compact form of Byrd, Nocedal and Schnabel (1994). Prices are
        far from linear in the usage, so their slopes are secants, which follow the step.
        """
        usage, price, _, flow, *_ = self.point
        diagonal = _VARIANCE * self.weight * (usage + flow) / 2
        basis = torch.cat([self._rises * diagonal, self._falls])
        count, products = len(self._rises), self._rises @ basis.T
        lower, own = products[:, count:].tril(-1), products[:, count:].diag().diag()
        middle = torch.cat(
            [torch.cat([products[:, :count], lower], 1), torch.cat([lower.T, -own], 1)]
        )

        def secant(step: Tensor, reached: Tensor) -> Tensor:
            return ((reached - price) / step).nan_to_num_(0, 0, 0).clamp_(min=0)

        goal, reached = self._costs.towards(usage, flow)
        slope = secant(goal - usage, reached)
        for _ in range(_SECANTS):
            damping = 1 / (1 + diagonal * slope)
            step = self._length * damping * (flow - usage)
            system = middle - (basis * (slope * damping)) @ basis.T
            mix = torch.linalg.solve_ex(system, basis @ (slope * step)).result.nan_to_num(0, 0, 0)
            step += damping * (mix @ basis)
            goal, reached = self._costs.towards(usage, (usage + step).clamp_(min=0))
            slope = (slope * secant(step, reached)).sqrt_()
        return goal, reached
