"""The objective of an exact bridge as a node of autograd's graph."""

import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torch_gsbog.bridge.summary import push_source
from torch_gsbog.errors import ConvergenceError
from torch_gsbog.exact.envelope import Inputs, envelope_slopes
from torch_gsbog.exact.methods import optimal_policy
from torch_gsbog.exact.progress import Progress
from torch_gsbog.ops.policy import WindowedPolicy
from torch_gsbog.problem import Problem

# A central difference over this many nats a particle, between solves this exact.
_NUDGE, _TOLERANCE, _ITERATIONS = 1e-3, 1e-10, 1000


def with_gradients(objective: Tensor, problem: Problem, policy: WindowedPolicy) -> Tensor:
    """`objective`, tied to the tensors from which the problem was made."""
    terms, functions = problem.terms, None
    if terms.functions:
        marginals = enumerate(_marginals(problem, policy))
        functions = torch.stack([terms.function_cost(k * problem.dt, p) for k, p in marginals])
    costs = terms.node, terms.edge, terms.terminal
    inputs = Inputs(problem.move_probabilities(), *costs, problem.source, problem.target, functions)
    return _Objective.apply(objective, problem, policy, *inputs)


class _Objective(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, objective: Tensor, problem: Problem, policy: WindowedPolicy, *inputs: Tensor
    ) -> Tensor:
        ctx.problem, ctx.policy = problem, policy
        return objective.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        terms: list[tuple[float, Any]] = [(1.0, envelope_slopes(ctx.problem, ctx.policy))]
        if ctx.problem.terms.functions:
            terms += _externality_slopes(ctx.problem, ctx.policy)
        gradients = [
            outer * sum(weight * slopes[index] for weight, slopes in terms) if needed else None
            for index, needed in enumerate(ctx.needs_input_grad[3:])
        ]
        return None, None, None, *gradients


@torch.no_grad()
def _marginals(problem: Problem, policy: WindowedPolicy) -> list[Tensor]:
    return [step.before for step in push_source(problem, policy)]


def _externality_slopes(problem: Problem, policy: WindowedPolicy) -> list[tuple[float, Inputs]]:
    """What the envelope misses under a function of the density, as a weighted sum of slopes.

    Particles ignore the cost e = (∂f/∂p)ᵀ p that they cause others, so the equilibrium is no
    minimum. The adjoint of its equations is the equilibrium under f's transposed Jacobian, and
    the missing part is how the slopes of that change as e is charged.
    """
    tangents = [_Tangent(problem, k, p) for k, p in enumerate(_marginals(problem, policy))]
    caused = problem.dt * sum((step.externality.abs() @ step.mass).item() for step in tangents)
    if caused == 0:
        return []

    def slopes_at(share: float) -> Inputs:
        def adjoint_cost(time: Tensor, mass: Tensor) -> Tensor:
            step = tangents[round(time.item() / problem.dt)]
            return step.cost + step.transposed(mass - step.mass) + share * step.externality

        adjoint = copy.copy(problem)
        adjoint.terms = replace(problem.terms, functions=[adjoint_cost])
        nudged, (_, error) = optimal_policy(adjoint, Progress(_TOLERANCE, _ITERATIONS, False))
        if not error < 1e-4 * _NUDGE:
            raise ConvergenceError(
                f"The gradient under a function of p stopped at an error of {error:.3g}. "
                "Weaken the function, or use Congestion.",
                error=error,
            )
        return envelope_slopes(adjoint, nudged)

    return [(0.5 / share, slopes_at(share)) for share in (_NUDGE / caused, -_NUDGE / caused)]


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
