"""The dual near one point: its gradient, the error that this stands for, and Newton's step.

Its variables are charges, in one vector: minus the scaling, the prices, and the tolls. Only the
cells and arcs that are charged, or would have to be, take part.
"""

from functools import cached_property

import torch
from torch import Tensor

from torch_gsbog.exact.curvature import Covariance, conjugate_gradients
from torch_gsbog.exact.dual import Charges, Dual, Multipliers
from torch_gsbog.ops.chain import Chain, trace

# Each round holds at zero the tolls that the one before made negative.
_ROUNDS = 4
_NEGLIGIBLE_PRICE = 1e-14


class Model:
    """Args:
    dual: The function.
    point: Where it is modelled.
    table: The potential there.
    leak: About the share of the mass that the gradient may overlook.
    coarse_leak: The same for the curvature.
    expected_arcs: A guess at the size of the chain.
    """

    def __init__(
        self,
        dual: Dual,
        point: Multipliers,
        table: Tensor,
        leak: float,
        coarse_leak: float,
        expected_arcs: int,
    ) -> None:
        self._dual, self.point, self._table, self._coarse_leak = dual, point, table, coarse_leak
        self._leak = leak
        self.chain = chain = self._trace(leak, expected_arcs)
        walk, ends = dual.uncharged, dual.ends
        last_level = walk.steps * walk.num_nodes
        inner = int((chain.cell < last_level).sum())

        cells, prices, mass = self._priced_cells(chain.cell[:inner], chain.mass[:inner])
        self._arcs, tolls, flow = self._tolled_arcs()
        arrived = torch.zeros_like(ends.source)
        arrived[chain.cell[inner:] - last_level] = chain.mass[inner:]
        stiffness, limit = dual.stiffness_at(cells), dual.limit_at(self._arcs)

        self._sizes = [len(ends.targets), len(cells), len(tolls)]
        self._cells = torch.cat([last_level + ends.targets, cells])
        self._charge = torch.cat([-point.scaling, prices, tolls])
        self._usage = torch.cat([arrived[ends.targets], mass, flow])
        self._allowed = torch.cat([ends.demand, prices / stiffness, limit])
        self.gradient = self._usage - self._allowed
        self._compliance = torch.cat([0 * ends.demand, stiffness.reciprocal(), 0 * limit])

        implied = stiffness * mass
        mispriced = (implied - prices).abs() @ (mass + prices.abs() / stiffness) / 2
        misloaded = torch.maximum(flow / limit - 1, torch.minimum(tolls, 1 - flow / limit))
        missed = self.gradient[: len(ends.targets)].abs().sum() + (1 - arrived.sum()).abs()
        errors = [
            missed / 2,
            mispriced / (1 + implied @ mass),
            *misloaded.topk(min(1, len(flow)))[0],
        ]
        self.error: float = torch.stack(errors).max().nan_to_num(torch.inf).item()

    def step(self, radius: float, accuracy: float) -> Tensor:
        """Newton's step, damped so that no charge moves much further than `radius`."""
        damping = self.gradient.abs() + 0.01 * min(self.error, 1) * self._allowed.abs()
        extra = self._compliance + damping / radius + 1e-14 * self._usage + 1e-300
        lowest = -self._charge
        lowest[: len(self._cells)] = -torch.inf
        # What lies off the chain interacts with nothing.
        step = torch.maximum(self.gradient / (self._usage + extra), lowest)

        coupled, covariance = self._curvature
        gradient, extra, lowest = self.gradient[coupled], extra[coupled], lowest[coupled]
        preconditioner = (self._usage[coupled] + extra).reciprocal()
        held = step[coupled] <= lowest
        solution = lowest.where(held, 0.0)
        for _ in range(_ROUNDS):
            solution = conjugate_gradients(
                lambda charge: covariance(charge).addcmul_(extra, charge),
                gradient,
                preconditioner.masked_fill_(held, 0.0),
                solution,
                accuracy,
            )
            held, solution = solution < lowest, torch.maximum(solution, lowest)
            if not bool(held.any()):
                break
        return step.index_copy_(0, coupled, solution)

    def moved(self, step: Tensor) -> Multipliers:
        scaling, prices, tolls = (self._charge + step).split(self._sizes)
        priced = (prices.abs() > _NEGLIGIBLE_PRICE).nonzero().squeeze(1)
        cells = self._cells[len(scaling) :].index_select(0, priced)
        return Multipliers(
            -scaling,
            Charges(cells, prices.index_select(0, priced)),
            Charges(self._arcs[tolls > 0], tolls[tolls > 0]),
        )

    def _trace(self, leak: float, expected_arcs: int) -> Chain:
        dual = self._dual
        walk = dual.walk_at(self.point)
        floor = leak / (walk.steps * walk.num_slots)
        if dual.limit is not None:
            # A narrow edge is filled by flows that matter nowhere else.
            floor *= min(1.0, 100 * dual.limit.min().item())
        return trace(walk, self._table, dual.ends.source, floor, expected_arcs)

    def _priced_cells(self, cells: Tensor, mass: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if self._dual.stiffness is None:
            return cells[:0], mass[:0], mass[:0]
        crowded = (self._dual.stiffness_at(cells) > 0).nonzero().squeeze(1)
        used = Charges(cells.index_select(0, crowded), mass.index_select(0, crowded))
        return _join(used, self.point.prices)

    def _tolled_arcs(self) -> tuple[Tensor, Tensor, Tensor]:
        chain, limit, tolls = self.chain, self._dual.limit, self.point.tolls
        if limit is None:
            return tolls.keys, tolls.values, tolls.values
        flow = chain.flow()
        watched = limit.index_fill(0, tolls.keys % len(limit), 0.0)
        near = (flow > watched.index_select(0, chain.slot)).nonzero().squeeze(1)
        arcs, toll, flow = _join(Charges(self._arc_keys(chain, near), flow[near]), tolls)
        kept = (toll > 0) | (flow > self._dual.limit_at(arcs))
        return arcs[kept], toll[kept], flow[kept]

    def _arc_keys(self, chain: Chain, arcs: Tensor) -> Tensor:
        walk = self._dual.uncharged
        return chain.cell[chain.origin[arcs]] // walk.num_nodes * walk.num_slots + chain.slot[arcs]

    @cached_property
    def _curvature(self) -> tuple[Tensor, Covariance]:
        """The variables that lie on the chain, and their covariance."""
        chain, walk = self.chain, self._dual.uncharged
        if self._coarse_leak > self._leak:
            chain = self._trace(self._coarse_leak, len(chain.slot))
        cells, arcs = _locate(self._cells, chain.cell), self._arcs
        if len(arcs):
            watched = torch.zeros_like(walk.head, dtype=torch.bool)
            watched[arcs % walk.num_slots] = True
            near = watched.index_select(0, chain.slot).nonzero().squeeze(1)
            among = _locate(arcs, self._arc_keys(chain, near))
            arcs = torch.cat([near, near.new_tensor([-1])])[among]
        coupled = (torch.cat([cells, arcs]) >= 0).nonzero().squeeze(1)
        return coupled, Covariance(chain, walk.num_nodes, cells[cells >= 0], arcs[arcs >= 0])


def _join(used: Charges, charged: Charges) -> tuple[Tensor, Tensor, Tensor]:
    """The keys of either, with the charge and the usage of each."""
    place = _locate(charged.keys, used.keys)
    unused = (place < 0).nonzero().squeeze(1)
    place[unused] = torch.arange(len(unused), device=place.device) + len(used.keys)
    usage = torch.cat([used.values, used.values.new_zeros(len(unused))])
    charge = torch.zeros_like(usage).index_copy_(0, place, charged.values)
    return torch.cat([used.keys, charged.keys[unused]]), charge, usage


def _locate(keys: Tensor, among: Tensor) -> Tensor:
    """The position of each key among the others, or −1."""
    if not len(keys) or not len(among):
        return torch.full_like(keys, -1)
    place = keys.new_empty(int(max(keys.max(), among.max())) + 1, dtype=torch.int32)
    place.index_fill_(0, keys, -1)
    place.index_copy_(0, among, torch.arange(len(among), dtype=torch.int32, device=keys.device))
    return place.index_select(0, keys).long()
