"""Proof that a problem has no solution: a direction in which the dual rises without end."""

import torch
from torch import Tensor

from torch_gsbog.costs import UsageCost
from torch_gsbog.duality.multipliers import Charges
from torch_gsbog.errors import InfeasibleError
from torch_gsbog.exact.dual import Dual, Point
from torch_gsbog.problem import Problem
from torch_gsbog.problem.feasibility.capacity import overloaded
from torch_gsbog.problem.graph import describe_nodes

# Charges this large drown the entropy of the paths.
_LARGE = 1e10
# The share of the mass that rounding of the marginals may leave unserved.
_ROUNDING = 2e-6


def refute(problem: Problem, dual: Dual, earlier: Point, later: Point) -> None:
    """Raise `InfeasibleError` if `later`, or the way to it from `earlier`, is such a direction.

    With every open move free of cost, the dual of a feasible problem is never above zero.
    """
    walk = dual.uncharged
    walk = walk._replace(log_weight=_closures(walk.log_weight), node_cost=_closures(walk.node_cost))
    hard = [at for at, term in enumerate(dual.terms) if term.is_limit]
    limits = [dual.terms[at] for at in hard]
    costless = Dual(dual.commodities, walk, limits, dual.progress)
    for start in (earlier, dual.origin()):
        scalings = []
        for ends, before, after in zip(
            dual.commodities, start.scalings, later.scalings, strict=True
        ):
            scalings.append(after - before - ends.demand @ (after - before))
        rises = [_rise(dual.terms[at], start.multipliers[at], later.multipliers[at]) for at in hard]
        rises = [charges.scaled(dual.share) for charges in rises]
        parts = [
            *scalings,
            *(charges.values for charges in rises),
            walk.node_cost.new_tensor([1e-100]),
        ]
        factor = _LARGE / torch.cat(parts).abs().max().item()
        direction = Point([factor * x for x in scalings], [x.scaled(factor) for x in rises])
        if costless.evaluate(direction, None).value > _ROUNDING * _LARGE:
            raise _explain(problem, costless, direction)


def _closures(costs: Tensor) -> Tensor:
    return costs.where(costs.isinf(), 0.0)


def _rise(term: UsageCost, earlier: Charges, later: Charges) -> Charges:
    keys, place = torch.cat([earlier.keys, later.keys]).unique(return_inverse=True)
    change = torch.cat([-earlier.values, later.values])
    rise = change.new_zeros(len(keys)).index_add_(0, place, change)
    if term.always is None:
        return Charges(keys, rise.clamp_(min=0))
    # The multipliers of a whole marginal mean the same after any shift.
    allowed = term.usage_at(rise, rise, term.index(keys))
    return Charges(keys, rise - rise @ allowed / allowed.sum())


def _explain(problem: Problem, dual: Dual, direction: Point) -> InfeasibleError:
    """Blames the limit with the highest multiplier, or else the targets."""
    peaks = [
        own.values.abs().max().item() if len(own.keys) else 0.0 for own in direction.multipliers
    ]
    if max(peaks, default=0.0) > 1e-3 * _LARGE:
        at = peaks.index(max(peaks))
        term, (keys, values) = dual.terms[at], direction.multipliers[at]
        sign = 1 if term.always is None else -1  # What lacks mass is paid to attract it.
        blame = torch.bincount(term.index(keys), sign * values, term.width)
        blame *= blame > 0.1 * blame.max()
        if term.on != "node":
            return overloaded(problem.data, problem.steps, blame.numpy(force=True))
        nodes = blame.argsort(descending=True, stable=True)[: int(blame.count_nonzero())].tolist()
        when = f" at step {term.times.start}" if len(term.times) == 1 else ""
        return InfeasibleError(
            f"{term.name} cannot be met in {problem.steps} steps: it is tightest at "
            f"{describe_nodes(problem.data, nodes)}{when}. Use more steps, or loosen it."
        )
    sizes = [scaling.abs().sum().item() for scaling in direction.scalings]
    k = sizes.index(max(sizes))
    starved = dual.commodities[k].targets[direction.scalings[k] >= 0].tolist()
    where = f" at {describe_nodes(problem.data, starved)}" if starved else ""
    return InfeasibleError(
        f"In {problem.steps} steps the source cannot serve the target{where}. "
        "Use more steps, or lift some infinite costs."
    )
