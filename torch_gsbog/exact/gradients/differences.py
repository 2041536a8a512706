"""Derivatives of marginals and flows in continuous time.

Each is the objective's derivative in some cost. Second derivatives are symmetric, so the slopes
of ⟨outer, result⟩ are how the objective's own slopes change as `outer` is charged: a central
difference of two warm solves.
"""

import torch
from torch import Tensor

from torch_gsbog.bridge.push import CommodityPolicies, usage_tables
from torch_gsbog.bridge.results import Result
from torch_gsbog.duality.continuous import Reference
from torch_gsbog.errors import ConvergenceError
from torch_gsbog.exact.continuous.methods import optimal_policies
from torch_gsbog.exact.gradients.envelope import Inputs, envelope_slopes
from torch_gsbog.exact.methods import Solution
from torch_gsbog.exact.progress import Progress
from torch_gsbog.problem import Problem

# A difference over at most this many nats a particle, between solves this exact.
_NUDGE, _TOLERANCE, _ITERATIONS = 3e-3, 1e-10, 200


def nudged_slopes(
    problem: Problem, solution: Solution, result: Result, outer: Tensor, needed: tuple[bool, ...]
) -> list[Tensor | None]:
    """As `adjoint_slopes`."""
    if result.kind == "coupling" or result.commodity is not None:
        raise RuntimeError(
            "In continuous time, the coupling and one commodity's results have no gradient. "
            "Differentiate the objective, marginals or flows of the whole bridge."
        )
    reference, size = Reference(problem), outer.abs()
    if result.kind == "marginals":
        charge = size.amax(1).sum()
    else:
        charge = torch.maximum(size.max(), (size * result.values).sum())
    nudge = _NUDGE / max(charge.item(), 1e-100)

    def slopes(factor: float) -> list[Tensor | None]:
        cost = factor * torch.atleast_2d(outer)
        charged = (
            reference.plus(level=cost) if result.kind == "marginals" else reference.plus(edge=cost)
        )
        progress = Progress(_TOLERANCE, _ITERATIONS, False)
        policies, point, error = optimal_policies(
            problem, charged, solution.commodities, progress, solution.point
        )
        if not error < 1e-4 * _NUDGE:
            raise ConvergenceError(
                f"The gradient stopped at an error of {error:.3g}. The optimum may have none, as "
                "where limits only just hold: loosen them.",
                error=error,
            )
        policy, own = CommodityPolicies([*policies]), needed[len(Inputs._fields) :]
        found: list[Tensor | None] = [
            *envelope_slopes(
                problem, Solution(policy, solution.commodities, point, error), needed[0]
            )
        ]
        usages = usage_tables(problem, policy) if any(own) else [None] * len(own)
        for term, charges, usage in zip(
            problem.terms.convex, point.multipliers, usages, strict=True
        ):
            found.append(
                None
                if usage is None
                else (-charges.table(term) if term.is_limit else usage).flatten()
            )
        return found

    triples = zip(slopes(nudge), slopes(-nudge), needed, strict=True)
    return [
        (up - down) / (2 * nudge) if wanted and up is not None and down is not None else None
        for up, down, wanted in triples
    ]
