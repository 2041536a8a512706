"""From a cost matrix to a soft plan and a hard assignment."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import linear_sum_assignment, linprog
from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.applications.arrays import as_array
from torch_gsbog.bridge import Bridge
from torch_gsbog.checks import as_factor, refuse, refuse_unless_amounts
from torch_gsbog.costs import Cost, EdgeCost, NodeCost
from torch_gsbog.errors import InfeasibleError
from torch_gsbog.metrics import total_variation
from torch_gsbog.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class AssignmentScore:
    """The paper's metrics. Costs are per unit of mass: times n, they are an n × n matching's.

    Attributes:
        optimal_cost: The optimum of the linear program.
        cost: The soft plan's.
        gap: Its excess over the optimum, as a share of the optimum's size.
        assigned_cost: The cost if each row goes wholly to the column that `assign` gives it.
        marginal_tv: The total variation of the row sums plus that of the column sums.
        row_entropy: The mean entropy of a row's choice, in nats.
        mass_on_optimum: The mass on pairs that the optimal plan uses.
        accuracy: The paper's: the share of rows whose argmax, with no rounding to a matching, is
            such a pair. Where several plans are optimal, these two count only one of them.
    """

    optimal_cost: float
    cost: float
    gap: float
    assigned_cost: float
    marginal_tv: float
    row_entropy: float
    mass_on_optimum: float
    accuracy: float


class Assignment(Problem):
    """Match the rows of a cost matrix to its columns.

    Args:
        cost: The matrix, [n, m], in any unit. An infinite entry forbids the pair.
        rows: The mass of each row. By default they are equal.
        columns: The mass of each column, with the same total. By default they are equal.
        sharpness: How many nats a typical row pays for its second choice. The default tells
            near ties apart; 1 to 10 spreads each row. The matrix's unit and offset play no part.
        encoding: "edges" puts each cost on an edge from row to column. "nodes" is the paper's: a
            node for each pair, where a particle spends exactly one step.

    Example:
        >>> problem = Assignment([[14, 31, 22], [12, 27, 35], [33, 18, 21]])
        >>> problem.assign(solve(problem)).tolist()
        [2, 0, 1]
    """

    def __init__(
        self,
        cost: Tensor | np.ndarray | list[list[float]],
        rows: Tensor | np.ndarray | list[float] | None = None,
        columns: Tensor | np.ndarray | list[float] | None = None,
        sharpness: float = 5000.0,
        encoding: Literal["edges", "nodes"] = "edges",
    ) -> None:
        if encoding not in ("edges", "nodes"):
            raise ValueError(f"encoding is {encoding!r}. Pass 'edges' or 'nodes'.")
        self.cost = _checked_matrix(cost)
        n, m = self.cost.shape
        supply, demand = _marginals(self.cost, rows, columns)
        self.rows, self.columns = supply / supply.sum(), demand / demand.sum()
        reduced = _reduced(self.cost)
        scale = as_factor("sharpness", sharpness, positive=True) / _typical_margin(self.cost)
        self.scale = scale.item()
        # An infinite cost would make the gradient in the scale NaN.
        price = reduced.where(reduced == torch.inf, scale * reduced.nan_to_num(posinf=0)).flatten()

        # Nodes are the rows, the columns and then any pairs. A step takes one unit of time, and
        # the rates fill it, so no particle can linger before its column.
        pair = torch.arange(n * m, device=reduced.device)
        row, column = pair // m, n + pair % m
        rate = torch.full_like(price, 1 / m)
        term: Cost
        if encoding == "edges":
            steps, nodes, edges, term = 1, n + m, torch.stack([row, column]), EdgeCost(price)
        else:
            steps, nodes, between = 2, n + m + n * m, n + m + pair
            edges = torch.stack([torch.cat([row, between]), torch.cat([between, column])])
            rate = torch.cat([rate, torch.ones_like(rate)])
            term = NodeCost(_padded(price, n + m, nodes))
        data = Data(edge_index=edges, rate=rate, num_nodes=nodes)
        data.node_id = [f"row {i}" for i in range(n)] + [f"column {j}" for j in range(m)]
        data.node_id += [f"pair {k // m} {k % m}" for k in range(nodes - n - m)]
        source, target = _padded(supply, 0, nodes), _padded(demand, n, nodes)
        super().__init__(data, source, target, steps=steps, horizon=steps, costs=[term])

    def plan(self, bridge: Bridge) -> Tensor:
        """The soft plan, [n, m], in fractions of all mass: the bridge's own flow, unrounded."""
        return bridge.edge_flow()[: self.cost.numel()].view(self.cost.shape)

    def assign(self, bridge: Bridge) -> Tensor:
        """Each row's column, [n], by rounding the plan, or −1 for a row without mass.

        A square problem with even masses gets the matching that is likeliest under the plan. So
        does one whose masses are even on one side and whole multiples of that on the other, with
        as many partners for each. Elsewhere a row gets the column that takes most of it.
        """
        plan = self.plan(bridge).detach()
        if (places := _places(self.rows.detach(), self.columns.detach())) is not None:
            row, column = places
            # A share that has underflowed is still better than a forbidden pair.
            surprise = -plan.clamp(min=torch.finfo(plan.dtype).tiny).log()
            surprise = surprise.masked_fill(self.cost == torch.inf, torch.inf)[row][:, column]
            column = column[linear_sum_assignment(surprise.cpu().numpy())[1]]
            plan = torch.full_like(plan, -1).index_put_((row, column), plan[row, column])
        return plan.argmax(1).masked_fill(self.rows == 0, -1)

    def optimal_plan(self) -> Tensor:
        """The solution of the linear program, to compare with."""
        n, m = self.cost.shape
        cost = self.scale * _reduced(self.cost.detach()).flatten().cpu().numpy()
        allowed = np.flatnonzero(cost < np.inf)
        ends = (np.append(allowed // m, n + allowed % m), np.tile(np.arange(len(allowed)), 2))
        sums = sparse.csr_array((np.ones(2 * len(allowed)), ends), shape=(n + m, len(allowed)))
        totals = torch.cat([self.rows, self.columns]).detach().cpu().numpy()
        result = linprog(cost[allowed], A_eq=sums, b_eq=totals)
        if not result.success:
            raise InfeasibleError(f"The linear program has no solution: {result.message}")
        plan = np.zeros(n * m)
        plan[allowed] = np.where(result.x > 1e-12, result.x, 0)
        return torch.from_numpy(plan).to(self.cost).view(n, m)

    @torch.no_grad()
    def score(self, bridge: Bridge) -> AssignmentScore:
        """The paper's metrics, against `optimal_plan`."""
        plan, optimum = self.plan(bridge), self.optimal_plan()
        row = self.rows.nonzero().squeeze(1)
        column = self.assign(bridge)[row]
        cost, best = ((mass * self.cost)[mass > 0].sum() for mass in (plan, optimum))
        choice = plan[row] / plan[row].sum(1, keepdim=True)
        return AssignmentScore(
            optimal_cost=best.item(),
            cost=cost.item(),
            gap=0.0 if cost == best else ((cost - best) / best.abs()).item(),
            assigned_cost=(self.rows[row] @ self.cost[row, column]).item(),
            marginal_tv=total_variation(plan.sum(1), self.rows)
            + total_variation(plan.sum(0), self.columns),
            row_entropy=torch.special.entr(choice).sum(1).mean().item(),
            mass_on_optimum=plan[optimum > 0].sum().item(),
            accuracy=(optimum[row, choice.argmax(1)] > 0).double().mean().item(),
        )

    def plot(self, bridge: Bridge) -> "Figure":
        """The plan as a bipartite graph and as a heat map, with the hard and the optimal pairs."""
        from torch_gsbog.applications.assignment_plot import draw_plan

        parts = self.plan(bridge), self.assign(bridge), self.optimal_plan()
        return draw_plan(*(part.detach().cpu().numpy() for part in parts))


def _checked_matrix(cost: Any) -> Tensor:
    matrix = as_array("cost", cost)
    if matrix.dim() != 2 or matrix.numel() == 0:
        raise ValueError(f"cost has shape {list(matrix.shape)}. Pass a matrix, [rows, columns].")
    refuse("cost", matrix, ~(matrix > -torch.inf), "Use a finite cost, or +inf to forbid the pair.")
    return matrix


def _marginals(cost: Tensor, rows: Any, columns: Any) -> list[Tensor]:
    """A side that is not given shares the other's total equally."""
    given = {}
    for side, (name, values) in enumerate([("rows", rows), ("columns", columns)]):
        if values is not None:
            given[side] = mass = as_array(name, values).to(cost.device)
            if mass.shape != (cost.size(side),):
                raise ValueError(
                    f"{name} has shape {list(mass.shape)}, but cost has {cost.size(side)} {name}. "
                    "Give one mass for each."
                )
            refuse_unless_amounts(name, mass)
    total = next((mass.sum() for mass in given.values()), 1.0)
    return [
        given.get(side, total / size * cost.new_ones(size)) for side, size in enumerate(cost.shape)
    ]


def _places(rows: Tensor, columns: Tensor) -> list[Tensor] | None:
    """Each row and column, repeated for each partner that it takes, if those are whole numbers."""
    size = max(int(rows.count_nonzero()), int(columns.count_nonzero()))
    counts = [size * mass for mass in (rows, columns)]
    if not all(torch.allclose(count, count.round(), rtol=1e-4, atol=0) for count in counts):
        return None
    return [torch.repeat_interleave(count.round().long()) for count in counts]


def _less_least(cost: Tensor, dim: int) -> Tensor:
    """Taking a constant from a row or a column changes no plan's rank."""
    return cost - cost.amin(dim, keepdim=True).nan_to_num(posinf=0.0)


def _reduced(cost: Tensor) -> Tensor:
    return _less_least(_less_least(cost, 1), 0)


def _typical_margin(cost: Tensor) -> Tensor:
    """The median over rows and columns of the least reduced cost that is not a tie."""
    reduced, rounding = _reduced(cost), 1e-6 * _less_least(cost, 1)
    dearer = reduced.masked_fill(reduced <= rounding, torch.inf)
    margins = torch.cat([dearer.amin(1), dearer.amin(0)])
    margins = margins[margins < torch.inf]
    return margins.median() if len(margins) else cost.new_ones(())


def _padded(values: Tensor, first: int, size: int) -> Tensor:
    return torch.nn.functional.pad(values, (first, size - first - len(values)))
