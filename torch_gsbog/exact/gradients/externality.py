"""What the envelope theorem misses under a user's function of the density.

Particles ignore the cost e = (∂f/∂p)ᵀ p that they cause others, so the equilibrium is no minimum.
The adjoint of its equations is the equilibrium under f's transposed Jacobian, and the missing part
is how the slopes of that change as e is charged.
"""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from torch_gsbog.errors import ConvergenceError
from torch_gsbog.exact.gradients.envelope import Inputs, envelope_slopes
from torch_gsbog.exact.methods import optimal_policy
from torch_gsbog.exact.progress import Progress
from torch_gsbog.problem import Problem

# A central difference over this many nats a particle, between solves this exact.
_NUDGE, _TOLERANCE, _ITERATIONS = 1e-3, 1e-10, 1000


class Externality:
    def __init__(self, problem: Problem, marginals: list[Tensor]) -> None:
        self._problem = problem
        self._tangents = [_Tangent(problem, k, p) for k, p in enumerate(marginals)]
        sizes = ((step.externality.abs() @ step.mass).item() for step in self._tangents)
        self.caused = problem.dt * sum(sizes)

    def slopes(self, in_rates: bool) -> list[tuple[float, Inputs]]:
        """The missing part, as a weighted sum of slopes."""
        shares = (_NUDGE / self.caused, -_NUDGE / self.caused) if self.caused else ()
        return [(0.5 / share, self._slopes_at(share, in_rates)) for share in shares]

    def _slopes_at(self, share: float, in_rates: bool) -> Inputs:
        problem = self._problem

        def adjoint_cost(time: Tensor, mass: Tensor) -> Tensor:
            step = self._tangents[round(time.item() / problem.dt)]
            return step.cost + step.transposed(mass - step.mass) + share * step.externality

        adjoint = copy.copy(problem)
        adjoint.terms = replace(problem.terms, functions=[adjoint_cost])
        nudged = optimal_policy(adjoint, Progress(_TOLERANCE, _ITERATIONS, False))
        if not nudged.error < 1e-4 * _NUDGE:
            raise ConvergenceError(
                f"The gradient under a function of p stopped at an error of {nudged.error:.3g}. "
                "Weaken the function, or use a ConvexCost.",
                error=nudged.error,
            )
        return envelope_slopes(adjoint, nudged, in_rates)


class _Tangent:
    """The user's functions at one step, to first order around the marginal there."""

    def __init__(self, problem: Problem, step: int, mass: Tensor) -> None:
        time, cost_at = step * problem.dt, problem.terms.function_cost
        self.mass, self._input = mass, mass.clone().requires_grad_()
        with torch.enable_grad():
            self._output = cost_at(time, self._input)
        self.cost = self._output.detach()
        self.externality = self.transposed(mass)
        if self._gradient(mass) is None and not self.cost.equal(cost_at(time, mass / 2 + 0.1)):
            raise RuntimeError(
                "A cost function depends on p in a way that autograd cannot follow, so objective() "
                "has no gradient. Write it in torch operations, without detach()."
            )

    def transposed(self, change: Tensor) -> Tensor:
        """(∂f/∂p)ᵀ · change."""
        product = self._gradient(change)
        return torch.zeros_like(change) if product is None else product.nan_to_num(0, 0, 0)

    def _gradient(self, change: Tensor) -> Tensor | None:
        if not self._output.requires_grad:
            return None
        return torch.autograd.grad(
            self._output, self._input, change, retain_graph=True, allow_unused=True
        )[0]
