"""Derivatives of the optimal objective, by the envelope theorem.

The optimum is stationary in the policy, so its derivative in a cost is the mass that pays it, and
in a marginal the potential there. No iteration is unrolled.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.bridge.certificate import slot_tolls
from torch_gsbog.ops.policy import WindowedPolicy
from torch_gsbog.ops.potential import TablePotential
from torch_gsbog.ops.sweep import Span, sweep_table
from torch_gsbog.problem import Problem

# The slope at a rate of zero can be beyond any float. This one still fits in float32.
_LARGEST_LOG_SLOPE = 70.0


class Inputs(NamedTuple):
    """What the objective depends on, or its derivative in each."""

    probabilities: Tensor  # [moves]
    node: Tensor | None
    edge: Tensor | None
    terminal: Tensor | None
    source: Tensor
    target: Tensor | None
    functions: Tensor | None  # [steps, N]: the values of the user's functions


def envelope_slopes(problem: Problem, policy: WindowedPolicy) -> Inputs:
    """The derivatives with all prices held at those in the policy's walk."""
    walk, terms, dt, edges = policy.walk, problem.terms, problem.dt, problem.num_edges
    source, probabilities = problem.source, problem.move_probabilities()
    backwards, tail, head = walk.reverse(), walk.tail(), walk.head.long()
    tolls = slot_tolls(problem, walk)
    move_cost = source.new_zeros(len(probabilities))
    closed = None if problem.flow_limit is None else problem.flow_limit == 0

    by_probability = torch.zeros_like(probabilities)
    node, edge = (None if x is None else torch.zeros_like(x) for x in (terms.node, terms.edge))
    functions = source.new_empty(walk.steps, len(source)) if terms.functions else None
    for first, window in policy.windows():
        assert isinstance(window.potential, TablePotential)
        ahead, part = window.potential.values, window.walk
        if first == 0:
            at_start = walk.node_cost_at(0) - ahead[0]
            initial = (source.log() + at_start).where(source > 0, -torch.inf)
        mirror = backwards.window(walk.steps - first - part.steps, walk.steps - first)
        behind = sweep_table(mirror, Span.whole(mirror), initial).flip(0)
        initial = behind[-1]
        for level in range(part.steps):
            step, leaving = first + level, behind[level] - part.node_cost_at(level)
            arriving = ahead[level + 1] - part.node_cost_at(level + 1)
            # The flow per unit of reference probability, which is finite where that is zero.
            log_slope = leaving[tail] + arriving[head] - (0 if tolls is None else tolls[step])
            move_cost[:edges] = 0 if terms.edge is None else terms.edge[step % len(terms.edge)]
            if closed is not None:
                move_cost[:edges].masked_fill_(closed, torch.inf)
            log_slope = walk.by_move(log_slope) - move_cost
            by_probability -= log_slope.where(
                probabilities > 0, log_slope.clamp(max=_LARGEST_LOG_SLOPE)
            ).exp()
            if edge is not None:
                edge[step % len(edge)] += (log_slope + probabilities.log())[:edges].exp()
            mass = (leaving + ahead[level]).exp()
            if node is not None:
                node[step % len(node)] += dt * mass
            if functions is not None:
                functions[step] = dt * mass
    return Inputs(
        by_probability,
        node,
        edge,
        (initial + arriving).exp(),
        _finite(at_start, source),
        None if problem.target is None else _finite(ahead[-1], problem.target),
        functions,
    )


def _finite(slope: Tensor, mass: Tensor) -> Tensor:
    """Centred on the mass, and zero where the true slope is infinite."""
    return (slope - slope.nan_to_num(0, 0, 0) @ mass).nan_to_num(0, 0, 0)
