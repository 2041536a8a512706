"""Derivatives of the optimal objective, by the envelope theorem.

The optimum is stationary in the policy, so its derivative in a cost is the mass that pays it, and
in a marginal the potential there. No iteration is unrolled.
"""

import warnings
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_gsbog.bridge.push import commodity_policies, push_source
from torch_gsbog.duality.multipliers import ChargedWalk
from torch_gsbog.exact.methods import Solution
from torch_gsbog.ops.policy import WindowedPolicy
from torch_gsbog.ops.sweep import Span, sweep_table
from torch_gsbog.ops.tally import Tally
from torch_gsbog.problem import Problem

# The slope at a rate of zero can be beyond any float. This one still fits in float32.
_LARGEST_SLOPE = 1e30
# The flow at a lower probability than this may be lost to rounding.
_CLOSED = 1e-100


class Inputs(NamedTuple):
    """What the objective depends on, or its derivative in each."""

    probabilities: Tensor | None  # [moves] or [steps, moves]
    node: Tensor | None
    edge: Tensor | None
    terminal: Tensor | None
    source: Tensor
    target: Tensor | None
    functions: Tensor | None  # [steps, N]: the values of the user's functions


def envelope_slopes(problem: Problem, solution: Solution, in_rates: bool) -> Inputs:
    """The derivatives with all multipliers held."""
    if problem.continuous:
        return _continuous_slopes(problem, commodity_policies(solution.policy), in_rates)
    terms, walk = problem.terms, solution.policy.walk
    by_step = problem.rate.dim() == 2 or (terms.edge is not None and len(terms.edge) > 1)
    by_level = terms.functions or (terms.node is not None and len(terms.node) > 1)
    if solution.totals and not (by_step or by_level):
        flow, mass = solution.totals
    elif not (by_step or by_level or walk.has_durations or problem.source.dim() == 2):
        tally = Tally(walk, problem.source)
        for _, window in solution.policy.windows():
            tally.push(window)
        held = tally.occupancy_sum - tally.mass + problem.source
        flow, mass = tally.flow_sum[None], torch.stack([held, tally.mass])
    else:
        flow = walk.log_weight.new_zeros(walk.steps if by_step else 1, walk.num_slots)
        mass = flow.new_zeros(walk.steps + 1 if by_level else 2, walk.num_nodes)
        for k, step in enumerate(push_source(problem, solution.policy)):
            flow[k % len(flow)] += step.flow
            mass[k % (len(mass) - 1)] += step.before
        mass[-1] = step.after
    flow = walk.by_move(flow)
    in_ends = torch.zeros_like(problem.source), torch.zeros_like(problem.source)
    if any(end is not None and end.requires_grad for end in (problem.source, problem.target)):
        at_ends = [
            (walk.node_cost_at(0) - _potential(own, 0), _potential(own, walk.steps))
            for own in commodity_policies(solution.policy)
        ]
        in_ends = _centred(problem, at_ends)
    running = problem.dt * mass[:-1]
    return Inputs(
        _in_probabilities(problem, solution, flow) if in_rates else None,
        None if terms.node is None else running.sum_to_size(terms.node.shape),
        None if terms.edge is None else flow[:, : problem.num_edges].sum_to_size(terms.edge.shape),
        mass[-1],
        *in_ends,
        running,
    )


def _continuous_slopes(problem: Problem, policies: list[Any], in_rates: bool) -> Inputs:
    """More rate costs the jumps that the reference would make, and saves those that are made."""
    terms, rate = problem.terms, policies[0].rate
    usages = (
        own.usage(True, per_rate=True) if in_rates else own.usage(terms.edge is not None)
        for own in policies
    )
    held, flow = (reduce(torch.add, each) for each in zip(*usages, strict=True))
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
        reduce(torch.add, (own.ends[1] for own in policies)),
        *_centred(problem, at_ends),
        problem.dt * held,
    )


def _centred(problem: Problem, at_ends: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """Each commodity's slopes in its source and its target, in the shape of the problem's."""
    starts, ends = [], []
    for (source, target), (start, end) in zip(problem.commodities, at_ends, strict=True):
        # A constant can move between the two. An infinite slope is given as the mean one.
        means = [
            _mean(problem, start, source),
            0.0 if target is None else _mean(problem, end, target),
        ]
        starts.append(
            (start - means[0]).nan_to_num(0, 0, 0) + sum(means) * (problem.source.dim() == 2)
        )
        ends.append((end - means[1]).nan_to_num(0, 0, 0))
    return torch.stack(starts).view_as(problem.source), torch.stack(ends).view_as(problem.source)


def _potential(policy: WindowedPolicy, level: int) -> Tensor:
    first, window = next(policy.windows(min(level, policy.walk.steps - 1)))
    return window.potential[0][level - first]


def _in_probabilities(problem: Problem, solution: Solution, flow: Tensor) -> Tensor:
    probabilities = problem.move_probabilities()
    slopes = -flow.sum_to_size(probabilities.shape) / probabilities
    if not bool((closed := probabilities < _CLOSED).any()):
        return slopes
    per_unit = problem.walk.by_move(_flows_per_probability(problem, solution, len(flow)))
    return slopes.where(~closed, -per_unit.sum_to_size(slopes.shape).clamp(max=_LARGEST_SLOPE))


def _flows_per_probability(problem: Problem, solution: Solution, rows: int) -> Tensor:
    """Each move's flow over its reference probability, which is finite where that is zero."""
    walk, certain = solution.policy.walk, torch.ones_like(problem.move_probabilities())
    unit = ChargedWalk(problem.walk_with(certain), problem.terms.convex)
    weighed, flow = unit.at(solution.point.multipliers), certain.new_zeros(rows, walk.num_slots)
    backwards, tail, head = walk.reverse(), walk.tail(), walk.head.long()
    for (source, _), policy in zip(
        problem.commodities, commodity_policies(solution.policy), strict=True
    ):
        initial = source.log() + walk.node_cost_at(0) - _potential(policy, 0)
        initial.masked_fill_(source == 0, -torch.inf)
        for first, window in policy.windows():
            ahead, part = window.potential[0], window.walk
            mirror = backwards.window(walk.steps - first - part.steps, walk.steps - first)
            behind = sweep_table(mirror, Span.whole(mirror), initial).flip(0)
            initial, cost = behind[-1], part.node_cost[part.cost_row]
            # One more row, of zero weight, is where moves end that would end too late.
            leaving, arriving = behind - cost, pad(ahead - cost, (0, 0, 0, 1), value=-torch.inf)
            for level in range(part.steps):
                end, step = part.arrivals(level), first + level
                log_flow = leaving[level, tail] + weighed.log_weight_at(step) + arriving[end, head]
                flow[step % rows] += log_flow.exp_()
    return flow


def _mean(problem: Problem, slope: Tensor, mass: Tensor) -> Tensor:
    """Under `per_graph`, that of each node's graph."""
    if problem.batch is not None:
        return problem.by_graph(slope.nan_to_num(0, 0, 0) * mass, "node")[problem.batch]
    return slope.nan_to_num(0, 0, 0) @ mass / mass.sum()
