"""`Bridge`: a routing policy, and everything that follows from it."""

import os
from collections.abc import Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor

from torch_gsbog.bridge import storage
from torch_gsbog.bridge.batch import graph_objectives
from torch_gsbog.bridge.certificate import dual_bound, suggested_multipliers, swept_bound
from torch_gsbog.bridge.coarseness import coarse_steps_hint
from torch_gsbog.bridge.continuous.sampling import Jumps
from torch_gsbog.bridge.kernels import end_to_end, slot_probabilities, sparse_square, step_matrix
from torch_gsbog.bridge.likelihood import log_prob
from torch_gsbog.bridge.pathways import Pathway, dominant_pathways
from torch_gsbog.bridge.potentials import backward_potential, forward_potential
from torch_gsbog.bridge.push import (
    CommodityPolicies,
    commodity_policies,
    first_arrivals,
    push_source,
    usage_tables,
)
from torch_gsbog.bridge.report import Report, build_report
from torch_gsbog.bridge.results import REMEDY, Differentiate, Result, without_gradient
from torch_gsbog.bridge.sampling import sample, sample_with_edges
from torch_gsbog.bridge.summary import Summariser, Summary
from torch_gsbog.checks import as_count
from torch_gsbog.costs import Cost, UsageCost
from torch_gsbog.duality.ends import Ends
from torch_gsbog.duality.multipliers import Charges
from torch_gsbog.memory import require_memory
from torch_gsbog.metrics import sampled_metrics
from torch_gsbog.ops.checkpoints import CheckpointedPolicy
from torch_gsbog.ops.native import threads_to_kernels
from torch_gsbog.ops.policy import WindowedPolicy, each_step
from torch_gsbog.problem import Problem
from torch_gsbog.problem.leaves import refuse_gradient
from torch_gsbog.problem.masses import Masses, all_commodities, as_masses


