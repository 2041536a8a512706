"""The figures that training watches, from a population and at the cost of its cells."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.bridge.summary import expectation
from torch_gsbog.costs import UsageCost
from torch_gsbog.learn.training import Training
from torch_gsbog.learn.usage import Usages, Used, dense_level, flows_by_step
from torch_gsbog.metrics import total_variation
from torch_gsbog.ops.potential import FactoredPotential
from torch_gsbog.ops.push import Population

# From so many cells on, it pays to find the divergence without listing their moves.
_MANY_CELLS = 2**15


class Figures(NamedTuple):
    terminal_tv: float
    objective: float
    kl: float
    peak_occupancy: float
    # What the objective would be if the target were met exactly, to first order.
    balanced_objective: float


def estimate_figures(training: Training, population: Population) -> Figures:
    problem, walk, forward = training.problem, training.own_walk, training.forward
    terms, dt, policy = problem.terms, problem.dt, forward.policy()
    cells, mass, spans = population.cells, population.mass, population.cells.spans()
    arrived = population.arrived.double() / population.arrived.sum()
    kl, objective = _divergence(training, population, arrived)
    objective += expectation(arrived, walk.node_cost_at(walk.steps))
    for step, span in enumerate(spans[:-1]):
        objective += expectation(mass[span], walk.node_cost_at(step)[cells.node[span]])
        if terms.functions:
            marginal = dense_level(problem.num_nodes, population, span)
            objective += dt * expectation(marginal, terms.function_cost(step * dt, marginal))
    usages = Usages(problem, policy, population)
    objective += sum(_value(term, usages.of(term)) for term in terms.convex if not term.is_limit)
    keys, density = usages.on("node")
    peak = (density * terms.crowdable[keys % problem.num_nodes]).max().item()
    shortfall = 0.0
    if forward.wanted is not None:
        missing = forward.wanted - arrived[forward.ends]
        shortfall = torch.dot(missing, forward.scalings.log_scaling).item()
    miss = total_variation(arrived, training.target)
    return Figures(miss, objective, kl, peak, objective + shortfall)


def _divergence(training: Training, population: Population, arrived: Tensor) -> tuple[float, float]:
    """The KL divergence from the reference, and that plus the fixed costs of the moves."""
    terms, walk, policy = training.problem.terms, training.own_walk, training.forward.policy()
    free = terms.edge is None and all(term.on == "node" for term in terms.convex)
    if free and len(population.mass) >= _MANY_CELLS:
        # gIPF on a policy's own particles is −KL. Sampling the last level would only add noise.
        kl = -training.own_losses(training.forward, population)[0]
        value = FactoredPotential(*policy.potential).terminal - policy.walk.node_cost_at(walk.steps)
        sampled = dense_level(len(arrived), population, population.cells.spans()[-1])
        kl += torch.dot(arrived - sampled, value.nan_to_num(0, 0, 0)).item()
        return kl, kl
    log_reference, kl, paid = training.log_reference(), 0.0, 0.0
    for step, (slot, flow, log_prob) in enumerate(flows_by_step(policy, population)):
        kl += expectation(
            flow, log_prob - log_reference[step % len(log_reference), walk.move[slot]]
        )
        paid += expectation(flow, log_prob - walk.log_weight_at(step)[slot])
    return kl, paid


def _value(term: UsageCost, used: Used) -> float:
    """A cost, less the base price that the problem's walk has already charged."""
    if term.always is not None:
        return term.cost(used.at(term.always)[0], term.index(term.always)).sum().item()
    (keys, usage), index = used, term.index(used.keys)
    value = term.cost(usage, index) - term.cost(0 * usage, index)
    if term.base is not None:
        row = (keys // term.width - term.times.start) % len(term.base)
        value -= usage * term.base[row, keys % term.width]
    return term.idle_value() + value.sum().item()
