"""The source pushed through a policy step by step, without noise, and what it uses on the way."""

from collections import deque
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.ops.advance import Transit, advance
from torch_gsbog.ops.checkpoints import CheckpointedPolicy
from torch_gsbog.ops.continuous.policy import ContinuousPolicy
from torch_gsbog.ops.policy import Policy, WindowedPolicy, each_step
from torch_gsbog.ops.walk import Walk
from torch_gsbog.problem import Problem


class Step(NamedTuple):
    before: Tensor  # [N]
    after: Tensor  # [N]
    flow: Tensor  # [slots]
    log_prob: Tensor  # Σ flow · log π
    held: Tensor  # [N]: the mass that pays node costs; in continuous time, the mean over the step


class Reading(NamedTuple):
    """The usage that one convex cost sees at one of its times."""

    term: int  # its place among the problem's
    time: int
    usage: Tensor  # [N or E]


class CommodityPolicies(NamedTuple):
    """A policy for each commodity, all on one walk."""

    policies: list[WindowedPolicy]

    @property
    def walk(self) -> Walk:
        return self.policies[0].walk

    def windows(self, start: int = 0) -> Iterator[tuple[int, Policy]]:
        raise ValueError("Each commodity has a policy of its own. Ask bridge[k] for it.")


def commodity_policies(policy: WindowedPolicy) -> list[WindowedPolicy]:
    return policy.policies if isinstance(policy, CommodityPolicies) else [policy]


def push_source(problem: Problem, policy: WindowedPolicy) -> Iterator[Step]:
    """Each step, summed over the commodities."""
    pairs = zip(problem.commodities, commodity_policies(policy), strict=True)
    pushes = [_push(problem, source, own) for (source, _), own in pairs]
    for _ in range(problem.steps):
        yield reduce(lambda a, b: Step(*map(torch.add, a, b)), map(next, pushes))


def arrivals(problem: Problem, policy: WindowedPolicy) -> Tensor:
    """Where each commodity ends, in the shape of the source."""
    pairs = zip(problem.commodities, commodity_policies(policy), strict=True)
    last = [deque(_push(problem, source, own), maxlen=1)[0].after for (source, _), own in pairs]
    return torch.stack(last).view_as(problem.source)


def usages(problem: Problem, policy: WindowedPolicy) -> Iterator[tuple[Step, list[Reading]]]:
    """Each step, with the readings of the convex costs that it completes."""
    terms, last = problem.terms.convex, problem.steps - 1
    kinds, total = {term.on for term in terms}, problem.rate.new_zeros(problem.num_edges).detach()
    for k, step in enumerate(push_source(problem, policy)):
        used = [("node", k, step.before), ("held", k, step.held)]
        if kinds - {"node"}:
            flow = problem.walk.by_move(step.flow)[: problem.num_edges]
            total += flow
            used.append(("edge", k, flow))
        if k == last:
            used += [("node", k + 1, step.after), ("edge_total", 0, total)]
        readings = [
            Reading(at, time, usage)
            for at, term in enumerate(terms)
            for on, time, usage in used
            if on == ("held" if term.is_running else term.on) and time in term.times
        ]
        yield step, readings


def usage_tables(problem: Problem, policy: WindowedPolicy) -> list[Tensor]:
    """The usage of each convex cost, [times, width]."""
    terms = problem.terms.convex
    tables = [problem.rate.new_empty(len(term.times), term.width).detach() for term in terms]
    for _, readings in usages(problem, policy) if terms else ():
        for at, time, usage in readings:
            tables[at][time - terms[at].times.start] = usage
    return tables


def first_arrivals(
    problem: Problem, source: Tensor, policy: WindowedPolicy, goal: Tensor
) -> Tensor:
    """How much of one commodity has been at a `goal`, bool [N], by each level."""
    if isinstance(policy, ContinuousPolicy):
        return (
            source.sum() - policy.avoiding(goal)[:: policy.generator.steps // problem.steps]
        ).clamp(min=0)
    mass, arrived = source * ~goal, [source[goal].sum()]
    for step in _push_discrete(mass, policy):
        arrived.append(step.after[goal].sum())
        step.after[goal] = 0  # The push goes on from this tensor.
    return torch.stack(arrived).cumsum(0)


def function_costs(problem: Problem, policy: WindowedPolicy) -> Tensor:
    """What the user's own functions charge along a policy, per unit of time, [steps, N]."""
    steps, cost = enumerate(push_source(problem, policy)), problem.terms.function_cost
    return torch.stack([cost(k * problem.dt, step.held) for k, step in steps])


def final_potential(policy: WindowedPolicy, nodes: Tensor) -> Tensor:
    """Y of one commodity at the last level, with 0 for what is not finite."""
    if isinstance(policy, ContinuousPolicy):
        return policy.terminal[nodes].nan_to_num(0, 0, 0)
    if isinstance(policy, CheckpointedPolicy):
        return policy.checkpoints[-1, nodes].nan_to_num(0, 0, 0)
    *_, (_, window) = policy.windows(policy.walk.steps - 1)
    return window.potential.at(window.walk.steps, nodes).nan_to_num(0, 0, 0)


def _push(problem: Problem, source: Tensor, policy: WindowedPolicy) -> Iterator[Step]:
    if isinstance(policy, ContinuousPolicy):
        return _push_continuous(problem.steps, policy)
    return _push_discrete(source.detach(), policy)


def _push_continuous(steps: int, policy: ContinuousPolicy) -> Iterator[Step]:
    """Flows count jumps, so stays have none. `log_prob` is left at zero."""
    marginals = policy.marginals()[:: policy.generator.steps // steps]
    for k, (held, flow) in enumerate(
        zip(*(x.chunk(steps) for x in policy.whole_usage), strict=True)
    ):
        by_slot = policy.generator.pattern.by_slot(flow.sum(0), 0.0)
        yield Step(marginals[k], marginals[k + 1], by_slot, flow.new_zeros(()), held.mean(0))


def _push_discrete(mass: Tensor, policy: WindowedPolicy) -> Iterator[Step]:
    transit = Transit(policy.walk)
    for window, step in each_step(policy):
        after, flow, log_prob = advance(window, step, mass)
        after = transit.exchange(step, flow, after)
        yield Step(mass, after, flow, log_prob, mass)
        mass = after
