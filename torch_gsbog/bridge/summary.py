"""One noise-free pass of the source through a policy, in memory that does not grow with steps."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gsbog.bridge.push import arrivals, usages
from torch_gsbog.ops.policy import WindowedPolicy
from torch_gsbog.ops.segments import expectation
from torch_gsbog.problem import Problem


@dataclass(frozen=True)
class Summary:
    """Sums and peaks over the steps, in fractions of all mass."""

    arrived: Tensor  # [N], or [K, N] with commodities
    occupancy_sum: Tensor  # [N], over levels 1 to steps
    occupancy_peak: Tensor  # [N]
    flow_sum: Tensor  # [E]
    flow_peak: Tensor  # [E]
    kl: float
    fixed_cost: float  # all but the convex costs
    convex: list[dict[str, float]]  # the figures of each convex cost

    @property
    def objective(self) -> float:
        return self.kl + self.fixed_cost + sum(line["value"] for line in self.convex)


@torch.no_grad()
def summarise(problem: Problem, policy: WindowedPolicy) -> Summary:
    walk, terms, dt, edges = problem.walk, problem.terms, problem.dt, problem.num_edges
    arrived, occupancy_sum, occupancy_peak = problem.source.new_zeros(3, walk.num_nodes)
    flow_sum, flow_peak = arrived.new_zeros(2, walk.num_slots)
    log_prob = cost = 0.0
    log_reference = problem.move_probabilities().log()
    lines = [{"value": 0.0} for _ in terms.convex]
    for k, (step, readings) in enumerate(usages(problem, policy)):
        arrived = step.after
        log_prob += step.log_prob.item()
        occupancy_sum += arrived
        flow_sum += step.flow
        torch.maximum(occupancy_peak, arrived, out=occupancy_peak)
        torch.maximum(flow_peak, step.flow, out=flow_peak)
        for at, time, usage in readings:
            term, line = terms.convex[at], lines[at]
            for name, figure in term.figures(usage, term.index_at(time)).items():
                known = line.get(name, figure)
                line[name] = known + figure if name == "value" else max(known, figure)
        if terms.node is not None:
            cost += dt * expectation(step.held, terms.node[k % len(terms.node)])
        if terms.functions:
            cost += dt * expectation(step.held, terms.function_cost(k * dt, step.held))
        if terms.edge is not None and len(terms.edge) > 1:
            cost += expectation(walk.by_move(step.flow)[:edges], terms.edge[k])
        if log_reference.dim() == 2:
            log_prob -= expectation(walk.by_move(step.flow), log_reference[k])
    flow_sum = walk.by_move(flow_sum)
    if log_reference.dim() == 1:
        log_prob -= expectation(flow_sum, log_reference)
    if terms.edge is not None and len(terms.edge) == 1:
        cost += expectation(flow_sum[:edges], terms.edge[0])
    if terms.terminal is not None:
        cost += expectation(arrived, terms.terminal)
    return Summary(
        arrived=arrived if problem.source.dim() == 1 else arrivals(problem, policy),
        occupancy_sum=occupancy_sum,
        occupancy_peak=occupancy_peak,
        flow_sum=flow_sum[:edges],
        flow_peak=walk.by_move(flow_peak)[:edges],
        kl=log_prob,
        fixed_cost=cost,
        convex=lines,
    )
