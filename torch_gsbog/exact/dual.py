"""The dual of a problem with congestion or capacities: a concave function of its multipliers.

D = ⟨scaling, demand⟩ − ⟨supply, log weights⟩ − Σ price² / (2 · stiffness) − Σ toll · limit, where
the log weights are those of the walk with the prices and the tolls folded in.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.bridge.ends import Ends
from torch_gsbog.bridge.scalings import fit_scaling, scaling_curvature
from torch_gsbog.exact.progress import Progress
from torch_gsbog.ops.chain import Chain, trace
from torch_gsbog.ops.sweep import sweep_table
from torch_gsbog.ops.walk import Walk


class Charges(NamedTuple):
    """The entries of a [steps, width] table that are not zero, by their flat index."""

    keys: Tensor
    values: Tensor

    def scaled(self, factor: float) -> "Charges":
        return Charges(self.keys, factor * self.values)


class Multipliers(NamedTuple):
    scaling: Tensor  # [targets]
    prices: Charges  # on cells, per step
    tolls: Charges  # on arcs

    @classmethod
    def uncharged(cls, scaling: Tensor) -> "Multipliers":
        nothing = Charges(scaling.new_empty(0, dtype=torch.long), scaling.new_empty(0))
        return cls(scaling, nothing, nothing)


class Dual:
    """The dual function, on a walk of its own into which the charges are written.

    Args:
        ends: The source and the target.
        walk: With the costs that are fixed.
        stiffness: The price of a cell per unit of its mass, [1 or steps, N], if there is any.
        limit: The most mass that a slot may carry in a step, [slots], if there is any.
        progress: Hears of long sweeps.
    """

    def __init__(
        self,
        ends: Ends,
        walk: Walk,
        stiffness: Tensor | None,
        limit: Tensor | None,
        progress: Progress,
    ) -> None:
        self.ends, self.uncharged, self.progress = ends, walk, progress
        self.stiffness, self.limit = stiffness, limit
        levels = torch.arange(walk.steps + 1, device=walk.device)
        if stiffness is not None:
            by_level = stiffness.expand(walk.steps, -1)
            self._stiffness = torch.nn.functional.pad(by_level, (0, 0, 0, 1)).flatten()
            walk = walk._replace(node_cost=walk.node_cost[walk.cost_row], cost_row=levels)
        if limit is not None:
            every_step = walk.log_weight[walk.weight_row]
            walk = walk._replace(log_weight=every_step, weight_row=levels[:-1].clone())
        self._walk = walk
        self._costs, self._weights = _Overlay(walk.node_cost), _Overlay(walk.log_weight)

    def flattened(self, share: float) -> "Dual":
        """The same with all log weights and costs scaled down."""
        walk = self.uncharged
        walk = walk._replace(log_weight=share * walk.log_weight, node_cost=share * walk.node_cost)
        stiffness = None if self.stiffness is None else share * self.stiffness
        return Dual(self.ends, walk, stiffness, self.limit, self.progress)

    def walk_at(self, point: Multipliers) -> Walk:
        """The charged walk. It is valid until the next call."""
        self._costs.write(point.prices)
        self._weights.write(point.tolls.scaled(-1))
        return self._walk

    def stiffness_at(self, cells: Tensor) -> Tensor:
        if self.stiffness is None:
            return torch.zeros_like(cells, dtype=torch.float64)
        return self._stiffness.index_select(0, cells)

    def limit_at(self, arcs: Tensor) -> Tensor:
        return arcs.double() if self.limit is None else self.limit[arcs % len(self.limit)]

    def table(self, point: Multipliers) -> Tensor:
        terminal = self.ends.terminal(point.scaling)
        return sweep_table(self.walk_at(point), self.ends.span, terminal, 1, self.progress.swept)

    def trace(self, point: Multipliers, table: Tensor, leak: float, expected_arcs: int) -> Chain:
        """Where the mass goes, but for a share of less than `leak`."""
        walk = self.walk_at(point)
        floor = leak / (walk.steps * walk.num_slots)
        if self.limit is not None:
            # A narrow edge is filled by flows that matter nowhere else.
            floor *= min(1.0, 100 * self.limit.min().item())
        return trace(walk, table, self.ends.source, floor, expected_arcs)

    def value(self, point: Multipliers, table: Tensor) -> float:
        log_weights = self.ends.log_weights(self.walk_at(point), table)
        prices, tolls = point.prices, point.tolls
        penalty = 0.5 * prices.values @ (prices.values / self.stiffness_at(prices.keys))
        penalty += tolls.values @ self.limit_at(tolls.keys)
        return self.ends.dual_value(point.scaling, log_weights) - penalty.item()

    def rescaled(self, point: Multipliers, tol: float) -> tuple[Multipliers, Tensor]:
        """The same charges with their best scaling, and the curvature in that, from columns."""
        ends = self.ends
        log_kernel = ends.log_kernel(self.walk_at(point), self.progress.swept)
        fit = fit_scaling(log_kernel, ends.supply, ends.demand, tol, point.scaling)
        choice = (log_kernel + fit.scaling).softmax(1)
        return point._replace(scaling=fit.scaling), scaling_curvature(choice, ends.supply)


class _Overlay:
    """Adds charges to a table in place of those before, which is far cheaper than a copy."""

    def __init__(self, table: Tensor) -> None:
        self._table = table.view(-1)
        self._written: Charges | None = None
        self._beneath = table.new_empty(0)

    def write(self, charges: Charges) -> None:
        if charges is self._written:
            return
        if self._written is not None and len(self._beneath):
            self._table.index_copy_(0, self._written.keys, self._beneath)
        self._written, self._beneath = charges, self._table.index_select(0, charges.keys)
        if len(self._beneath):
            self._table.index_copy_(0, charges.keys, self._beneath + charges.values)
