"""Derivatives of the optimal objective, by the envelope theorem.

The optimum is stationary in the policy, so its derivative in a cost is the mass that pays it, and
in a marginal the potential there. No iteration is unrolled.
"""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_gsbog.bridge.push import commodity_policies
from torch_gsbog.duality.multipliers import ChargedWalk
from torch_gsbog.exact.methods import Solution
from torch_gsbog.ops.policy import WindowedPolicy
from torch_gsbog.ops.potential import TablePotential
from torch_gsbog.ops.sweep import Span, sweep_table
from torch_gsbog.ops.walk import Walk
from torch_gsbog.problem import Problem

# The slope at a rate of zero can be beyond any float. This one still fits in float32.
_LARGEST_SLOPE = 1e30


class Inputs(NamedTuple):
    """What the objective depends on, or its derivative in each."""

    probabilities: Tensor  # [moves] or [steps, moves]
    node: Tensor | None
    edge: Tensor | None
    terminal: Tensor | None
    source: Tensor
    target: Tensor | None
    functions: Tensor | None  # [steps, N]: the values of the user's functions


def envelope_slopes(problem: Problem, solution: Solution, in_rates: bool) -> Inputs:
    """The derivatives with all multipliers held. Those in the rates take longer."""
    if problem.continuous:
        return _continuous_slopes(problem, commodity_policies(solution.policy), in_rates)
    terms, walk = problem.terms, solution.policy.walk
    probabilities = problem.move_probabilities()
    # Flows per unit of reference probability are finite where that is zero.
    unit = None
    if in_rates:
        unit = ChargedWalk(problem.walk_with(torch.ones_like(probabilities)), terms.convex)
    weighed = walk if unit is None else unit.at(solution.point.multipliers)
    by_step = probabilities.dim() == 2 or (terms.edge is not None and len(terms.edge) > 1)
    flow = walk.log_weight.new_zeros(walk.steps if by_step else 1, walk.num_slots)
    by_level = terms.functions or (terms.node is not None and len(terms.node) > 1)
    mass = flow.new_zeros(walk.steps + 1 if by_level else 2, walk.num_nodes)
    pairs = zip(problem.commodities, commodity_policies(solution.policy), strict=True)
    at_ends = [_add_flows(policy, weighed, source, flow, mass) for (source, _), policy in pairs]
    flow = walk.by_move(flow)
    by_probability = -flow.sum_to_size(probabilities.shape)
    if in_rates:
        by_probability = by_probability.where(
            probabilities > 0, by_probability.clamp(min=-_LARGEST_SLOPE)
        )
        flow = flow.mul_(probabilities).where(probabilities > 0, 0.0)
    running = problem.dt * mass[:-1]
    return Inputs(
        by_probability,
        None if terms.node is None else running.sum_to_size(terms.node.shape),
        None if terms.edge is None else flow[:, : problem.num_edges].sum_to_size(terms.edge.shape),
        mass[-1],
        *_centred(problem, at_ends),
        running,
    )


def _continuous_slopes(problem: Problem, policies: list[Any], in_rates: bool) -> Inputs:
    """More rate costs the jumps that the reference would make, and saves those that are made."""
    terms, rate = problem.terms, policies[0].rate
    usages = (
        own.usage(True, per_rate=True) if in_rates else own.usage(terms.edge is not None)
        for own in policies
    )
    held, flow = map(sum, zip(*usages, strict=True))
    by_rate = torch.zeros_like(problem.rate)
    if in_rates:
        by_rate = (
            (held[:, problem.data.edge_index[0]] - flow)
            .sum_to_size(by_rate.shape)
            .clamp(min=-_LARGEST_SLOPE)
        )
        flow = (flow * rate).where(rate > 0, 0.0)
        if (doubt := 1e-13 * flow.sum(0).max().item() if flow.numel() else 0) > 1e-3:
            warnings.warn(
                f"The chain is so stiff that the gradient in the log of a fast rate may be off "
                f"by {doubt:.1g}. Those of slow rates are exact. Lump the fastest states.",
                stacklevel=2,
            )
    wanted = problem.source.requires_grad
    at_ends = [(-(own.everywhere if wanted else own).ends[0], own.terminal) for own in policies]
    return Inputs(
        torch.nn.functional.pad(by_rate, (0, problem.num_nodes)),
        None if terms.node is None else (problem.dt * held).sum_to_size(terms.node.shape),
        None if terms.edge is None else flow.sum_to_size(terms.edge.shape),
        sum(own.ends[1] for own in policies),
        *_centred(problem, at_ends),
        problem.dt * held,
    )


def _centred(problem: Problem, at_ends: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """Each commodity's slopes in its source and its target, in the shape of the problem's."""
    starts, ends = [], []
    for (source, target), (start, end) in zip(problem.commodities, at_ends, strict=True):
        # A constant can move between the two. An infinite slope is given as the mean one.
        means = [_mean(start, source), 0.0 if target is None else _mean(end, target)]
        starts.append(
            (start - means[0]).nan_to_num(0, 0, 0) + sum(means) * (problem.source.dim() == 2)
        )
        ends.append((end - means[1]).nan_to_num(0, 0, 0))
    return torch.stack(starts).view_as(problem.source), torch.stack(ends).view_as(problem.source)


def _add_flows(
    policy: WindowedPolicy, weighed: Walk, source: Tensor, flow: Tensor, mass: Tensor
) -> tuple[Tensor, Tensor]:
    """Add to `flow` and `mass`, and return the objective's slopes in the source and the target."""
    walk = policy.walk
    backwards, tail, head = walk.reverse(), walk.tail(), walk.head.long()
    duration = walk.duration.long()
    for first, window in policy.windows():
        assert isinstance(window.potential, TablePotential)
        ahead, part = window.potential.values, window.walk
        if first == 0:
            at_start = walk.node_cost_at(0) - ahead[0]
            initial = (source.log() + at_start).where(source > 0, -torch.inf)
        mirror = backwards.window(walk.steps - first - part.steps, walk.steps - first)
        behind = sweep_table(mirror, Span.whole(mirror), initial).flip(0)
        initial = behind[-1]
        # One more row, of zero weight, is where moves end that would end too late.
        arriving = pad(ahead - part.node_cost[part.cost_row], (0, 0, 0, 1), value=-torch.inf)
        for level in range(part.steps):
            step, leaving = first + level, behind[level] - part.node_cost_at(level)
            end = (level + duration).clamp(max=part.steps + 1) if walk.has_durations else level + 1
            log_flow = leaving[tail] + weighed.log_weight_at(step) + arriving[end, head]
            flow[step % len(flow)] += log_flow.exp_()
            mass[step % (len(mass) - 1)] += (leaving + ahead[level]).exp()
    mass[-1] += (initial + arriving[-2]).exp()
    return at_start, ahead[-1]


def _mean(slope: Tensor, mass: Tensor) -> Tensor:
    return slope.nan_to_num(0, 0, 0) @ mass / mass.sum()
