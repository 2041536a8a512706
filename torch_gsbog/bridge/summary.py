"""One noise-free pass of the source through a policy, in memory that does not grow with steps."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.ops.advance import advance
from torch_gsbog.ops.policy import WindowedPolicy, each_step
from torch_gsbog.problem import Problem


class Step(NamedTuple):
    before: Tensor  # [N]
    after: Tensor  # [N]
    flow: Tensor  # [slots]
    log_prob: Tensor  # Σ flow · log π


@dataclass(frozen=True)
class Summary:
    """Sums and peaks over the steps, in fractions of all mass."""

    arrived: Tensor  # [N]
    occupancy_sum: Tensor  # [N], over levels 1 to steps
    occupancy_peak: Tensor  # [N]
    flow_sum: Tensor  # [E]
    flow_peak: Tensor  # [E]
    kl: float
    cost: float  # all but congestion
    congestion_cost: float

    @property
    def objective(self) -> float:
        return self.kl + self.cost + self.congestion_cost


def push_source(problem: Problem, policy: WindowedPolicy) -> Iterator[Step]:
    mass = problem.source.detach()
    for window, step in each_step(policy):
        after, flow, log_prob = advance(window, step, mass)
        yield Step(mass, after, flow, log_prob)
        mass = after


def expectation(mass: Tensor, values: Tensor) -> float:
    """Σ mass · values, where an infinite value that no mass meets counts for nothing."""
    return torch.where(mass > 0, mass * values, 0.0).sum().item()


@torch.no_grad()
def summarise(problem: Problem, policy: WindowedPolicy) -> Summary:
    walk, terms, dt, edges = problem.walk, problem.terms, problem.dt, problem.num_edges
    arrived = problem.source.detach()
    occupancy_sum, occupancy_peak, squares = arrived.new_zeros(3, walk.num_nodes)
    flow_sum, flow_peak = arrived.new_zeros(2, walk.num_slots)
    log_prob = cost = 0.0
    for k, step in enumerate(push_source(problem, policy)):
        arrived = step.after
        log_prob += step.log_prob.item()
        occupancy_sum += arrived
        flow_sum += step.flow
        torch.maximum(occupancy_peak, arrived, out=occupancy_peak)
        torch.maximum(flow_peak, step.flow, out=flow_peak)
        if terms.congestion:
            squares.addcmul_(step.before, step.before)
        if terms.node is not None:
            cost += expectation(step.before, walk.node_cost_at(k))
        if terms.functions:
            cost += dt * expectation(step.before, terms.function_cost(k * dt, step.before))
        if terms.edge is not None and len(terms.edge) > 1:
            cost += expectation(walk.by_move(step.flow)[:edges], terms.edge[k])
    flow_sum = walk.by_move(flow_sum)
    if terms.edge is not None and len(terms.edge) == 1:
        cost += expectation(flow_sum[:edges], terms.edge[0])
    if terms.terminal is not None:
        cost += expectation(arrived, terms.terminal)
    return Summary(
        arrived=arrived,
        occupancy_sum=occupancy_sum,
        occupancy_peak=occupancy_peak,
        flow_sum=flow_sum[:edges],
        flow_peak=walk.by_move(flow_peak)[:edges],
        kl=log_prob - expectation(flow_sum, problem.move_probabilities().log()),
        cost=cost,
        congestion_cost=0.5 * terms.congestion * dt * squares[terms.crowdable].sum().item(),
    )
