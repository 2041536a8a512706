"""From prices to a policy and its density. These are sweeps, and nothing here is learned."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.duality.ends import Ends
from torch_gsbog.duality.scalings import fit_scaling
from torch_gsbog.ops.policy import Policy
from torch_gsbog.ops.potential import TablePotential
from torch_gsbog.ops.sweep import Span, sweep_table
from torch_gsbog.ops.walk import Walk


class Response(NamedTuple):
    """What particles do under some prices."""

    policy: Policy
    scaling: Tensor
    terminal_tv: float
    paid: float  # KL, fixed costs and prices together


class Density(NamedTuple):
    log_mass: Tensor  # [steps, N], from the last step to the first

    def peak(self) -> Tensor:
        return _exp(self.log_mass.amax(0))

    def at(self, nodes: Tensor) -> Tensor:
        """[steps, len(nodes)]"""
        return _exp(self.log_mass.gather(1, nodes.expand(len(self.log_mass), -1)).flip(0))


class Particles:
    """The mass of one problem, which takes the best routes at whatever prices it is given."""

    def __init__(self, walk: Walk, ends: Ends, tol: float) -> None:
        self._walk, self._back, self._ends, self._tol = walk, walk.reverse(), ends, tol
        # A policy is to hold wherever a target is in reach, not only where the source gets to.
        self._span = Span.whole(walk)._replace(latest=ends.span.latest)

    def respond(
        self, nodes: Tensor, prices: Tensor, scaling: Tensor | None
    ) -> tuple[Response, Density]:
        """Back the potential up through `prices`, [steps, len(nodes)].

        Its boundary is calibrated so that the mass arrives, starting from `scaling`.
        """
        walk, back, ends, steps = self._walk, self._back, self._ends, self._walk.steps
        cost = walk.node_cost.index_select(0, walk.cost_row)
        levels = torch.arange(steps + 1, device=walk.device)
        if len(nodes):
            cost[:-1].scatter_add_(1, nodes.expand(steps, -1), prices.to(cost))
            walk = walk._replace(node_cost=cost, cost_row=levels)
            back = back._replace(node_cost=cost, cost_row=levels.flip(0))

        miss = 0.0
        if len(ends.targets) <= 1:
            scaling = torch.zeros_like(ends.demand)
        else:
            log_kernel = ends.log_kernel(walk)
            scaling, miss = fit_scaling(log_kernel, ends.supply, ends.demand, self._tol, scaling)
        ahead = sweep_table(walk, self._span, ends.terminal(scaling))
        log_weights = ends.log_weights(walk, ahead)
        start = torch.full_like(ends.source, -torch.inf)
        start[ends.sources] = ends.supply.log() - log_weights
        behind = sweep_table(back, ends.span.reverse(steps), start)
        order = levels.flip(0)
        log_mass = behind.index_add_(0, order, ahead).index_add_(0, order, cost, alpha=-1)[1:]
        paid = ends.dual_value(scaling, log_weights)
        return Response(Policy(walk, TablePotential(ahead)), scaling, miss, paid), Density(log_mass)


def _exp(log_mass: Tensor) -> Tensor:
    # Subnormal numbers would slow every later operation.
    return log_mass.clamp_(min=-40).exp_()
