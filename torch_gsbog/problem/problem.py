"""`Problem`: what to move, from where to where, and at what cost."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.costs import Cost, CostFunction, TerminalCost
from torch_gsbog.memory import require_memory
from torch_gsbog.ops.walk import Walk
from torch_gsbog.problem import rates as reference
from torch_gsbog.problem.auto_steps import choose_steps
from torch_gsbog.problem.checks import as_count, as_number, as_values, refuse
from torch_gsbog.problem.cost_terms import as_costs, sum_costs, tabulated_steps
from torch_gsbog.problem.feasibility import Feasibility
from torch_gsbog.problem.graph import checked_graph
from torch_gsbog.problem.masses import Masses, as_masses, mismatch_of_totals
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

    Args:
        data: The graph.
        source: Where mass starts: a tensor over the nodes, a `{node: mass}` dict, or the name of
            an attribute of `data`. Any unit will do; results are in fractions of the total.
        target: Where it must end, in the same forms and unit. `None`, with a `TerminalCost`,
            leaves the end free.
        steps: The number of steps. A particle makes at most one hop in each. "auto" takes
            about half as many again as the routes, rates and capacities need.
        horizon: The time that all steps take together.
        costs: Instances of the classes in `torch_gsbog.costs`, and functions `f(t, p) -> [N]`.
        rates: The reference rates: a tensor over the edges, or a lazy walk that hops at every
            other step and picks its edge evenly ("uniform"), by "capacity", or by the inverse of
            "cost" or "time". By default `data.rate`, else `data.edge_weight`, else "uniform".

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
    ) -> None:
        if rates is None:
            check_as_rates(data, unit_steps=horizon == steps)
        self.data = data = checked_graph(data)
        require_memory(
            f"A graph of {self.num_nodes:,} nodes and {self.num_edges:,} edges",
            _BYTES_PER_MOVE * (self.num_nodes + self.num_edges),
            "Check data.num_nodes, and number the nodes from 0 without gaps.",
        )
        self.horizon = as_number("horizon", horizon, positive=True)
        self.costs = as_costs(costs)
        self.capacity = _checked_capacity(data)

        supply = as_masses("source", source, data)
        self.total: float = supply.sum().item()
        self.source = supply / supply.sum()
        self.target: Tensor | None = None
        mismatch = 0.0
        if target is not None:
            demand = as_masses("target", target, data)
            mismatch = mismatch_of_totals(supply, demand)
            self.target = demand / demand.sum()
        elif not any(isinstance(cost, TerminalCost) for cost in self.costs):
            raise ValueError("target is None and costs has no TerminalCost. Pass one of the two.")

        given = reference.given_rates(data, rates)

        def discretise(count: int) -> Feasibility:
            self._discretise(count, given, rates if isinstance(rates, str) else "uniform")
            return Feasibility(data, self.walk, self.source, self.target, self.flow_limit, mismatch)

        if not isinstance(steps, str):
            discretise(as_count("steps", steps)).require()
        elif steps != "auto":
            raise ValueError(f"steps is {steps!r}. Pass a whole number of 1 or more, or 'auto'.")
        elif (tabulated := tabulated_steps(self.costs, data)) is not None:
            discretise(tabulated).require()
        else:
            for_rates = 1 if given is None else reference.steps_needed(data, given, self.horizon)
            choose_steps(discretise, for_rates, free_end=target is None)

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
    def flow_limit(self) -> Tensor | None:
        """Under `Capacity`, the share of all mass that each edge may carry in a step, [E]."""
        if self.terms.units is None or self.capacity is None:
            return None
        return self.capacity / self.terms.units

    def move_probabilities(self) -> Tensor:
        """The reference law of one step: each edge's probability, then each node's stay."""
        return reference.move_probabilities(self.data, self.rate, self.dt)

    def __repr__(self) -> str:
        costs = ", ".join(getattr(cost, "__name__", type(cost).__name__) for cost in self.costs)
        return (
            f"Problem(nodes={self.num_nodes}, edges={self.num_edges}, steps={self.steps}, "
            f"horizon={self.horizon:g}, costs=[{costs}])"
        )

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
            rate = reference.lazy_rates(data, reference.edge_preference(data, named_rate), self.dt)
        reference.require_enough_steps(data, rate, steps, self.horizon)
        self.rate = rate

        crowdable = self.source == 0 if self.target is None else self.source + self.target == 0
        costs = (*self.costs, *zone_closures(data, self.source, self.target, steps))
        self.terms = sum_costs(costs, data, steps, crowdable, self.total)
        self.terms.function_cost(0.0, self.source.detach())
        if self.terms.units is not None and self.capacity is None:
            raise ValueError("costs has a Capacity, but data has no capacity. Set it, as [E].")
        self.walk = self._build_walk()

    @torch.no_grad()
    def _build_walk(self) -> Walk:
        terms, edges = self.terms, self.num_edges
        log_weight = self.move_probabilities().log()[None]
        if terms.edge is not None:
            log_weight = log_weight - torch.nn.functional.pad(terms.edge, (0, self.num_nodes))
        if self.flow_limit is not None:
            log_weight[:, :edges].masked_fill_(self.flow_limit == 0, -torch.inf)

        free = self.source.new_zeros(1, self.num_nodes)
        running = free if terms.node is None else self.dt * terms.node
        node_cost = torch.cat([running, free if terms.terminal is None else terms.terminal[None]])

        step = torch.arange(self.steps, device=free.device)
        cost_row = torch.cat([step % len(running), step.new_tensor([len(running)])])
        stays = torch.arange(self.num_nodes, device=free.device).expand(2, -1)
        tail, head = torch.cat([self.data.edge_index, stays], dim=1)
        return Walk.from_moves(tail, head, log_weight, step % len(log_weight), node_cost, cost_row)


def _checked_capacity(data: Data) -> Tensor | None:
    if "capacity" not in data:
        return None
    capacity = as_values("data.capacity", "capacity", data, (data.edge_index.size(1),)).detach()
    refuse("data.capacity", capacity, ~(capacity >= 0), "Use 0 or more, or inf for no limit.")
    return capacity
