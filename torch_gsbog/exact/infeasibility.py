"""Proof that a problem has no solution: a direction in which the dual rises without end."""

import torch
from torch import Tensor

from torch_gsbog.bridge.ends import Ends
from torch_gsbog.errors import InfeasibleError
from torch_gsbog.exact.dual import Charges, Dual, Multipliers
from torch_gsbog.problem import Problem
from torch_gsbog.problem.feasibility.capacity import overloaded
from torch_gsbog.problem.graph import describe_nodes

# Charges this large drown the entropy of the paths.
_LARGE = 1e10
# The share of the mass that rounding of the marginals may leave unserved.
_ROUNDING = 2e-6


def refute(problem: Problem, dual: Dual, earlier: Multipliers, later: Multipliers) -> None:
    """Raise `InfeasibleError` if `later`, or the way to it from `earlier`, is such a direction.

    With every open move free of cost, the dual of a feasible problem is never above zero.
    """
    walk = dual.uncharged
    walk = walk._replace(log_weight=_closures(walk.log_weight), node_cost=_closures(walk.node_cost))
    costless = Dual(dual.ends, walk, None, dual.limit, dual.progress)
    for scaling, tolls in [
        (later.scaling - earlier.scaling, _rise(earlier.tolls, later.tolls)),
        (later.scaling, later.tolls),
    ]:
        scaling = scaling - dual.ends.demand @ scaling
        size = torch.cat([scaling.abs(), tolls.values, scaling.new_tensor([1e-100])]).max().item()
        point = Multipliers.uncharged(_LARGE / size * scaling)
        point = point._replace(tolls=tolls.scaled(_LARGE / size))
        if costless.value(point, costless.table(point)) > _ROUNDING * _LARGE:
            raise _explain(problem, dual.ends, point)


def _closures(costs: Tensor) -> Tensor:
    return costs.where(costs.isinf(), 0.0)


def _rise(earlier: Charges, later: Charges) -> Charges:
    keys, place = torch.cat([earlier.keys, later.keys]).unique(return_inverse=True)
    change = torch.cat([-earlier.values, later.values])
    return Charges(keys, change.new_zeros(len(keys)).index_add_(0, place, change).clamp_(min=0))


def _explain(problem: Problem, ends: Ends, direction: Multipliers) -> InfeasibleError:
    walk, (arcs, tolls) = problem.walk, direction.tolls
    if bool((tolls > 1e-3 * _LARGE).any()):
        blame = torch.bincount(walk.move[arcs % walk.num_slots], tolls, walk.num_slots)
        blame *= blame > 0.1 * blame.max()
        return overloaded(problem.data, problem.steps, blame.numpy(force=True))
    starved = ends.targets[direction.scaling >= 0].tolist()
    where = f" at {describe_nodes(problem.data, starved)}" if starved else ""
    return InfeasibleError(
        f"In {problem.steps} steps the source cannot serve the target{where}. "
        "Use more steps, or lift some infinite costs."
    )
