"""The weighted walk that every kernel runs on."""

import ctypes
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.ops import native
from torch_gsbog.ops.native import address


class Walk(NamedTuple):
    """The reference steps with their fixed costs folded in, as CSR.

    A *move* is an edge (ids 0 to E − 1) or staying put (id E + node). A *slot* is a move's place
    in the CSR order; each node's last slot is its stay. A *level* is one of the steps + 1 instants
    between steps. A path weighs exp(Σ log_weight of its moves − Σ node_cost of its levels), which
    is symmetric in time, so `reverse()` lets one kernel serve both directions.

    What does not change in time is stored once: `weight_row` and `cost_row` say which row holds
    at each step and level.

    A move that starts at step k has the weight of that step, and ends at level k + its `duration`.
    At the levels between, the particle is at no node. No move may end after the last level.
    """

    ptr: Tensor  # int64 [N + 1]
    head: Tensor  # int32 [slots]: the node that the move leads to
    move: Tensor  # int64 [slots]
    log_weight: Tensor  # float64 [rows, slots]: log P − edge cost
    weight_row: Tensor  # int64 [steps]
    node_cost: Tensor  # float64 [rows, N]: Δt·f, and the terminal cost at the last level
    cost_row: Tensor  # int64 [steps + 1]
    duration: Tensor  # int32 [slots]: in steps, and 1 for a stay. Empty if all are 1

    @classmethod
    def from_moves(
        cls,
        tail: Tensor,
        head: Tensor,
        log_weight: Tensor,
        weight_row: Tensor,
        node_cost: Tensor,
        cost_row: Tensor,
        duration: Tensor | None = None,
    ) -> "Walk":
        """Sort moves, given in the order of their ids, into slots."""
        ptr, move = _group(tail.long().contiguous(), node_cost.size(1))
        log_weight = log_weight.gather(1, move.expand(len(log_weight), -1))
        head = head.int().index_select(0, move)
        slow = head.new_empty(0)
        if duration is not None and bool((duration > 1).any()):
            slow = duration.int().index_select(0, move)
        return cls(ptr, head, move, log_weight, weight_row, node_cost, cost_row, slow)

    @property
    def num_nodes(self) -> int:
        return len(self.ptr) - 1

    @property
    def num_slots(self) -> int:
        return len(self.head)

    @property
    def steps(self) -> int:
        return len(self.weight_row)

    @property
    def device(self) -> torch.device:
        return self.ptr.device

    @property
    def has_durations(self) -> bool:
        """Whether some move takes more than one step."""
        return len(self.duration) > 0

    @property
    def longest(self) -> int:
        """The most steps that a move takes, of those that fit in the walk."""
        return int(self.duration[self.duration <= self.steps].max()) if self.has_durations else 1

    def durations(self) -> Tensor:
        """The steps that each slot takes."""
        return self.duration if self.has_durations else torch.ones_like(self.head)

    def arrivals(self, step: int) -> Tensor | int:
        """The level at which each slot ends if it starts at this step; steps + 1 if too late."""
        if not self.has_durations:
            return step + 1
        return (step + self.duration.long()).clamp_(max=self.steps + 1)

    def tail(self) -> Tensor:
        """The node that each slot leaves."""
        return torch.repeat_interleave(self.ptr.diff(), output_size=self.num_slots)

    def log_weight_at(self, step: int) -> Tensor:
        return self.log_weight[int(self.weight_row[step])]

    def node_cost_at(self, level: int) -> Tensor:
        return self.node_cost[int(self.cost_row[level])]

    def by_move(self, values: Tensor) -> Tensor:
        """Reorder [..., slots] by move id, which puts the edges first, in the user's order."""
        return torch.empty_like(values).index_copy_(-1, self.move, values)

    def reverse(self) -> "Walk":
        """The same paths walked backwards: the graph transposed and time reversed."""
        log_weight, weight_row = self.log_weight, self.weight_row.flip(0)
        if self.has_durations and len(log_weight) > 1:
            log_weight = reverse_steps(log_weight[self.weight_row], self.duration)
            weight_row = torch.arange(self.steps, device=self.device)
        return Walk.from_moves(
            self.by_move(self.head).long(),
            self.by_move(self.tail()),
            self.by_move(log_weight),
            weight_row,
            self.node_cost,
            self.cost_row.flip(0),
            self.by_move(self.duration) if self.has_durations else None,
        )

    def window(self, first: int, last: int) -> "Walk":
        """The part between two levels. Nothing is copied."""
        return self._replace(
            weight_row=self.weight_row[first:last], cost_row=self.cost_row[first : last + 1]
        )

    def to(self, device: torch.device | str) -> "Walk":
        return Walk(*(tensor.to(device) for tensor in self))


def _group(tail: Tensor, nodes: int) -> tuple[Tensor, Tensor]:
    """Where each node's slots begin, and the move in each slot."""
    if not native.available("group", tail.device):
        degree = torch.bincount(tail, minlength=nodes)
        return torch.cat([degree.new_zeros(1), degree.cumsum(0)]), tail.int().argsort(stable=True)
    ptr, move = tail.new_empty(nodes + 2), native.empty(tail.device, torch.int64, len(tail))
    given, *found = (address(part, torch.int64, -1) for part in (tail, ptr, move))
    native.call("group", tail.device, given, len(tail), nodes, *found)
    return ptr[:-1], move


def reverse_steps(values: Tensor, duration: Tensor) -> Tensor:
    """Turn [steps, moves] by the step of departure into the same for the moves walked backwards.

    The entries of moves that would end too late, which nothing reads, wrap around.
    """
    steps = len(values)
    return values.gather(
        0, (-torch.arange(steps, device=values.device)[:, None] - duration) % steps
    )


class WalkView(ctypes.Structure):
    """`Walk` in csrc/walk.h."""

    _fields_ = [
        *((name, ctypes.c_int64) for name in ("nodes", "slots", "steps")),
        *((name, ctypes.c_void_p) for name in Walk._fields if name != "move"),
    ]

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        walk = Walk(*tensors)
        nodes, slots, steps = walk.num_nodes, walk.num_slots, walk.steps
        super().__init__(
            nodes,
            slots,
            steps,
            address(walk.ptr, torch.int64, nodes + 1),
            address(walk.head, torch.int32, slots),
            address(walk.log_weight, torch.float64, -1, slots),
            address(walk.weight_row, torch.int64, steps),
            address(walk.node_cost, torch.float64, -1, nodes),
            address(walk.cost_row, torch.int64, steps + 1),
            address(walk.duration, torch.int32, slots) if walk.has_durations else None,
        )
