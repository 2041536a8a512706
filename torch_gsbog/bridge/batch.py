"""The objective of each graph of a batch."""

import torch
from torch import Tensor

from torch_gsbog.bridge.push import usages
from torch_gsbog.ops.policy import Policy, WindowedPolicy
from torch_gsbog.ops.potential import TablePotential
from torch_gsbog.problem import Problem


@torch.no_grad()
def graph_objectives(problem: Problem, policy: WindowedPolicy, optimal: bool) -> Tensor:
    """Shape [graphs]. At an optimum with fixed costs it is the dual, which takes no pass."""
    terms, dt = problem.terms, problem.dt
    tabulated = isinstance(policy, Policy) and isinstance(policy.potential, TablePotential)
    if optimal and tabulated and not (terms.convex or terms.functions):
        table = policy.potential[0]  # type: ignore[attr-defined]
        paid = _paid(problem.source, problem.walk.node_cost_at(0) - table[0])
        paid += 0 if problem.target is None else _paid(problem.target, table[-1])
        return problem.by_graph(paid, "node")

    walk = problem.alone(0).walk
    tail, paid = walk.tail(), problem.source.new_zeros(walk.num_nodes)
    for k, (step, readings) in enumerate(usages(problem, policy)):
        log_prob = (step.flow / step.before[tail]).log()
        paid.index_add_(0, tail, _paid(step.flow, log_prob - walk.log_weight_at(k)))
        paid += _paid(step.before, walk.node_cost_at(k))
        if terms.functions:
            paid += dt * _paid(step.before, terms.function_cost(k * dt, step.before))
        for at, time, usage in readings:
            term = terms.convex[at]
            nodes = term.entries if term.on == "node" else problem.data.edge_index[0]
            paid.index_add_(0, nodes, term.cost(usage, term.index_at(time)))
    return problem.by_graph(paid + _paid(step.after, walk.node_cost_at(walk.steps)), "node")


def _paid(mass: Tensor, price: Tensor) -> Tensor:
    return torch.where(mass > 0, mass * price, 0.0)
