"""The generator A of a continuous-time chain, with its costs. A step is the unit of time."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_gsbog.ops.walk import Walk


class Pattern:
    """A walk's slots, which say where A may be other than zero. A stay stands for the diagonal."""

    def __init__(self, walk: Walk) -> None:
        self.ptr, self.head, self.tail, self.move = walk.ptr, walk.head, walk.tail(), walk.move
        self.by_degree = walk.ptr.diff().int().argsort(stable=True)
        slots = walk.by_move(torch.arange(walk.num_slots, device=walk.device))
        self.edges, self.stays = slots.tensor_split([-walk.num_nodes])

    def by_slot(self, on_edges: Tensor, on_stays: float) -> Tensor:
        return pad(on_edges, (0, len(self.stays)), value=on_stays).index_select(-1, self.move)

    def row_sums(self, by_slot: Tensor) -> Tensor:
        return by_slot.new_zeros(len(by_slot), len(self.stays)).index_add_(1, self.tail, by_slot)


class Tilt(NamedTuple):
    """All that a path is charged. A policy is the reference, reweighted by exp(−these costs)."""

    edge: Tensor  # [1 or steps, E], for a jump
    running: Tensor  # [1 or steps, N], for a whole step at a node. Infinity closes it meanwhile
    level: Tensor  # [rows, N], for being at a node at a level
    level_row: Tensor  # int64 [steps + 1]


@dataclass(frozen=True, eq=False)
class Generator:
    """A in each step, and the costs that are paid at the levels between steps."""

    pattern: Pattern
    log_jump: Tensor  # [1 or steps, slots]: log A off the diagonal, a rate times exp(−its cost)
    decay: Tensor  # [1 or steps, N]: minus the diagonal, the rate of leaving plus the running cost
    killing: Tensor  # Likewise, minus the row sums. On a stiff chain, summing would leave no digit
    level: Tensor
    level_row: Tensor

    @classmethod
    def of(cls, pattern: Pattern, rate: Tensor, tilt: Tilt) -> "Generator":
        """`rate` is the reference's jumps in a step, [1 or steps, E]."""
        rate, cost = pattern.by_slot(rate, 0.0), pattern.by_slot(tilt.edge, 0.0)
        # A loop moves nothing, so it counts only by what it costs.
        loop, lost = pattern.tail == pattern.head, (-rate * (-cost).expm1()).where(rate > 0, 0.0)
        decay, killing = (
            pattern.row_sums(x) + tilt.running for x in (lost.where(loop, rate), lost)
        )
        log_jump = (rate.log() - cost).masked_fill_(loop, -torch.inf)
        return cls(pattern, log_jump, decay, killing, tilt.level, tilt.level_row)

    @property
    def steps(self) -> int:
        return len(self.level_row) - 1

    @property
    def nodes(self) -> int:
        return len(self.pattern.stays)

    @cached_property
    def shift(self) -> Tensor:
        """What leaves A + shift · I with no negative entry, [1 or steps]."""
        return (
            self.decay.nan_to_num(posinf=-torch.inf, neginf=-torch.inf).amax(1).nan_to_num(0, 0, 0)
        )

    @cached_property
    def growth(self) -> Tensor:
        """A bound on the row sums of A, [1 or steps]."""
        return -self.killing.amin(1).nan_to_num(posinf=0, neginf=-torch.inf)

    @property
    def ticks(self) -> Tensor:
        """How often the Poisson clock of uniformisation ticks in a step, [1 or steps]."""
        return (self.shift + self.growth).clamp(min=0)

    @property
    def is_steady(self) -> bool:
        """Whether A never changes, and nothing is paid between the first level and the last."""
        return len(self.decay) == 1 and not bool(self.level[self.level_row[1:-1].unique()].any())

    def total(self, by_step: Tensor) -> float:
        return by_step.mean().item() * self.steps

    def level_costs(self) -> Tensor:
        return self.level[self.level_row]

    def window(self, first: int, last: int) -> "Generator":
        """The part between two levels."""
        tables = (
            x if len(x) == 1 else x[first:last] for x in (self.log_jump, self.decay, self.killing)
        )
        log_jump, decay, killing = tables
        rows = self.level_row[first : last + 1]
        return Generator(self.pattern, log_jump, decay, killing, self.level, rows)

    def paced(self, length: float, steps: int) -> "Generator":
        """The first step's A, for so many steps of this length, with no cost between them."""
        log_jump = self.log_jump[:1] + self.decay.new_tensor(length).log()
        tables = log_jump, self.decay[:1] * length, self.killing[:1] * length
        free = torch.zeros_like(self.level[:1]), self.level_row.new_zeros(steps + 1)
        return Generator(self.pattern, *tables, *free)

    def charging(self, running: Tensor) -> "Generator":
        return replace(self, decay=self.decay + running, killing=self.killing + running)

    @cached_property
    def runs(self) -> list[range]:
        """The steps, in runs over which A stays the same."""
        changes = self.level_row.new_zeros(self.steps - 1, dtype=torch.bool)
        for table in (self.log_jump, self.decay, self.killing):
            if len(table) > 1:
                changes |= (table[1:] != table[:-1]).any(1)
        bounds = [0, *(changes.nonzero().squeeze(1) + 1).tolist(), self.steps]
        return [range(*ends) for ends in pairwise(bounds)]


def indicators(nodes: Tensor, generator: Generator) -> Tensor:
    """A row for each node that is 1 there and 0 elsewhere, in logarithms."""
    rows = generator.decay.new_full((len(nodes), generator.nodes), -torch.inf)
    return rows.scatter_(1, nodes[:, None], 0.0)
