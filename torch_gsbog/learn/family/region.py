"""From prices to a policy and its density. These are sweeps, and nothing here is learned."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.duality.ends import Ends
from torch_gsbog.duality.scalings import Fit, fit_scaling
from torch_gsbog.ops.sweep import Span, sweep_table
from torch_gsbog.ops.walk import Walk


class Response(NamedTuple):
    """What particles do under some prices."""

    potential: Tensor  # [steps + 1, nodes]
    log_density: Tensor  # [steps, nodes], from the last step to the first
    scaling: Tensor
    terminal_tv: float
    paid: float  # KL, fixed costs and prices together


@dataclass(frozen=True)
class Region:
    """Some nodes of a problem's graph, or all. No particle leaves them."""

    nodes: Tensor
    walk: Walk
    ends: Ends
    span: Span  # of the potential

    @classmethod
    def whole(cls, walk: Walk, ends: Ends) -> "Region":
        # The policy is to hold wherever a target is in reach, not only where the source gets to.
        span = Span.whole(walk)._replace(latest=ends.span.latest)
        return cls(torch.arange(walk.num_nodes, device=walk.device), walk, ends, span)

    def part(self, nodes: Tensor) -> "Region":
        """Of the whole graph. `nodes` must include the ends."""
        walk, ends = self.walk, self.ends
        position = torch.full_like(self.nodes, -1).index_copy_(0, nodes, self.nodes[: len(nodes)])
        tail, head = position[walk.tail()], position[walk.head]
        slots = ((tail >= 0) & (head >= 0)).nonzero().squeeze(1)
        weights = walk.log_weight[:, slots], walk.weight_row
        costs = walk.node_cost[:, nodes], walk.cost_row
        walk = Walk.from_moves(tail[slots], head[slots], *weights, *costs, walk.durations()[slots])
        span = Span(*(levels[nodes] for levels in ends.span))
        sources, targets = position[ends.sources], position[ends.targets]
        ends = replace(ends, source=ends.source[nodes], sources=sources, targets=targets, span=span)
        return Region(nodes, walk, ends, span)

    def respond(self, prices: Tensor | None, scaling: Tensor | None, tol: float) -> Response:
        """Back the potential up through `prices`, [steps, nodes].

        Its boundary is calibrated, from `scaling`, so that all but `tol` of the mass arrives.
        """
        walk, ends, steps = self.walk, self.ends, self.walk.steps
        if prices is not None:
            walk = charged(walk, prices)
        fit = Fit(torch.zeros_like(ends.demand), 0.0)
        if len(ends.targets) > 1:
            fit = fit_scaling(ends.log_kernel(walk), ends.supply, ends.demand, tol, scaling)
        ahead = sweep_table(walk, self.span, ends.terminal(fit.scaling))
        log_weights = ends.log_weights(walk, ahead)

        start = torch.full_like(ends.source, -torch.inf)
        start[ends.sources] = ends.supply.log() - log_weights
        back = self._reversed._replace(node_cost=walk.node_cost, cost_row=walk.cost_row.flip(0))
        behind = sweep_table(back, ends.span.reverse(steps), start)
        behind.index_add_(0, order := torch.arange(steps, -1, -1, device=walk.device), ahead)
        if prices is not None:
            behind.index_add_(0, order, walk.node_cost, alpha=-1)
        elif bool(walk.node_cost.any()):
            behind -= back.node_cost[back.cost_row]
        return Response(ahead, behind[1:], *fit, ends.dual_value(fit.scaling, log_weights))

    @cached_property
    def _reversed(self) -> Walk:
        return self.walk.reverse()


def charged(walk: Walk, prices: Tensor, nodes: Tensor | None = None) -> Walk:
    """The walk that also pays these prices, at some nodes or at all."""
    cost = walk.node_cost.index_select(0, walk.cost_row)
    if nodes is None:
        cost[:-1] += prices.to(cost.device)
    else:
        cost[:-1].scatter_add_(1, nodes.expand(walk.steps, -1), prices.to(cost))
    return walk._replace(node_cost=cost, cost_row=torch.arange(len(cost), device=walk.device))