class Bridge:
    """A time-dependent routing policy for a `Problem`, as `GSBoG.fit` and `solve` return it.

    Masses are float64 fractions of the source's total. They come from pushing the source through
    the policy, so they carry no sampling noise. With commodities they are those of all together,
    and `bridge[k]` is one of them.

    Example:
        >>> from torch_geometric.data import Data
        >>> from torch_gsbog import solve
        >>> data = Data(edge_index=torch.tensor([[0, 1], [1, 2]]), num_nodes=3)
        >>> solve(Problem(data, {0: 1}, {2: 1}, steps=2)).sample(1).tolist()
        [[0, 1, 2]]
    """

    def __init__(
        self,
        problem: Problem,
        policy: WindowedPolicy,
        optimal: bool = False,
        differentiate: Differentiate | None = None,
        multipliers: Sequence[Charges | None] | None = None,
    ) -> None:
        self.problem = problem
        self._policy = policy
        self._optimal = optimal
        self._differentiate = differentiate
        # One for each convex cost. None stands for those that the policy itself suggests.
        self._given_multipliers = multipliers

    def __getitem__(self, commodity: int) -> "Bridge":
        """One commodity, with its own policy and fixed costs, in shares of the grand total."""
        policies = commodity_policies(self._policy)
        if not isinstance(self._policy, CommodityPolicies):
            raise TypeError("This bridge has no commodities. Give source and target shape [K, N].")
        try:
            commodity = range(len(policies))[as_count("commodity", commodity, -len(policies))]
        except (IndexError, ValueError):
            raise IndexError(
                f"commodity is {commodity!r}. Pass 0 to {len(policies) - 1}."
            ) from None

        def differentiate(result: Result) -> Tensor:
            return self._tied(result._replace(commodity=commodity))

        return type(self)(self.problem.alone(commodity), policies[commodity], False, differentiate)

    def __iter__(self) -> Iterator["Bridge"]:
        return (self[k] for k in range(len(self.problem.commodities)))

    def sample(self, particles: int, seed: int | None = None) -> Tensor:
        """Independent paths, [particles, steps + 1]. On an edge that takes time they show −1.

        One seed gives the same paths at any thread count. Without one, `torch.manual_seed` governs.
        """
        return sample(self.problem, self._travelled, particles, seed, with_slots=False).paths

    def sample_with_edges(self, particles: int, seed: int | None = None) -> tuple[Tensor, Tensor]:
        """The paths of `sample`, and the edge entered at each step, or −1 if none is."""
        return sample_with_edges(self.problem, self._travelled, particles, seed)

    def sample_with_commodities(
        self, particles: int, seed: int | None = None
    ) -> tuple[Tensor, Tensor]:
        """The paths of `sample`, and the commodity of each."""
        paths, _, commodity = sample(self.problem, self._travelled, particles, seed, False)
        return paths, commodity

    def simulate(self, particles: int, seed: int | None = None) -> Jumps:
        """Every jump of independent paths in continuous time, with no grid.

        Particle i's nodes are `node[ptr[i]:ptr[i + 1]]`, and it enters them at those entries of
        `time`, which start with 0. If the jumps would not fit in memory, it says so first.

        Example:
            >>> from torch_gsbog import solve
            >>> problem = Problem([[-2.0, 2.0], [0.0, 0.0]], {0: 1}, {1: 1}, continuous=True)
            >>> solve(problem).simulate(2).node.tolist()
            [0, 1, 0, 1]
        """
        raise ValueError(
            "This problem moves in whole steps, so it has no jump times. "
            "Use sample(), or make the Problem with continuous=True."
        )

    def log_prob(self, paths: Tensor) -> Tensor:
        """The log chance that `sample` draws each of `paths`, with its start: [particles]."""
        return self._tied(Result("log_prob", log_prob(self.problem, self._policy, paths)))

    @without_gradient
    def log_potential(self, step: int, backward: bool = False) -> Tensor:
        """The paper's Y, or with `backward` its Ŷ, at a time from 0 to `steps`: [N].

        Y + Ŷ is the log of the marginal. Y includes the cost of the node at that time.
        """
        step = self._checked_step(step, self.problem.steps)
        if backward:
            return backward_potential(self.problem, self._policy, step, self._optimal)
        return forward_potential(self._policy, step)

    @without_gradient
    def kernel(self, step: int) -> Tensor:
        """Sparse [N, N]; row x is the law of the next node for a particle at x before this step."""
        return step_matrix(self.problem.walk, self._probabilities(step))

    @without_gradient
    def rates(self, step: int) -> Tensor:
        """The controlled rate π / Δt of each edge at this step, in the order of `edge_index`."""
        return self._on_edges(self._probabilities(step)) / self.problem.dt

    def marginals(self) -> Tensor:
        """The mass at each node at each instant, [steps + 1, N]. The rest is `in_transit`."""
        self._require_table("marginals", self.problem.num_nodes, "Use sample() or report().")
        marginals = all_commodities(self.problem.source).repeat(self.problem.steps + 1, 1)
        for k, step in enumerate(push_source(self.problem, self._policy)):
            marginals[k + 1] = step.after
        return self._tied(Result("marginals", marginals))

    def in_transit(self) -> Tensor:
        """The mass on its way along each edge at each instant, [steps + 1, E].

        It is zero unless the problem has `durations`.
        """
        sent = torch.nn.functional.pad(self.edge_flow(per_step=True).cumsum(0), (0, 0, 1, 0))
        level = torch.arange(len(sent), device=sent.device)[:, None]
        taken = self._on_edges(self.problem.walk.durations())
        return sent - sent.gather(0, (level - taken + 1).clamp(min=0))

    def edge_flow(self, per_step: bool = False) -> Tensor:
        """The expected mass that enters each edge, [E], or [steps, E] with `per_step`."""
        if not per_step:
            return self._tied(Result("edge_flow", self._summary.flow_sum.clone()))
        self._require_table("flows", self.problem.num_edges, "Leave out per_step.")
        flows = self.problem.source.new_empty(self.problem.steps, self.problem.num_edges)
        for k, step in enumerate(push_source(self.problem, self._policy)):
            flows[k] = self._on_edges(step.flow)
        return self._tied(Result("edge_flow", flows))

    @without_gradient
    def tolls(self) -> Tensor:
        """The multipliers of `Capacity`, [steps, E]: zero wherever an edge has room to spare.

        A toll is the cost per hop that would keep the flow within the capacity by itself. It is
        also how fast the objective would fall with the share of the mass that the edge may carry.
        """
        self._require_table("tolls", self.problem.walk.num_slots, "Use fewer steps.")
        tolls = self.problem.source.new_zeros(self.problem.steps, self.problem.num_edges)
        for at, term in enumerate(self.problem.terms.convex):
            if term.is_limit and term.on != "node":
                tolls += self._multipliers[at].table(term)
        return tolls

    @without_gradient
    def multipliers(self, cost: Cost | str) -> Tensor:
        """What a particle pays for one convex cost, given as itself or by its name in the report.

        The shape is [steps + 1, N] for a cost on nodes, [steps, E] on edges, and [E] on totals. A
        limit's multiplier is also how fast the objective would fall with the share that it allows.
        """
        problem, terms = self.problem, self.problem.terms
        convex = [own for own in problem.costs if isinstance(own, UsageCost)]
        pairs = enumerate(zip(convex, terms.names, strict=True))
        at = next((at for at, (own, name) in pairs if cost is own or cost == name), None)
        if at is None:
            raise ValueError(
                f"cost is {cost!r:.80}, which is none of this problem's convex costs. "
                f"Pass one from problem.costs, or one of the names {terms.names}."
            )
        term = terms.convex[at]
        self._require_table("multipliers", term.width, "Use fewer steps.")
        if term.is_limit:
            table = self._multipliers[at].table(term)
        else:
            usage = usage_tables(problem, self._policy)[at]
            table = term.price(usage.flatten(), term.index_at_all_times()).detach().view_as(usage)
        if term.on == "node":
            before, after = term.times.start, problem.steps + 1 - term.times.stop
            return torch.nn.functional.pad(table, (0, 0, before, after))
        return table[0] if term.on == "edge_total" else table

    def objective(self) -> Tensor:
        """KL divergence from the reference plus the expected costs.

        It is a scalar, or under `per_graph` one for each graph.
        """
        if self.problem.batch is None:
            value = self.problem.source.new_tensor(self._summary.objective)
        else:
            value = graph_objectives(self.problem, self._policy, self._optimal)
        return self._tied(Result("objective", value))

    def coupling(self) -> Tensor:
        """Who goes where: sparse [N, N], with the mass that starts at x and ends at y at (x, y)."""
        index, values = zip(*self._end_to_end(), strict=True)
        size = self.problem.num_nodes
        coupling = sparse_square(torch.cat(index, dim=1), torch.cat(values), size)
        tied = self._tied(Result("coupling", coupling.values(), coupling.indices()))
        return sparse_square(coupling.indices(), tied, size) if tied.requires_grad else coupling

    @without_gradient
    def first_arrival(self, nodes: Masses | None = None) -> Tensor:
        """The share of the mass that has been in the target by each instant, [steps + 1].

        That is the distribution function of the first arrival. `nodes` names other nodes to
        arrive at, in any form that a source may have.
        """
        problem = self.problem
        arrived = problem.source.new_zeros(problem.steps + 1)
        given = None if nodes is None else as_masses("nodes", nodes, problem.data)
        for (source, target), own in zip(
            problem.commodities, commodity_policies(self._policy), strict=True
        ):
            if (goal := target if given is None else given) is None:
                raise ValueError("The problem has no target. Pass nodes, as {node: 1}.")
            arrived += first_arrivals(problem, source, own, goal > 0)
        return arrived

    @torch.no_grad()
    def pathways(self, count: int = 5) -> list[Pathway]:
        """The routes that carry most of the net flow, widest first, each with `nodes` and `share`.

        A route runs from the last node on it that loses mass to the first that gains some.

        Example:
            >>> from torch_gsbog import solve
            >>> rates = [[-4, 3, 1, 0], [0, -4, 0, 4], [0, 0, -4, 4], [0, 0, 0, 0]]
            >>> bridge = solve(Problem(rates, {0: 1}, {3: 1}, continuous=True))
            >>> [(nodes, round(share, 2)) for nodes, share in bridge.pathways()]
            [([0, 1, 3], 0.75), ([0, 2, 3], 0.25)]
        """
        problem, summary = self.problem, self._summary
        surplus = all_commodities(problem.source - summary.arrived)
        return dominant_pathways(
            problem.data.edge_index, summary.flow_sum, surplus, as_count("count", count)
        )

    def report(self, particles: int = 5000, seed: int | None = 0) -> Report:
        """The noise-free figures, and beside them the paper's, on this many sampled particles."""
        count = as_count("particles", particles)
        with threads_to_kernels(self.problem.num_edges):
            sampled = sampled_metrics(self.problem, *self._sample_for_report(count, seed))
            return build_report(self.problem, self._summary, self._dual_bound, sampled, self._hint)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the bridge and its problem to one file, which `torch_gsbog.load` reads.

        Files hold no code, so a cost that is a function is saved as what it charges along this
        bridge. The policy, the objective and the multipliers stay the same.
        """
        storage.save(self, path)

    def __repr__(self) -> str:
        return f"Bridge({self.problem!r})"

    def _sample_for_report(self, count: int, seed: int | None) -> tuple[Tensor, Tensor | None]:
        if self.problem.continuous:
            return self.sample(count, seed), None
        if isinstance(self._policy, CheckpointedPolicy) and "_summary" not in vars(self):
            summariser = Summariser(self.problem, self._travelled)
            if summariser.is_steady:
                found = sample_with_edges(self.problem, summariser, count, seed)
                vars(self)["_summary"] = summariser.summary()
                return found
        return self.sample_with_edges(count, seed)

    @cached_property
    def _ends(self) -> list[Ends]:
        return Ends.each(self.problem)

    @property
    def _travelled(self) -> WindowedPolicy:
        """The policy, as far as mass from the source needs it."""
        if isinstance(self._policy, CheckpointedPolicy):
            return self._policy._replace(span=self._ends[0].span)
        return self._policy

    @cached_property
    def _summary(self) -> Summary:
        with threads_to_kernels(self.problem.num_edges):
            return Summariser(self.problem, self._travelled).summary()

    @cached_property
    def _multipliers(self) -> list[Charges]:
        return suggested_multipliers(self.problem, self._policy, self._given_multipliers)

    @cached_property
    def _dual_bound(self) -> float:
        just_solved = self._optimal and self._differentiate and self.problem.batch is None
        if just_solved and self._policy.walk is self.problem.walk:
            return swept_bound(self._ends, self._policy)
        return dual_bound(self.problem, self._ends, self._policy, self._multipliers, self._optimal)

    @cached_property
    def _hint(self) -> str | None:
        return coarse_steps_hint(self.problem, self._policy, self._summary.kl)

    def _tied(self, result: Result) -> Tensor:
        """A result whose gradient is right, or raises."""
        values, problem = result.values, self.problem
        if not torch.is_grad_enabled():
            return values
        whole = result.kind != "log_prob" and (
            result.kind != "objective" or result.commodity is None
        )
        if self._differentiate is not None and whole:
            values = self._differentiate(result)
        else:
            whose = "This" if self._differentiate else "A learned or loaded bridge's"
            message = f"{whose} {result.kind}() has no gradient. {REMEDY}"
            values = refuse_gradient(values, problem.tracked(), message)
        for name, tensor in problem.untracked.items():
            message = f"There is no gradient in {name}. Detach it, and learn the rates instead."
            values = refuse_gradient(values, [tensor], message)
        return values

    def _require_table(self, name: str, width: int, remedy: str) -> None:
        steps = self.problem.steps
        require_memory(f"A table of {name} of {steps} × {width}", 8 * steps * width, remedy)

    def _checked_step(self, step: int, last: int) -> int:
        if (step := as_count("step", step, least=0)) > last:
            raise ValueError(f"step is {step}. Pass a step from 0 to {last}.")
        return step

    def _end_to_end(self) -> list[tuple[Tensor, Tensor]]:
        pairs = zip(self.problem.commodities, commodity_policies(self._policy), strict=True)
        return [end_to_end(own, source.detach()) for (source, _), own in pairs]

    def _probabilities(self, step: int) -> Tensor:
        step = self._checked_step(step, self.problem.steps - 1)
        return slot_probabilities(*next(each_step(self._policy, step)))

    def _on_edges(self, by_slot: Tensor) -> Tensor:
        return self.problem.walk.by_move(by_slot)[: self.problem.num_edges]
