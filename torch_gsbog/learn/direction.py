"""One direction of the bridge. The backward one is the same thing on the reversed walk."""

import copy
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import astuple
from typing import TypeVar

import torch
from torch import Tensor

from torch_gsbog.duality.scalings import fit_scaling, spread
from torch_gsbog.learn.multipliers import Charger, Multipliers
from torch_gsbog.learn.prior.columns import Prior
from torch_gsbog.learn.scalings import Scalings, first_scalings, prior_kernel
from torch_gsbog.ops.native import kernel_threads
from torch_gsbog.ops.policy import Policy
from torch_gsbog.ops.potential import FactoredPotential
from torch_gsbog.ops.push import Population, push
from torch_gsbog.ops.segments import segment_logsumexp, segment_sum
from torch_gsbog.ops.walk import Walk

Result = TypeVar("Result")

# Without a prior, minus infinity off the target would leave nothing to learn from.
_FLAT_FLOOR = -20.0
# Arrivals alone are too slow for scalings this many nats apart. Pairs of ends must be few.
_STEEP, _FEW_PAIRS = 50.0, 2**12


class Direction:
    """A policy from `start` to the nodes `ends`, with the network's latest output for each node.

    Rollouts read that table, since nobody knows beforehand which nodes they will visit.

    Attributes:
        wanted: The mass that must arrive at each of `ends`; None if the end is free.
    """

    def __init__(
        self, walk: Walk, prior: Prior, start: Tensor, end: Tensor | None, ends: Tensor, rank: int
    ) -> None:
        self.walk, self.prior, self.ends = walk, prior, ends
        self._plain = walk
        self._charger: Charger | None = None
        self.start_from(start)
        self.wanted = None if end is None else end[ends]
        width = rank + len(prior.column_group)
        self.coefficients = start.new_zeros(walk.num_nodes, width, dtype=torch.float32)
        self.basis = start.new_zeros(walk.steps, rank, dtype=torch.float32)
        scaling = start.new_zeros(len(ends))
        if self.wanted is not None and not prior.is_flat:
            scaling = first_scalings(prior, self.starts, self.start_mass, self.wanted)
        self.scalings = Scalings.starting_at(scaling)
        pairs = len(self.starts) * len(prior.column_group)
        self._is_steep = spread(scaling) > _STEEP and pairs <= _FEW_PAIRS

    def adopt(self, rows: Tensor | slice, coefficients: Tensor, basis: Tensor, fixed: bool) -> None:
        """Take the network's output.

        Under `fixed` costs, steep scalings follow at once what the columns have learned. If they
        lagged, the pairs that carry little mass would lose it, and their routes go untrained.
        """
        follows, scaling = fixed and self._is_steep, self.scalings.log_scaling
        before = self._balance(self._group_mean(scaling)) if follows else None
        self.coefficients[rows] = coefficients
        self.basis.copy_(basis)
        if before is not None:
            change = self._balance(before) - before
            self.scalings.log_scaling = scaling + change[self.prior.terminal_group]

    def _balance(self, guess: Tensor) -> Tensor:
        """Each group's scaling, if the columns at the starts were the whole potential."""
        assert self.wanted is not None
        learned = self.coefficients[self.starts, self.basis.size(1) :]
        log_kernel = prior_kernel(self.prior, self.starts, learned)
        wanted = segment_sum(self.wanted, self.prior.terminal_group, len(guess))
        return fit_scaling(log_kernel, self.start_mass, wanted, 1e-5, guess).scaling

    def start_from(self, mass: Tensor) -> None:
        self.starts = mass.nonzero().squeeze(1)
        self.start_mass = mass[self.starts] / mass.sum()

    def twin(self) -> "Direction":
        """A copy that will charge a walk of its own."""
        twin = copy.copy(self)
        twin._charger = None
        return twin

    def charge(self, multipliers: Multipliers, backward: bool = False) -> None:
        if multipliers:
            self._charger = self._charger or Charger(self._plain, multipliers, backward)
            self.walk = self._charger.walk(multipliers)

    def guess_arrivals(self, cost: Tensor) -> Tensor:
        """Where the prior alone would leave the mass at a free end with this further cost, [N]."""
        group, node = self.prior.terminal_group, self.ends % len(cost)
        log_kernel = prior_kernel(self.prior, self.starts) + self._group_mean(-cost[node])
        share = -cost[node] - segment_logsumexp(-cost[node], group, log_kernel.size(1))[group]
        arrived = (self.start_mass @ log_kernel.softmax(1))[group] * share.exp()
        return segment_sum(arrived, node, len(cost))

    def policy(self) -> Policy:
        """The current policy. It shares the tables that training goes on to change."""
        prior, scaling = self.prior, self.scalings.log_scaling
        last_cost = self.walk.node_cost_at(self.walk.steps)[self.ends]
        if self.wanted is None:
            # The prior knows the fixed cost there, and passes the multipliers on at once.
            weight = self._group_mean(
                self._plain.node_cost_at(self.walk.steps)[self.ends] - last_cost
            )
        else:
            # A cost on the last level changes nothing when the mass that ends there is fixed.
            weight, scaling = self._group_mean(scaling), scaling + last_cost
        terminal = scaling.new_full(
            (self.walk.num_nodes,), _FLAT_FLOOR if prior.is_flat else -torch.inf
        ).index_copy_(0, self.ends, scaling)
        weight = weight[prior.column_group]
        potential = FactoredPotential(
            terminal, weight, prior.hops, prior.offset, prior.reach, self.coefficients, self.basis
        )
        return Policy(self.walk, potential)

    def _group_mean(self, log_weight: Tensor) -> Tensor:
        size = torch.bincount(self.prior.terminal_group)
        return segment_logsumexp(log_weight, self.prior.terminal_group, len(size)) - size.log()

    def roll_out(self, particles: int, seed: int) -> Population:
        return push(self.policy(), self.starts, self.start_mass, particles, seed)

    def match_ends(self, arrived: Tensor, particles: int, step_size: float) -> None:
        """Move the scalings, given the mass that so many particles brought to `ends`."""
        if self.wanted is not None:
            group = self.prior.terminal_group
            self.scalings.update_by_column(
                self.wanted, arrived.double(), group, 1 / particles, step_size
            )

    def state(self) -> list[Tensor]:
        """A copy of all that training changes."""
        return [self.coefficients.clone(), self.basis.clone(), *astuple(self.scalings)]

    def restore(self, state: list[Tensor]) -> None:
        self.coefficients, self.basis, *scalings = (
            t.to(self.walk.device, copy=True) for t in state
        )
        self.scalings = Scalings(*scalings)


def in_both_directions(work: Callable[[int], Result], threaded: bool) -> tuple[Result, Result]:
    """`work(0)` and `work(1)`. The kernels release the interpreter lock, so two threads pay."""
    if not threaded or kernel_threads() == 1:
        return work(0), work(1)
    with ThreadPoolExecutor(1) as pool:
        second = pool.submit(work, 1)
        return work(0), second.result()
