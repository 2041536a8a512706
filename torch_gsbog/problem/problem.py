"""`Problem`: what to move, from where to where, and at what cost."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.checks import as_count, as_number, as_values, refuse
from torch_gsbog.costs import Cost, CostFunction
from torch_gsbog.costs.base import Setting
from torch_gsbog.costs.linear import LinearCost
from torch_gsbog.memory import require_memory
from torch_gsbog.ops.native import threads_to_kernels
from torch_gsbog.ops.segments import segment_sum
from torch_gsbog.ops.walk import Walk
from torch_gsbog.problem import rates as reference
from torch_gsbog.problem.auto_steps import (
    Discretise,
    choose_step_length,
    choose_steps,
    say_rounding,
)
from torch_gsbog.problem.batch import naming_the_graph, separate_graphs
from torch_gsbog.problem.cost_terms import as_costs, sum_costs, tabulated_steps
from torch_gsbog.problem.durations import Trips, as_durations, close_across_snapshots, in_steps
from torch_gsbog.problem.feasibility.joint import JointFeasibility
from torch_gsbog.problem.graph import checked_graph
from torch_gsbog.problem.leaves import Leaves
from torch_gsbog.problem.masses import (
    Masses,
    all_commodities,
    as_masses,
    mismatch_of_totals,
    totals,
)
from torch_gsbog.problem.matrices import check_as_rates
from torch_gsbog.problem.zones import zone_closures

# What building a problem takes at its peak.
_BYTES_PER_MOVE = 128
_BYTES_PER_STEP = 40
# Rates are probabilities over Δt, and must stay finite.
_SHORTEST_STEP = 1e-300


class Problem:
    """A generalized Schrödinger bridge problem on a directed graph.

    Find the policy that carries `source` to `target` in `steps` steps and minimises the KL
    divergence of its paths from the reference process, plus the costs.

    Example:
        >>> data = Data(edge_index=torch.tensor([[0, 1], [1, 2]]), num_nodes=3)
        >>> Problem(data, {0: 1}, {2: 1}, steps=4)
        Problem(nodes=3, edges=2, steps=4, horizon=1, costs=[])

    Args:
        data: The graph.
        source: Where mass starts: a tensor over the nodes, a `{node: mass}` dict, or the name of
            an attribute of `data`. Any unit will do; results are in fractions of the total.
            Shape [K, N], or a list of dicts, states K commodities that share the costs.
        target: Where it must end, in the same forms and unit. `None` leaves the end to a
            `TerminalCost`, or to a `Snapshot` at the last step.
        steps: The number of steps. A particle makes at most one hop in each. "auto" takes
            about half as many again as the routes, rates and capacities need. With
            `durations`, it takes enough that rounding them moves no trip's time by 5%.
        horizon: The time that all steps take together.
        costs: Instances of the classes in `torch_gsbog.costs`, and functions `f(t, p) -> [N]`.
        rates: The reference rates: a tensor over the edges, or a lazy walk that hops at every
            other step and picks its edge evenly ("uniform"), by "capacity", or by the inverse of
            "cost" or "time". By default `data.rate`, else `data.edge_weight`, else "uniform".
            Shape [steps, E] gives rates that change in time.
        durations: How long each edge takes, in the unit of `horizon`: [E], or an attribute's name.
            An edge then takes max(1, round(duration / Δt)) steps, and the horizon is a deadline.
        per_graph: For a PyG `Batch`: solve each graph as if it were alone, with its own objective,
            and results in fractions of its own total.
        continuous: Solve the continuous-time chain itself, however fast its rates. `steps` then
            only says when results are reported, and when costs and rates may change.

    Raises:
        ValueError: For bad input.
        InfeasibleError: If no policy can carry the source to the target.
    """

    def __init__(
        self,
        data: Data,
        source: Masses,
        target: Masses | None = None,
        steps: int | str = 100,
        horizon: float = 1.0,
        costs: Sequence[Cost | CostFunction] = (),
        rates: Tensor | str | None = None,
        *,
        durations: Tensor | str | None = None,
        per_graph: bool = False,
        continuous: bool = False,
    ) -> None:
        if not isinstance(continuous, bool):
            raise ValueError(f"continuous is {continuous!r}. Pass True or False.")
        if continuous and per_graph:
            raise ValueError("continuous does not combine with per_graph. Solve each graph alone.")
        if continuous and durations is not None:
            raise ValueError(
                "continuous does not combine with durations: a fixed delay is no Markov chain. "
                "Leave one out, or give each edge the rate 1 / duration."
            )
        self.continuous = continuous
        with threads_to_kernels():
            if rates is None:
                check_as_rates(data, unit_steps=horizon == steps and not continuous)
            self.data = data = checked_graph(data)
            # Each node's graph, if graphs are to be solved each by itself.
            self.batch = separate_graphs(data) if per_graph else None
        require_memory(
            f"A graph of {self.num_nodes:,} nodes and {self.num_edges:,} edges",
            _BYTES_PER_MOVE * (self.num_nodes + self.num_edges),
            "Check data.num_nodes, and number the nodes from 0 without gaps.",
        )
        self.horizon = as_number("horizon", horizon, positive=True)
        self.costs = as_costs(costs)
        with naming_the_graph(data), threads_to_kernels(self.num_edges):
            self.capacity = _checked_capacity(data)
            self.durations = None if durations is None else as_durations(data, durations)
            self._state(source, target, steps, rates)
        # The objective has no gradient in these, and must say so.
        times = {"horizon": horizon, "durations": self.durations}
        self.untracked = {
            k: v for k, v in times.items() if isinstance(v, Tensor) and v.requires_grad
        }
        self.leaves = Leaves(self.tracked())

    @property
    def num_nodes(self) -> int:
        return int(self.data.num_nodes)

    @property
    def num_edges(self) -> int:
        return int(self.data.edge_index.size(1))

    @property
    def dt(self) -> float:
        """The length of a step."""
        return self.horizon / self.steps

    @property
    def commodities(self) -> list[tuple[Tensor, Tensor | None]]:
        """The source and the target of each commodity, [N]. Most problems have one."""
        sources = torch.atleast_2d(self.source)
        targets = [None] * len(sources) if self.target is None else torch.atleast_2d(self.target)
        return list(zip(sources, targets, strict=True))

    @property
    def flow_limit(self) -> Tensor | None:
        """Under `Capacity`, the share of all mass that each edge may carry in a step, [E]."""
        return self.terms.tightest("edge")

    @property
    def edge_units(self) -> Tensor | float:
        """What all mass amounts to in the source's unit; under `per_graph`, on each edge."""
        return self.total if self.batch is None else self.node_units[self.data.edge_index[0]]

    @property
    def node_units(self) -> Tensor:
        """The same at each node, [N]."""
        units = self.source.new_tensor(self.total) if self.batch is None else self._units
        return units.detach().expand(self.num_nodes)

    def alone(self, commodity: int) -> "Problem":
        """One commodity with the costs that are its own, still in shares of the grand total."""
        problem = copy.copy(self)
        problem.source, problem.target = self.commodities[commodity]
        problem.costs = tuple(cost for cost in self.costs if isinstance(cost, LinearCost))
        problem.terms = replace(self.terms, convex=[], functions=[])
        problem.walk = problem.walk_with(self.move_probabilities())
        return problem

    def by_graph(self, values: Tensor, on: str) -> Tensor:
        """The sum of values on the nodes or the edges: one for each graph, under `per_graph`."""
        if self.batch is None:
            return values.sum()
        graph = self.batch if on == "node" else self.batch[self.data.edge_index[0]]
        return segment_sum(values, graph, int(self.batch[-1]) + 1)

    def tracked(self) -> list[Tensor]:
        """The tensors through which gradients would reach the user's own."""
        terms = self.terms
        tensors = [self.rate, self.source, self.target, terms.node, terms.edge, terms.terminal]
        tensors += [term.probe() for term in terms.convex]
        return [tensor for tensor in tensors if tensor is not None and tensor.requires_grad]

    def move_probabilities(self) -> Tensor:
        """The reference law of one step: each edge's probability, then each node's stay.

        With rates that change in time it has a row for each step. In continuous time, an edge has
        its mean number of jumps, and a stay has 1.
        """
        if self.continuous:
            return torch.nn.functional.pad(self.dt * self.rate, (0, self.num_nodes), value=1.0)
        return reference.move_probabilities(self.data, self.rate, self.dt)

    def __repr__(self) -> str:
        costs = ", ".join(getattr(cost, "__name__", type(cost).__name__) for cost in self.costs)
        return (
            f"Problem(nodes={self.num_nodes}, edges={self.num_edges}, steps={self.steps}, "
            f"horizon={self.horizon:g}, costs=[{costs}]{', continuous=True' * self.continuous})"
        )

    def _require(self, feasibility: JointFeasibility) -> None:
        """A subclass that has proved its problem feasible may save the time."""
        feasibility.require()

    def _state(
        self, source: Masses, target: Masses | None, steps: int | str, rates: Tensor | str | None
    ) -> None:
        """Set the ends, the steps and the walk, and refuse what cannot be done."""
        data, mismatch = self.data, self._set_ends(source, target)
        count = None if isinstance(steps, str) else as_count("steps", steps)
        ending = any(isinstance(cost, Cost) and cost.frees_end(count) for cost in self.costs)
        if target is None and not ending:
            raise ValueError(
                "target is None and costs has no TerminalCost, nor a Snapshot at the last step. "
                "Pass one of the three."
            )

        given = reference.given_rates(data, rates, count)

        def discretise(count: int, horizon: float = self.horizon) -> JointFeasibility:
            self.horizon = horizon
            self._discretise(count, given, rates if isinstance(rates, str) else "uniform")
            dt = None if self.durations is None else self.dt
            return JointFeasibility(
                data, self.walk, self.commodities, self.terms, mismatch, dt, self.continuous
            )

        if count is not None:
            self._require(discretise(count))
        elif steps != "auto":
            raise ValueError(f"steps is {steps!r}. Pass a whole number of 1 or more, or 'auto'.")
        else:
            self._choose_steps(discretise, given)

    def _set_ends(self, source: Masses, target: Masses | None) -> float:
        """Returns the relative difference of their totals."""
        supply = as_masses("source", source, self.data, commodities=True)
        if self.batch is not None and supply.dim() == 2:
            raise ValueError("Commodities do not combine with per_graph. Solve each graph alone.")
        self.total: float = supply.sum().item()
        sent = totals("source", supply, self.batch)
        self._units = sent.sum() if self.batch is None else sent[self.batch]
        self.source = supply / self._units
        self.target: Tensor | None = None
        if target is None:
            return 0.0
        demand = as_masses("target", target, self.data, commodities=True)
        if demand.shape != supply.shape:
            raise ValueError(
                f"source has shape {list(supply.shape)} but target {list(demand.shape)}. "
                "Give each commodity a row in both."
            )
        wanted = totals("target", demand, self.batch)
        mismatch = mismatch_of_totals(sent, wanted, "commodity" if self.batch is None else "graph")
        if supply.dim() == 2:
            self.target = demand / wanted[:, None] * (sent / self._units)[:, None]
        else:
            self.target = demand / (wanted if self.batch is None else wanted[self.batch])
        return mismatch

    def _shares(self, name: str, masses: Masses) -> Tensor:
        values = as_masses(name, masses, self.data)
        total = totals(name, values, self.batch)
        return values / (total if self.batch is None else total[self.batch])

    def _choose_steps(self, discretise: Discretise, rate: Tensor | None) -> None:
        data, trips = self.data, None
        if self.durations is not None:
            trips = Trips(data, self.durations, self.source, self.target)
        fastest = 0.0 if rate is None else reference.exit_rates(data, rate).max().item()
        if rate is not None and rate.dim() == 2:
            discretise(len(rate)).require()
        elif (tabulated := tabulated_steps(self.costs, data)) is not None:
            discretise(tabulated).require()
        elif self.continuous:
            discretise(reference.CONTINUOUS_STEPS).require()
        elif trips is not None:
            choose_step_length(discretise, trips, self.horizon, fastest)
        else:
            for_rates = reference.steps_needed(fastest, self.horizon)
            choose_steps(discretise, for_rates, free_end=self.target is None)
        if trips is not None:
            say_rounding(trips, self.steps, self.dt)

    def _discretise(self, steps: int, rate: Tensor | None, named_rate: str) -> None:
        """Set everything that depends on the number of steps."""
        data, self.steps = self.data, steps
        size = _BYTES_PER_STEP * min(steps, 10**100)
        require_memory(f"steps={steps}", size, "Use fewer steps, with lower rates if need be.")
        if self.dt < _SHORTEST_STEP:
            raise ValueError(
                f"horizon is {self.horizon!r}, too short to divide. Use a smaller unit."
            )
        if rate is None:
            dt = self.horizon / reference.CONTINUOUS_STEPS if self.continuous else self.dt
            rate = reference.lazy_rates(data, reference.edge_preference(data, named_rate), dt)
        elif not self.continuous:
            reference.require_enough_steps(data, rate, steps, self.horizon)
        self.rate = rate

        source, target = all_commodities(self.source), None
        if self.target is not None:
            target = all_commodities(self.target)
        crowdable = source == 0 if target is None else source + target == 0
        setting = Setting(data, steps, self.dt, self._units, crowdable, self._shares)
        taken = 1 if self.durations is None else in_steps(self.durations, self.dt)
        closures = zone_closures(data, source, target, steps, 0 if self.continuous else taken)
        self.terms = sum_costs((*self.costs, *closures), setting)
        if isinstance(taken, Tensor):
            close_across_snapshots(self.terms, taken, steps)
        self.terms.function_cost(0.0, source)
        self.walk = self.walk_with(self.move_probabilities())

    @torch.no_grad()
    def walk_with(self, probabilities: Tensor) -> Walk:
        """The walk that makes each move with this probability, and pays the fixed costs."""
        edge_cost, node_cost, cost_row = self.terms.fixed(self.steps, self.dt)
        log_weight = torch.atleast_2d(probabilities.log())
        if edge_cost is not None:
            log_weight = log_weight - torch.nn.functional.pad(edge_cost, (0, self.num_nodes))
        step = torch.arange(self.steps, device=cost_row.device)
        stays = torch.arange(self.num_nodes, device=cost_row.device).expand(2, -1)
        tail, head = torch.cat([self.data.edge_index, stays], dim=1)
        taken = None
        if self.durations is not None:
            taken = torch.nn.functional.pad(
                in_steps(self.durations, self.dt), (0, self.num_nodes), value=1
            )
        rows = step % len(log_weight)
        return Walk.from_moves(tail, head, log_weight, rows, node_cost, cost_row, taken)


def _checked_capacity(data: Data) -> Tensor | None:
    if "capacity" not in data:
        return None
    capacity = as_values("data.capacity", "capacity", data, (data.edge_index.size(1),)).detach()
    refuse("data.capacity", capacity, ~(capacity >= 0), "Use 0 or more, or inf for no limit.")
    return capacity
