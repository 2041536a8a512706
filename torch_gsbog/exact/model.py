"""The dual near one point: its gradient, the error that this stands for, and Newton's step."""

import torch
from torch import Tensor

from torch_gsbog.exact.curvature import Covariance, conjugate_gradients
from torch_gsbog.exact.dual import Charges, Dual, Multipliers
from torch_gsbog.ops.chain import Chain

# Each round holds at zero the tolls that the one before made negative.
_ROUNDS = 4
_NEGLIGIBLE_PRICE = 1e-14
# Damps also the charges that are in balance, which a step may carry along with others.
_EVEN_DAMPING = 0.01


class Model:
    """A quadratic model of the dual at `point`, from the chain of the policy there.

    Its variables are charges, in one vector: first on cells, where minus the scaling counts as the
    price of the last level, then on arcs. The slope in each is its usage less what is allowed.
    """

    def __init__(self, dual: Dual, point: Multipliers, chain: Chain) -> None:
        walk, ends = dual.uncharged, dual.ends
        chain, leaked = chain.without_leaks(walk.num_nodes)
        self.chain = chain

        finishes = walk.steps * walk.num_nodes + ends.targets
        charged = Charges(
            *map(torch.cat, zip((finishes, -point.scaling), point.prices, strict=True))
        )
        self._cells, price, mass, places = _join(Charges(chain.cell, chain.mass), charged)
        self._targets = places[: len(finishes)]
        stiffness = dual.stiffness_at(self._cells)
        self._is_priced = stiffness > 0
        compliance = stiffness.reciprocal().masked_fill_(~self._is_priced, 0.0)
        density = price * compliance
        allowed = density.where(self._is_priced, mass).index_copy_(0, self._targets, ends.demand)

        arcs, used = _watched_arcs(dual, chain, point.tolls)
        self._arcs, toll, flow, _ = _join(used, point.tolls)
        limit = dual.limit_at(self._arcs)

        self._covariance = Covariance(chain, walk.num_nodes, arcs, len(self._cells))
        self._charge, self._usage = torch.cat([price, toll]), torch.cat([mass, flow])
        self._allowed = torch.cat([allowed, limit])
        self._compliance = torch.cat([compliance, torch.zeros_like(limit)])
        self.gradient = self._usage - self._allowed

        implied, load = stiffness * mass, flow / limit
        missed = self.gradient[self._targets].abs().sum() / 2 + leaked
        mispriced = (stiffness * (mass - density)).abs_() @ (mass + density.abs()) / 2
        misloaded = torch.maximum(load - 1, torch.minimum(toll, 1 - load))
        errors = torch.cat([torch.stack([missed, mispriced / (1 + implied @ mass)]), misloaded])
        self.error: float = errors.max().nan_to_num(torch.inf).item()

    def step(self, radius: float, accuracy: float, scaling_curvature: Tensor | None) -> Tensor:
        """Newton's step, damped so that no charge moves much further than `radius`.

        Where the curvature in the scaling alone is known, it serves as the preconditioner there.
        """
        cells, gradient = len(self._cells), self.gradient
        damping = gradient.abs().add_(self._allowed.abs(), alpha=_EVEN_DAMPING * min(self.error, 1))
        extra = (damping / radius).add_(self._compliance).add_(self._usage, alpha=1e-14) + 1e-300
        preconditioner = (self._usage + extra).reciprocal_()
        preconditioner[:cells] *= self._is_priced.index_fill(0, self._targets, True)

        inverse = None
        if scaling_curvature is not None:
            inverse = torch.linalg.inv_ex(scaling_curvature + extra[self._targets].diag()).inverse

        def multiply(charge: Tensor) -> Tensor:
            return self._covariance(charge).addcmul_(extra, charge)

        def precondition(residual: Tensor) -> Tensor:
            scaled = preconditioner * residual
            if inverse is not None:
                scaled[self._targets] = inverse @ residual[self._targets]
            return scaled

        step, lowest = torch.zeros_like(gradient), -self._charge[cells:]
        held = gradient[cells:] * preconditioner[cells:] <= lowest
        for _ in range(_ROUNDS):
            step[cells:] = lowest.where(held, step[cells:])
            preconditioner[cells:].masked_fill_(held, 0.0)
            step = conjugate_gradients(multiply, gradient, precondition, step, accuracy)
            held = step[cells:] < lowest
            if not bool(held.any()):
                break
        step[cells:].clamp_(min=lowest)
        return step

    def moved(self, step: Tensor) -> Multipliers:
        price, toll = (self._charge + step).split([len(self._cells), len(self._arcs)])
        priced = (self._is_priced & (price.abs() > _NEGLIGIBLE_PRICE)).nonzero().squeeze(1)
        return Multipliers(
            -price[self._targets],
            Charges(self._cells.index_select(0, priced), price.index_select(0, priced)),
            Charges(self._arcs[toll > 0], toll[toll > 0]),
        )


def _watched_arcs(dual: Dual, chain: Chain, tolls: Charges) -> tuple[Tensor, Charges]:
    """The arcs of the chain that have a toll or need one: their positions, and their flows."""
    if dual.limit is None:
        return tolls.keys, tolls
    walk, flow = dual.uncharged, chain.flow()
    screen = dual.limit.index_fill(0, tolls.keys % walk.num_slots, 0.0)
    arcs = (flow > screen.index_select(0, chain.slot)).nonzero().squeeze(1)
    keys = chain.cell[chain.origin[arcs]] // walk.num_nodes * walk.num_slots + chain.slot[arcs]
    kept = torch.isin(keys, tolls.keys) | (flow[arcs] > dual.limit_at(keys))
    return arcs[kept], Charges(keys[kept], flow[arcs[kept]])


def _join(used: Charges, charged: Charges) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The used keys and then the other charged ones, their charge and usage, and where the charged
    ones lie among them."""
    places = _locate(charged.keys, used.keys)
    unused = (places < 0).nonzero().squeeze(1)
    places[unused] = torch.arange(len(unused), device=places.device) + len(used.keys)
    usage = torch.cat([used.values, used.values.new_zeros(len(unused))])
    charge = torch.zeros_like(usage).index_copy_(0, places, charged.values)
    return torch.cat([used.keys, charged.keys[unused]]), charge, usage, places


def _locate(keys: Tensor, among: Tensor) -> Tensor:
    """The position of each key among the others, or −1."""
    if not len(keys) or not len(among):
        return torch.full_like(keys, -1)
    place = keys.new_empty(int(torch.maximum(keys.max(), among.max())) + 1, dtype=torch.int32)
    place.index_fill_(0, keys, -1)
    place.index_copy_(0, among, torch.arange(len(among), dtype=torch.int32, device=keys.device))
    return place.index_select(0, keys).long()
