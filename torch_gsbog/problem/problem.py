"""`Problem`: what to move, from where to where, and at what cost."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.costs import Cost, CostFunction
from torch_gsbog.ops.walk import Walk
from torch_gsbog.problem import rates as reference
from torch_gsbog.problem.checks import as_count, as_number, as_values, refuse
from torch_gsbog.problem.cost_terms import sum_costs
from torch_gsbog.problem.graph import checked_graph
from torch_gsbog.problem.masses import Masses, as_masses, require_equal_totals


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
        steps: The number of steps. A particle makes at most one hop in each.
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
        steps: int = 100,
        horizon: float = 1.0,
        costs: Sequence[Cost | CostFunction] = (),
        rates: Tensor | str | None = None,
    ) -> None:
        self.data = data = checked_graph(data)
        self.horizon = as_number("horizon", horizon, positive=True)
        self.steps = as_count("steps", steps)
        self.costs = tuple(costs) if isinstance(costs, list | tuple) else (costs,)

        supply = as_masses("source", source, data)
        self.total: float = supply.sum().item()
        self.source = supply / supply.sum()
        self.target: Tensor | None = None
        crowdable = supply == 0
        if target is not None:
            demand = as_masses("target", target, data)
            require_equal_totals(supply, demand)
            self.target = demand / demand.sum()
            crowdable &= demand == 0

        rate = reference.given_rates(data, rates)
        if rate is None:
            preference = reference.edge_preference(data, str(rates or "uniform"))
            rate = reference.lazy_rates(data, preference, self.dt)
        reference.require_enough_steps(data, rate, self.steps, self.horizon)
        self.rate = rate

        self.terms = sum_costs(self.costs, data, self.steps, crowdable, self.total)
        self.terms.function_cost(0.0, self.source.detach())
        if target is None and self.terms.terminal is None:
            raise ValueError("target is None and costs has no TerminalCost. Pass one of the two.")
        self.capacity = self._checked_capacity()
        self.walk = self._build_walk()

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

    def _checked_capacity(self) -> Tensor | None:
        if "capacity" not in self.data:
            if self.terms.units is not None:
                raise ValueError("costs has a Capacity, but data has no capacity. Set it, as [E].")
            return None
        capacity = as_values("data.capacity", "capacity", self.data, (self.num_edges,)).detach()
        refuse("data.capacity", capacity, ~(capacity >= 0), "Use 0 or more, or inf for no limit.")
        return capacity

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
