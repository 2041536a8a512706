"""The multipliers of convex costs, and the walk that charges them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.costs import UsageCost
from torch_gsbog.memory import sparse_zeros
from torch_gsbog.ops.walk import Walk


class Charges(NamedTuple):
    """The multipliers of one cost that are not zero, each by its key: time · width + index."""

    keys: Tensor  # int64, distinct
    values: Tensor  # float64

    @classmethod
    def initial(cls, term: UsageCost) -> "Charges":
        keys = term.entries[:0] if term.always is None else term.always
        return cls(keys, keys.new_zeros(len(keys), dtype=torch.float64))

    @classmethod
    def from_table(cls, term: UsageCost, table: Tensor) -> "Charges":
        """From a table with a row for each of the cost's times."""
        first = term.times.start * term.width
        at = table.flatten().nonzero().squeeze(1) if term.always is None else term.always - first
        return cls(at + first, table.flatten()[at])

    def table(self, term: UsageCost) -> Tensor:
        """[times, width]"""
        table = self.values.new_zeros(len(term.times), term.width)
        table.view(-1).index_copy_(0, self.keys - term.times.start * term.width, self.values)
        return table

    def scaled(self, factor: float) -> "Charges":
        return self if factor == 1 else Charges(self.keys, factor * self.values)


def penalty(terms: Sequence[UsageCost], multipliers: Sequence[Charges]) -> float:
    """What the dual takes off for these multipliers: the sum of the costs' conjugates."""
    pairs = zip(terms, multipliers, strict=True)
    return sum(term.conjugate(own.values, term.index(own.keys)).sum().item() for term, own in pairs)


class ChargedWalk:
    """A walk of its own, into which multipliers are written in place of those before."""

    def __init__(self, walk: Walk, terms: Sequence[UsageCost]) -> None:
        self._plain, self._terms = walk, terms
        self._written: Sequence[Charges] | None = None
        self._first_cell = 0
        kinds = {term.on for term in terms}
        if times := [term.times for term in terms if term.on == "node"]:
            levels = slice(min(own.start for own in times), max(own.stop for own in times))
            walk, self._first_cell = _with_own_rows(walk, levels)
        if kinds - {"node"}:
            self._slot = walk.by_move(torch.arange(walk.num_slots, device=walk.device))
            rows = torch.arange(walk.steps if "edge" in kinds else 0, device=walk.device)
            self._rows = walk.weight_row if "edge" in kinds else None
            own = walk.log_weight.clone() if self._rows is None else walk.log_weight[self._rows]
            walk = walk._replace(log_weight=own, weight_row=rows if len(rows) else walk.weight_row)
        self._walk = walk
        self._costs, self._weights = _Overlay(walk.node_cost), _Overlay(walk.log_weight)

    def at(self, multipliers: Sequence[Charges], share: float = 1.0) -> Walk:
        """The walk that charges this share of the multipliers. It is valid until the next call."""
        if multipliers is self._written:
            return self._walk
        self._written = multipliers
        self._costs.clear()
        self._weights.clear()
        pairs = list(zip(self._terms, multipliers, strict=True))
        if summed := [charges for term, charges in pairs if term.on == "edge_total"]:
            self._charge_every_step(summed, share)
        for term, (keys, values) in pairs:
            if term.on == "node":
                self._costs.add(keys + self._first_cell, values, share)
            elif term.on == "edge" and len(keys):
                step = keys // term.width
                arcs = step * self._walk.num_slots + self._slot[keys - step * term.width]
                self._weights.add(arcs, values, -share)
        return self._walk

    def _charge_every_step(self, summed: list[Charges], share: float) -> None:
        rows = self._plain.log_weight
        total = rows.new_zeros(rows.size(1))
        for keys, values in summed:
            total.index_add_(0, self._slot[keys], values, alpha=share)
        if self._rows is not None:
            rows = rows[self._rows] if len(rows) > 1 else rows.expand(len(self._rows), -1)
        torch.sub(rows, total, out=self._walk.log_weight)


def charges_in(walk: Walk, plain: Walk, term: UsageCost) -> Charges:
    """The tolls that a walk charges on the edges of a limit, beyond a plain one on its graph."""
    if walk.log_weight is plain.log_weight or term.limit is None or not walk.move.equal(plain.move):
        return Charges.initial(term)
    tolls = plain.log_weight[plain.weight_row].sub_(walk.log_weight[walk.weight_row])
    tolls = plain.by_move(tolls.nan_to_num_(0, 0, 0).clamp_(min=0))[:, : term.width]
    return Charges.from_table(term, tolls * (term.limit < torch.inf))


def _with_own_rows(walk: Walk, levels: slice) -> tuple[Walk, int]:
    """The walk with a row of node costs for each of these levels, and where level 0's would be."""
    rows, count = walk.cost_row, len(walk.cost_row[levels])
    kept, others = torch.cat([rows[: levels.start], rows[levels.stop :]]).unique(
        return_inverse=True
    )
    if walk.node_cost.is_cpu and not bool(walk.node_cost[rows[levels].unique()].any()):
        table = sparse_zeros(count + len(kept), walk.num_nodes)
        table[count:] = walk.node_cost[kept]
    else:
        table = walk.node_cost[torch.cat([rows[levels], kept])]
    own, others = torch.arange(count, device=walk.device), others + count
    row = torch.cat([others[: levels.start], own, others[levels.start :]])
    return walk._replace(node_cost=table, cost_row=row), -levels.start * walk.num_nodes


class _Overlay:
    """Adds to a table in place and takes that back, which is far cheaper than a copy."""

    def __init__(self, table: Tensor) -> None:
        self._table = table.view(-1)
        self._beneath: list[tuple[Tensor, Tensor]] = []

    def add(self, keys: Tensor, values: Tensor, factor: float) -> None:
        beneath = self._table.index_select(0, keys)
        self._beneath.append((keys, beneath))
        self._table.index_copy_(0, keys, beneath.add(values, alpha=factor))

    def clear(self) -> None:
        while self._beneath:
            self._table.index_copy_(0, *self._beneath.pop())
