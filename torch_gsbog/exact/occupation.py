"""Where the mass of all commodities goes, and what each kind of cost sees of that."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.costs import UsageCost
from torch_gsbog.duality.ends import Ends
from torch_gsbog.ops.chain import Chain
from torch_gsbog.ops.segments import segment_sum
from torch_gsbog.ops.walk import Walk

Selection = slice | Tensor


class Use(NamedTuple):
    """The entries of one cost that carry mass, and the cells or arcs that each is the sum of."""

    keys: Tensor
    usage: Tensor
    sites: Selection  # positions in the chain, each at most once
    entry: Tensor | None  # of each site; None if every entry has one, in the same order


class Occupation:
    """The commodities' chains one after another; with `mend`, given that a particle stays on."""

    def __init__(
        self, walk: Walk, parts: Sequence[Chain], commodities: Sequence[Ends], mend: bool
    ) -> None:
        self.walk, nodes = walk, walk.num_nodes
        self.leaked: float = sum(chain.mend_(nodes) for chain in parts) if mend else 0.0
        self._several = len(parts) > 1
        self._firsts = firsts = [0, *accumulate(len(part.cell) for part in parts)]
        starts, finishes = [], []
        for part, first, ends in zip(parts, firsts, commodities, strict=False):
            starts.append(torch.arange(part.cells_before(1, nodes), device=walk.device) + first)
            last = part.cells_before(walk.steps, nodes)
            place = locate(ends.targets, part.cell[last:] - walk.steps * nodes)
            finishes.append(torch.where(place < 0, place, place + last + first))
        self.starts = torch.cat(starts)
        # The cell of each target at the last level, or −1 if no mass gets there.
        self.finishes = torch.cat(finishes)
        self.chain = _concatenate(parts, firsts) if self._several else parts[0]

    @cached_property
    def flow(self) -> Tensor:
        return self.chain.flow()

    @cached_property
    def commodity(self) -> Tensor:
        """That of each cell."""
        return torch.repeat_interleave(self.starts.new_tensor(self._firsts).diff())

    @cached_property
    def move(self) -> Tensor:
        return self.walk.move.index_select(0, self.chain.slot)

    def step_of(self, arcs: Selection) -> Tensor:
        return self.chain.cell.index_select(0, self.chain.origin[arcs]) // self.walk.num_nodes

    def use(self, term: UsageCost, charged: Tensor) -> Use:
        """The entries that have a multiplier, with the keys `charged`, or may need one."""
        sites, keys, amounts = (self._cells if term.on == "node" else self._arcs)(term, charged)
        if not self._several and term.on != "edge_total":
            return Use(keys, amounts, sites, None)
        keys, entry = distinct(keys)
        return Use(keys, segment_sum(amounts, entry, len(keys)), sites, entry)

    def _cells(self, term: UsageCost, charged: Tensor) -> tuple[Selection, Tensor, Tensor]:
        chain, nodes, times = self.chain, self.walk.num_nodes, term.times
        if term.limit is None and not self._several:
            span = slice(*(chain.cells_before(level, nodes) for level in (times.start, times.stop)))
            return span, chain.cell[span], chain.mass[span]
        counted = (chain.cell >= times.start * nodes) & (chain.cell < times.stop * nodes)
        if term.limit is not None:
            counted &= self._may_bind(term, charged, chain.cell % nodes, chain.mass)
        cells = counted.nonzero().squeeze(1)
        return cells, chain.cell[cells], chain.mass[cells]

    def _arcs(self, term: UsageCost, charged: Tensor) -> tuple[Selection, Tensor, Tensor]:
        if term.limit is None:
            arcs = (self.move < term.width).nonzero().squeeze(1)
        else:
            arcs = self._may_bind(term, charged, self.move, self.flow).nonzero().squeeze(1)
        keys = self.move[arcs]
        if term.on == "edge":
            keys = keys + self.step_of(arcs) * term.width
        return arcs, keys, self.flow[arcs]

    def _may_bind(self, term: UsageCost, charged: Tensor, index: Tensor, amounts: Tensor) -> Tensor:
        assert term.limit is not None
        # The moves after the edges are stays, which have no limit.
        stays = (0, 0 if term.on == "node" else self.walk.num_nodes)
        least = torch.nn.functional.pad(term.limit.detach(), stays, value=torch.inf)
        if self._several or term.on == "edge_total":
            least = torch.where(segment_sum(amounts, index, len(least)) > least, 0.0, torch.inf)
        least = least.index_fill(0, charged % max(term.width, 1), 0.0)
        return amounts > least.index_select(0, index)


def locate(keys: Tensor, among: Tensor) -> Tensor:
    """The position of each key among the others, or −1."""
    if not len(keys) or not len(among):
        return torch.full_like(keys, -1)
    place = keys.new_empty(int(torch.maximum(keys.max(), among.max())) + 1, dtype=torch.int32)
    place.index_fill_(0, keys, -1)
    place.index_copy_(0, among, torch.arange(len(among), dtype=torch.int32, device=keys.device))
    return place.index_select(0, keys).long()


def distinct(keys: Tensor) -> tuple[Tensor, Tensor]:
    """As `unique` with its inverse, but with no sorting."""
    if not len(keys):
        return keys, keys
    order = torch.arange(len(keys), dtype=torch.int32, device=keys.device)
    place = order.new_empty(int(keys.max()) + 1).index_fill_(0, keys, len(keys))
    first = place.scatter_reduce_(0, keys, order, "amin").index_select(0, keys)
    leads = first == order
    return keys[leads], (leads.cumsum(0) - 1).index_select(0, first)


def _concatenate(parts: Sequence[Chain], firsts: list[int]) -> Chain:
    arcs = [0, *accumulate(len(part.slot) for part in parts)]
    shifted = [
        part._replace(
            origin=part.origin + cells, end=part.end + cells, arcs_before=part.arcs_before + before
        )
        for part, cells, before in zip(parts, firsts, arcs, strict=False)
    ]
    return Chain(*map(torch.cat, zip(*shifted, strict=True)))
