"""The multipliers that a policy suggests, and the lower bound that follows from them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_gsbog.bridge.push import (
    CommodityPolicies,
    commodity_policies,
    final_potential,
    function_costs,
    usage_tables,
    usages,
)
from torch_gsbog.duality import continuous
from torch_gsbog.duality.bound import lower_bound
from torch_gsbog.duality.ends import Ends
from torch_gsbog.duality.multipliers import ChargedWalk, Charges, charges_in
from torch_gsbog.ops.checkpoints import kept_levels, swept_policy
from torch_gsbog.ops.continuous.policy import ContinuousPolicy
from torch_gsbog.ops.policy import WindowedPolicy
from torch_gsbog.ops.walk import Walk
from torch_gsbog.problem import Problem

# A lower price than this is left out of the bound, which stays true, and sparse.
_NEGLIGIBLE = 1e-10
_ROUNDS, _LEAST_GAIN = 12, 1e-3


@torch.no_grad()
def suggested_multipliers(
    problem: Problem, policy: WindowedPolicy, given: Sequence[Charges | None] | None
) -> list[Charges]:
    """Those given; else a cost's prices at the policy's usage, and the tolls in its walk."""
    terms = problem.terms.convex
    found = list(given or [None] * len(terms))
    wanted = [at for at, term in enumerate(terms) if found[at] is None and not term.is_limit]
    parts = {at: [Charges.initial(terms[at])] * (terms[at].always is None) for at in wanted}
    for _, readings in usages(problem, policy) if wanted else ():
        for at, time, usage in readings:
            if at in parts:
                term = terms[at]
                used = usage > 0 if term.always is None else _always_at(term.always, time, usage)
                index = used.nonzero().squeeze(1)
                price = term.surcharge(usage[index], term.index(index + time * term.width))
                kept = (price.abs() > _NEGLIGIBLE) | (term.always is not None)
                parts[at].append(Charges(index[kept] + time * term.width, price[kept]))
    for at, own in parts.items():
        found[at] = Charges(*map(torch.cat, zip(*own, strict=True)))
    tolled = [at for at, term in enumerate(terms) if term.on == "edge" and term.is_limit]
    if given is None and tolled:
        found[tolled[0]] = charges_in(policy.walk, problem.walk, terms[tolled[0]])
    pairs = zip(terms, found, strict=True)
    return [Charges.initial(term) if own is None else own for term, own in pairs]


@torch.no_grad()
def dual_bound(
    problem: Problem,
    commodities: Sequence[Ends],
    policy: WindowedPolicy,
    multipliers: Sequence[Charges],
    optimal: bool,
) -> float:
    """The user's own functions are held at the values that they take on the policy's marginals."""
    walk = _with_functions(problem, policy) if problem.terms.functions else problem.walk
    terms, scalings = problem.terms.convex, final_scalings(commodities, policy)
    bound, scalings = lower_bound(commodities, walk, terms, multipliers, scalings, not optimal)
    for _ in range(_ROUNDS if not optimal and any(t.always is not None for t in terms) else 0):
        multipliers = _rescaled(problem, commodities, walk, multipliers, scalings)
        found, scalings = lower_bound(commodities, walk, terms, multipliers, scalings, True)
        gain, bound = found - bound, max(found, bound)
        if not gain > _LEAST_GAIN:
            break
    return bound


def _rescaled(
    problem: Problem,
    commodities: Sequence[Ends],
    walk: Walk,
    multipliers: Sequence[Charges],
    scalings: Sequence[Tensor],
) -> list[Charges]:
    """A scaling step on the prices that fall without end as their usage does, as a snapshot's.

    Where a learned policy hardly goes they are far too low, and would draw all mass in the dual.
    """
    terms = problem.terms.convex
    charged, count = ChargedWalk(walk, terms).at(multipliers), len(commodities)
    policies = [
        swept_policy(charged, ends.span, ends.terminal(scaling), tables=count)
        for ends, scaling in zip(commodities, scalings, strict=True)
    ]
    found = []
    tables = usage_tables(problem, CommodityPolicies(policies))
    for term, (keys, values), table in zip(terms, multipliers, tables, strict=True):
        if term.always is not None:
            usage = table.take(keys - term.times.start * term.width)
            values = term.adjust(values, usage, term.index(keys), 1 / len(term.times))
        found.append(Charges(keys, values))
    return found


def swept_bound(commodities: Sequence[Ends], policy: WindowedPolicy) -> float:
    """The same where the policy is the very sweep that the bound would make."""
    bound, scalings = 0.0, final_scalings(commodities, policy)
    for ends, own, scaling in zip(commodities, commodity_policies(policy), scalings, strict=True):
        bound += ends.dual_value(scaling, ends.log_weights(policy.walk, kept_levels(own)))
    return bound


@torch.no_grad()
def continuous_bound(
    problem: Problem, policy: WindowedPolicy, multipliers: Sequence[Charges], optimal: bool
) -> float:
    """The same in continuous time."""
    reference, commodities = continuous.Reference(problem), Ends.each(problem)
    if problem.terms.functions:
        reference = reference.plus(running=problem.dt * function_costs(problem, policy))
    given = problem.terms.convex, multipliers, final_scalings(commodities, policy)
    known = commodity_policies(policy)[0]
    assert isinstance(known, ContinuousPolicy)
    return continuous.lower_bound(reference, commodities, *given, not optimal, known)


def final_scalings(commodities: Sequence[Ends], policy: WindowedPolicy) -> list[Tensor]:
    """Each commodity's potential at its targets, at the last level."""
    pairs = zip(commodities, commodity_policies(policy), strict=True)
    return [final_potential(own, ends.targets) for ends, own in pairs]


def _always_at(keys: Tensor, time: int, usage: Tensor) -> Tensor:
    bounds = keys.new_tensor([time, time + 1]) * len(usage)
    first, last = torch.searchsorted(keys, bounds).tolist()
    return torch.zeros_like(usage, dtype=torch.bool).index_fill_(0, keys[first:last] - bounds[0], 1)


def _with_functions(problem: Problem, policy: WindowedPolicy) -> Walk:
    walk = problem.walk
    node_cost = walk.node_cost[walk.cost_row]
    node_cost[:-1] += problem.dt * function_costs(problem, policy)
    levels = torch.arange(walk.steps + 1, device=walk.device)
    return walk._replace(node_cost=node_cost, cost_row=levels)
