"""Ascent on the dual of weight · cost − entropy of the routes, whose variables are the prices.

Each price is held as the *usage* that implies it, so no cost need be inverted. At the maximum that
usage is the flow that the prices bring about.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.exact.traffic.link_costs import Curve, LinkCosts
from torch_gsbog.exact.traffic.network import Network

# In nats: what a mean trip costs at first, and the least that an edge costs, at first and ever.
_FIRST_TRIP, _FIRST_LEAST, _LEAST = 30.0, 2.0, 1.0
_MEMORY = 20
# Newton's steps on L-BFGS's model end once their error is this share of what they gain.
_ACCURACY, _NEWTON_STEPS = 0.1, 6
# The first guess at the share of its flow that an edge loses for one more nat.
# Edges in series lose it together, so the guess follows the steps that fail and succeed.
_RESPONSE, _MOST_RESPONSE, _STIFFENING, _EASING = 0.25, 100.0, 1.5, 1.1
_ROUNDING = 1e-14


class Point(NamedTuple):
    usage: Tensor
    price: Tensor
    slope: Tensor
    cost: Tensor  # what the choice of routes sees: weight · price, and the surcharge on cheap edges
    flow: Tensor
    conjugate: float
    dual: float


class Ascent:
    """L-BFGS learns how flows respond to prices. How prices respond to flows, the costs tell."""

    point: Point

    def __init__(self, network: Network, costs: LinkCosts, scale: float) -> None:
        """`scale` is about what a trip costs."""
        self._network, self._costs = network, costs
        self.scale, self.weight = scale, _FIRST_TRIP / scale
        self._response = _RESPONSE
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
        there = self._evaluate(self._proposal())
        rise, fall = there.price - here.price, here.flow - there.flow
        if (size := float(rise @ fall)) > 0:
            self._rises = torch.cat([self._rises[1 - _MEMORY :], rise[None] / size**0.5])
            self._falls = torch.cat([self._falls[1 - _MEMORY :], fall[None] / size**0.5])
        if here.dual - there.dual <= _ROUNDING * float(here.price @ here.flow):
            self.point, self._length = there, 1.0
            self._response = max(_RESPONSE, self._response / _EASING)
        else:
            self._response = min(_MOST_RESPONSE, self._response * _STIFFENING)
            # The new pair has already shortened it, so the first cut is mild.
            self._length *= max(0.1, 0.7 * self._length)

    def mismatch(self) -> float:
        """The duality gap at this weight, which is zero where the usage is the flow."""
        point = self.point
        return self._costs.value(point.flow) - float(point.price @ point.flow) + point.conjugate

    def _restart(self, usage: Tensor) -> None:
        # No edge costs less than `least` + log degree. The weights of a node's edges then sum to
        # less than 1, so sums over routes converge. As it grows, trips around free cycles vanish.
        least = max(_LEAST, _FIRST_LEAST + math.log(self.weight * self.scale / _FIRST_TRIP) / 2)
        self._surcharge = (least + self._network.log_degree - self.weight * self._costs.free).relu()
        self.point, self._length = self._evaluate(self._costs.at(usage)), 1.0

    def _evaluate(self, curve: Curve) -> Point:
        usage, price, _ = curve
        cost = self.weight * price + self._surcharge
        log_sum, flow = self._network.load(cost)
        conjugate = float(price @ usage) - self._costs.value(usage)
        dual = -self._network.total(log_sum) / self.weight - conjugate
        return Point(*curve, cost, flow.clamp_(min=0), conjugate, dual)

    def _proposal(self) -> Curve:
        """The usage that equals its flow, if flows fall by B · the rise in prices.

        B is L-BFGS's matrix in the compact form of Byrd, Nocedal and Schnabel (1994): a diagonal
        less a matrix of low rank. Newton's steps go in usage + diagonal · price, of which both are
        tame functions, however flat or steep the cost.
        """
        here, costs = self.point, self._costs
        diagonal = self._response * self.weight * (here.usage + here.flow) / 2
        wanted = here.usage + self._length * (here.flow - here.usage)
        start = wanted + diagonal * (here.price - costs.free)
        count, basis = len(self._rises), torch.cat([self._rises * diagonal, self._falls])
        products = self._rises @ basis.T
        lower, own = products[:, count:].tril(-1), products[:, count:].diag().diag()
        middle = torch.cat(
            [torch.cat([products[:, :count], lower], 1), torch.cat([lower.T, -own], 1)]
        )
        curve = first = Curve(here.usage, here.price, here.slope)
        for _ in range(_NEWTON_STEPS):
            response = 1 / (diagonal + 1 / curve.slope)
            rise = curve.price - here.price
            rise += response * (wanted - curve.usage - diagonal * rise)
            system = middle - (basis * response) @ basis.T
            shift = torch.linalg.solve_ex(system, basis @ rise).result.nan_to_num(0, 0, 0) @ basis
            curve = costs.balance(start + shift, diagonal, curve)
            real = curve.price - here.price
            error, gain = real - rise - response * shift, float(real @ (wanted - here.usage))
            if float(error.square() @ diagonal) <= _ACCURACY * gain:
                break
        if 0 < gain < math.inf:
            return curve
        # Every usage then moves towards its flow, which is sure to gain.
        for _ in range(_NEWTON_STEPS):
            first = costs.balance(start, diagonal, first)
        return first
