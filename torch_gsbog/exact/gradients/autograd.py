"""The results of an exact bridge as nodes of autograd's graph."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torch_gsbog.bridge.push import push_source, usage_tables
from torch_gsbog.bridge.results import Result
from torch_gsbog.exact.gradients.adjoint import adjoint_slopes
from torch_gsbog.exact.gradients.differences import nudged_slopes
from torch_gsbog.exact.gradients.envelope import Inputs, envelope_slopes
from torch_gsbog.exact.gradients.externality import Externality
from torch_gsbog.exact.methods import Solution
from torch_gsbog.ops.native import threads_to_kernels
from torch_gsbog.problem import Problem
from torch_gsbog.problem.leaves import Leaves, refuse_gradient

_SECOND_DERIVATIVES = (
    "A bridge has no second derivatives. The gradient of objective() in an EdgeCost is "
    "edge_flow(), which is differentiable itself."
)

Slopes = Callable[[Tensor, tuple[bool, ...]], list[Tensor | None]]


class Gradients:
    """Ties results to the tensors from which the problem was made. No iteration is unrolled."""

    def __init__(self, problem: Problem, solution: Solution, tol: float) -> None:
        self._problem, self._solution, self._tol = problem, solution, tol
        self._closures = Leaves([])
        if problem.terms.functions:
            source = problem.commodities[0][0].detach()
            self._closures = Leaves([problem.terms.function_cost(0.0, source)])

    def __call__(self, result: Result) -> Tensor:
        problem, terms = self._problem, self._problem.terms
        functions = None
        if terms.functions:
            marginals = enumerate(self._marginals)
            functions = torch.stack([terms.function_cost(k * problem.dt, p) for k, p in marginals])
        if not problem.tracked() and (functions is None or not functions.requires_grad):
            return result.values
        costs = terms.node, terms.edge, terms.terminal
        ends = problem.source, problem.target
        rates = problem.move_probabilities() if problem.rate.requires_grad else None
        inputs = Inputs(rates, *costs, *ends, functions)
        if result.kind == "objective":
            tied = _Tie.apply(result.values, self._objective_slopes, *inputs)
            return tied + self._own_tensors(result.values)
        own = [
            term.tracked(self._usages[at].flatten(), term.index_at_all_times())
            if term.is_tracked
            else None
            for at, term in enumerate(terms.convex)
        ]
        return _Tie.apply(result.values, partial(self._result_slopes, result), *inputs, *own)

    @cached_property
    @torch.no_grad()
    def _marginals(self) -> list[Tensor]:
        return [step.held for step in push_source(self._problem, self._solution.policy)]

    @cached_property
    @torch.no_grad()
    def _usages(self) -> list[Tensor]:
        return usage_tables(self._problem, self._solution.policy)

    def _own_tensors(self, objective: Tensor) -> Tensor:
        """Zero, with the objective's gradient in the tensors that convex costs hold."""
        problem, total = self._problem, torch.zeros_like(objective)
        for at, term in enumerate(problem.terms.convex):
            if term.is_tracked:
                if problem.terms.functions:
                    message = f"Beside a function f(t, p) there is no gradient in {term.name}."
                    total = refuse_gradient(total, [term.probe()], message)
                    continue
                multiplier = self._solution.point.multipliers[at].table(term).flatten()
                values = term.lagrangian(
                    multiplier, self._usages[at].flatten(), term.index_at_all_times()
                )
                summed = problem.by_graph(values.view(-1, term.width).sum(0), term.on)
                total = total + _Tie.apply(torch.zeros_like(total), self._passed_on, summed)
        return total

    def _require_unchanged(self) -> None:
        for leaves in (self._problem.leaves, self._closures):
            leaves.require_unchanged("the problem was solved", "Call backward() before the step.")

    def _passed_on(self, outer: Tensor, needed: tuple[bool, ...]) -> list[Tensor | None]:
        self._require_unchanged()
        return [outer]

    def _objective_slopes(self, outer: Tensor, needed: tuple[bool, ...]) -> list[Tensor | None]:
        self._require_unchanged()
        problem = self._problem
        parts: list[tuple[float, Any]] = [
            (1.0, envelope_slopes(problem, self._solution, needed[0]))
        ]
        if problem.terms.functions:
            parts += Externality(problem, self._marginals).slopes(needed[0])
        factors = [outer] * len(needed)
        if problem.batch is not None:
            node = outer[problem.batch]
            edge = node.index_select(0, problem.data.edge_index[0])
            factors = [torch.cat([edge, node]), node, edge, node, node, node, node]
        return [
            factors[at] * sum(weight * slopes[at] for weight, slopes in parts) if wanted else None
            for at, wanted in enumerate(needed)
        ]

    def _result_slopes(
        self, result: Result, outer: Tensor, needed: tuple[bool, ...]
    ) -> list[Tensor | None]:
        self._require_unchanged()
        problem = self._problem
        if problem.terms.functions and Externality(problem, self._marginals).caused:
            raise RuntimeError(
                f"{result.kind}() has no gradient under a function f(t, p) that depends on p. "
                "State that cost as a ConvexCost."
            )
        if problem.continuous:
            return nudged_slopes(problem, self._solution, result, outer, needed)
        return adjoint_slopes(problem, self._solution, result, outer, needed, self._tol)


class _Tie(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, slopes: Slopes, *inputs: Tensor | None) -> Tensor:
        ctx.slopes, ctx.inputs = slopes, [tensor for tensor in inputs if tensor is not None]
        return values.clone()

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        with torch.no_grad(), threads_to_kernels(max(x.numel() for x in ctx.inputs)):
            slopes = ctx.slopes(outer.detach(), ctx.needs_input_grad[2:])
        return (
            None,
            None,
            *(
                None if x is None else refuse_gradient(x, [outer, *ctx.inputs], _SECOND_DERIVATIVES)
                for x in slopes
            ),
        )
