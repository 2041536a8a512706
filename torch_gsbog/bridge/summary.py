"""One noise-free pass of the source through a policy, in memory that does not grow with steps."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gsbog.bridge.push import arrivals, usages
from torch_gsbog.ops.policy import Policy, WindowedPolicy
from torch_gsbog.ops.segments import expectation
from torch_gsbog.ops.tally import Tally
from torch_gsbog.ops.walk import Walk
from torch_gsbog.problem import Problem
from torch_gsbog.problem.masses import all_commodities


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


class Summariser:
    """Summarises a policy. Whoever reads `windows` meanwhile shares the work of sweeping them."""

    def __init__(self, problem: Problem, policy: WindowedPolicy) -> None:
        self._problem, self._policy, self._pushed = problem, policy, 0
        self._tally = Tally(problem.walk, all_commodities(problem.source))
        terms = problem.terms
        tables = terms.node, terms.edge, torch.atleast_2d(problem.rate)
        changes = any(table is not None and len(table) > 1 for table in tables)
        special = problem.continuous or problem.source.dim() == 2 or problem.walk.has_durations
        # Whether sums over the steps are all that the costs need.
        self.is_steady = not (changes or special or terms.convex or terms.functions)

    @property
    def walk(self) -> Walk:
        return self._policy.walk

    def windows(self, start: int = 0) -> Iterator[tuple[int, Policy]]:
        for first, window in self._policy.windows(start):
            if first == self._pushed:
                self._tally.push(window)
                self._pushed += window.walk.steps
            yield first, window

    @torch.no_grad()
    def summary(self) -> Summary:
        problem, tally = self._problem, self._tally
        walk, terms, edges = problem.walk, problem.terms, problem.num_edges
        lines = [{"value": 0.0} for _ in terms.convex]
        log_reference, cost = problem.move_probabilities().log(), 0.0
        if not self.is_steady:
            cost = self._count_steps(lines, log_reference)
        elif self._pushed < problem.steps:
            deque(self.windows(self._pushed), maxlen=0)
        flow_sum, kl = walk.by_move(tally.flow_sum), tally.log_prob.item()
        if log_reference.dim() == 1:
            kl -= expectation(flow_sum, log_reference)
        if self.is_steady and terms.node is not None:
            held = tally.occupancy_sum - tally.mass + problem.source
            cost += problem.dt * expectation(held, terms.node[0])
        if terms.edge is not None and len(terms.edge) == 1:
            cost += expectation(flow_sum[:edges], terms.edge[0])
        if terms.terminal is not None:
            cost += expectation(tally.mass, terms.terminal)
        return Summary(
            arrived=tally.mass if problem.source.dim() == 1 else arrivals(problem, self._policy),
            occupancy_sum=tally.occupancy_sum,
            occupancy_peak=tally.occupancy_peak,
            flow_sum=flow_sum[:edges],
            flow_peak=walk.by_move(tally.flow_peak)[:edges],
            kl=kl,
            fixed_cost=cost,
            convex=lines,
        )

    def _count_steps(self, lines: list[dict[str, float]], log_reference: Tensor) -> float:
        """Fill in the convex costs' lines, and return the other costs that are paid by the step."""
        problem, cost = self._problem, 0.0
        walk, terms, dt = problem.walk, problem.terms, problem.dt
        for k, (step, readings) in enumerate(usages(problem, self._policy)):
            self._tally.add(step.after, step.flow, step.log_prob)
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
                cost += expectation(walk.by_move(step.flow)[: problem.num_edges], terms.edge[k])
            if log_reference.dim() == 2:
                self._tally.log_prob -= expectation(walk.by_move(step.flow), log_reference[k])
        return cost
