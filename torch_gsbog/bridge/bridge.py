"""`Bridge`: a routing policy, and everything that follows from it."""

import os
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torch_gsbog.bridge.certificate import dual_bound, slot_tolls
from torch_gsbog.bridge.kernels import end_to_end, slot_probabilities, step_matrix
from torch_gsbog.bridge.report import Report, build_report
from torch_gsbog.bridge.summary import Summary, push_source, summarise
from torch_gsbog.memory import require_memory
from torch_gsbog.metrics import sampled_metrics
from torch_gsbog.ops.policy import WindowedPolicy, each_step
from torch_gsbog.ops.random import resolve_seed
from torch_gsbog.ops.rollout import draw_nodes, rollout
from torch_gsbog.problem import Problem
from torch_gsbog.problem.checks import as_count

# Ties the objective of an optimal policy to the tensors from which its problem was made.
Differentiate = Callable[[Tensor, Problem, WindowedPolicy], Tensor]


class Bridge:
    """A time-dependent routing policy for a `Problem`, as `GSBoG.fit` and `solve` return it.

    Masses are float64 fractions of the source's total. They come from pushing the source through
    the policy, so they carry no sampling noise.
    """

    def __init__(
        self,
        problem: Problem,
        policy: WindowedPolicy,
        optimal: bool = False,
        differentiate: Differentiate | None = None,
    ) -> None:
        self.problem = problem
        self._policy = policy
        self._optimal = optimal
        self._differentiate = differentiate

    def sample(self, particles: int, seed: int | None = None) -> Tensor:
        """Independent paths, [particles, steps + 1].

        One seed gives the same paths at any thread count. Without one, `torch.manual_seed` governs.
        """
        return self._rollout(particles, seed, with_slots=False)[0]

    def sample_with_edges(self, particles: int, seed: int | None = None) -> tuple[Tensor, Tensor]:
        """The paths of `sample`, and the edge taken at each step, or −1 for staying put."""
        paths, slots = self._rollout(particles, seed, with_slots=True)
        moves = self.problem.walk.move[slots]
        return paths, moves.masked_fill_(moves >= self.problem.num_edges, -1)

    def kernel(self, step: int) -> Tensor:
        """Sparse [N, N]; row x is the law of the next node for a particle at x before this step."""
        return step_matrix(self.problem.walk, self._probabilities(step))

    def rates(self, step: int) -> Tensor:
        """The controlled rate π / Δt of each edge at this step, in the order of `edge_index`."""
        return self._on_edges(self._probabilities(step)) / self.problem.dt

    def marginals(self) -> Tensor:
        """The mass at each node at each instant, [steps + 1, N]."""
        self._require_table("marginals", self.problem.num_nodes, "Use sample() or report().")
        marginals = self.problem.source.detach().repeat(self.problem.steps + 1, 1)
        for k, step in enumerate(push_source(self.problem, self._policy)):
            marginals[k + 1] = step.after
        return marginals

    def edge_flow(self, per_step: bool = False) -> Tensor:
        """The expected mass over each edge, [E], or [steps, E] with `per_step`."""
        if not per_step:
            return self._summary.flow_sum.clone()
        self._require_table("flows", self.problem.num_edges, "Leave out per_step.")
        flows = self.problem.source.new_empty(self.problem.steps, self.problem.num_edges)
        for k, step in enumerate(push_source(self.problem, self._policy)):
            flows[k] = self._on_edges(step.flow)
        return flows

    def tolls(self) -> Tensor:
        """The multipliers of `Capacity`, [steps, E]: zero wherever an edge has room to spare.

        A toll is the cost per hop that would keep the flow within the capacity by itself. It is
        also how fast the objective would fall with the share of the mass that the edge may carry.
        """
        self._require_table("tolls", self.problem.walk.num_slots, "Use fewer steps.")
        tolls = slot_tolls(self.problem, self._policy.walk)
        if tolls is None:
            return self.problem.source.new_zeros(self.problem.steps, self.problem.num_edges)
        return self.problem.walk.by_move(tolls)[:, : self.problem.num_edges]

    def objective(self) -> Tensor:
        """KL divergence from the reference plus the expected costs, as a scalar.

        That of an exact bridge is differentiable in the rates, the costs and both marginals.
        """
        objective = self.problem.source.new_tensor(self._summary.objective)
        if self._differentiate is None or not torch.is_grad_enabled():
            return objective
        return self._differentiate(objective, self.problem, self._policy)

    def coupling(self) -> Tensor:
        """Who goes where: sparse [N, N], with the mass that starts at x and ends at y at (x, y)."""
        return end_to_end(self._policy, self.problem.source.detach())

    def report(self, particles: int = 5000, seed: int | None = 0) -> Report:
        """The noise-free figures, and beside them the paper's, on this many sampled particles."""
        paths, edges = self.sample_with_edges(as_count("particles", particles), seed)
        sampled = sampled_metrics(self.problem, paths, edges)
        return build_report(self.problem, self._summary, self._dual_bound, sampled)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the bridge and its problem to one file, which `torch_gsbog.load` reads."""
        from torch_gsbog.bridge.storage import save  # which itself needs this class

        save(self, path)

    def __repr__(self) -> str:
        return f"Bridge({self.problem!r})"

    @cached_property
    def _summary(self) -> Summary:
        return summarise(self.problem, self._policy)

    @cached_property
    def _dual_bound(self) -> float:
        return dual_bound(self.problem, self._policy, self._optimal)

    def _require_table(self, name: str, width: int, remedy: str) -> None:
        steps = self.problem.steps
        require_memory(f"A table of {name} of {steps} × {width}", 8 * steps * width, remedy)

    def _rollout(self, particles: int, seed: int | None, with_slots: bool) -> tuple[Tensor, Tensor]:
        seed = resolve_seed(seed)
        count = as_count("particles", particles, least=0)
        size = (32 if with_slots else 8) * count * (self.problem.steps + 1)
        require_memory(f"Sampling {count} paths", size, "Sample fewer at a time.")
        start = draw_nodes(self.problem.source.detach(), count, seed)
        return rollout(self._policy, start, seed, with_slots)

    def _probabilities(self, step: int) -> Tensor:
        step = as_count("step", step, least=0)
        if step >= self.problem.steps:
            raise ValueError(f"step is {step}. Pass a step from 0 to {self.problem.steps - 1}.")
        return slot_probabilities(*next(each_step(self._policy, step)))

    def _on_edges(self, by_slot: Tensor) -> Tensor:
        return self.problem.walk.by_move(by_slot)[: self.problem.num_edges]
