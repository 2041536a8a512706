"""Edge flows of a population, and the figures that training watches."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.bridge.summary import expectation
from torch_gsbog.learn.density import dense_level
from torch_gsbog.learn.direction import Direction
from torch_gsbog.metrics import total_variation
from torch_gsbog.ops.push import Population
from torch_gsbog.problem import Problem


class Flows(NamedTuple):
    """The moves out of one level's cells."""

    slot: Tensor
    flow: Tensor
    log_prob: Tensor


class Figures(NamedTuple):
    """Estimates from a large population, at the cost of the cells that it touches."""

    terminal_tv: float
    objective: float
    kl: float
    peak_occupancy: float
    # What the objective would be if the target were met exactly, to first order.
    balanced_objective: float


def flows_by_step(direction: Direction, population: Population) -> Iterator[Flows]:
    policy, node = direction.policy(), population.cells.node.long()
    for step, span in enumerate(population.cells.spans()[:-1]):
        choices = policy.choices(step, node[span])
        flow = population.mass[span][choices.owner] * choices.log_prob.exp()
        yield Flows(choices.slot, flow, choices.log_prob)


def estimate_figures(problem: Problem, forward: Direction, population: Population) -> Figures:
    walk, terms, dt = problem.walk, problem.terms, problem.dt
    node, mass, spans = population.cells.node.long(), population.mass, population.cells.spans()
    arrived = population.arrived.double() / population.arrived.sum()
    objective = expectation(arrived, walk.node_cost_at(walk.steps))
    reference, kl = problem.move_probabilities().detach(), 0.0
    for step, (slot, flow, log_prob) in enumerate(flows_by_step(forward, population)):
        kl += expectation(flow, log_prob - reference[walk.move[slot]].log())
        objective += expectation(flow, log_prob - walk.log_weight_at(step)[slot])
        objective += expectation(mass[spans[step]], walk.node_cost_at(step)[node[spans[step]]])
        if terms.functions:
            marginal = dense_level(population, spans[step], walk.num_nodes)
            objective += dt * expectation(marginal, terms.function_cost(step * dt, marginal))
    crowd = mass * terms.crowdable[node]
    objective += 0.5 * terms.congestion * dt * crowd[: spans[-1].start].square().sum().item()
    shortfall = 0.0
    if forward.wanted is not None:
        missing = forward.wanted - arrived[forward.ends]
        shortfall = torch.dot(missing, forward.scalings.log_scaling).item()
    miss = total_variation(arrived, problem.target)
    return Figures(miss, objective, kl, crowd.max().item(), objective + shortfall)
