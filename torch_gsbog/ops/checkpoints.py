"""An exact policy whose table of potentials is too large to hold."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from torch_gsbog.memory import require_memory
from torch_gsbog.ops.policy import Policy, WindowedPolicy
from torch_gsbog.ops.potential import TablePotential
from torch_gsbog.ops.sweep import OnProgress, Span, sweep_table
from torch_gsbog.ops.walk import Walk

# Half a gigabyte.
MOST_TABLE_CELLS = 2**26


class CheckpointedPolicy(NamedTuple):
    """Keeps about √steps levels, and sweeps the others again a window at a time."""

    walk: Walk
    checkpoints: Tensor  # float64 [⌈steps / stride⌉ + 1, N]: Y at each stride and at the end
    stride: int
    span: Span | None = None  # if only the cells within it will be read

    def windows(self, start: int = 0) -> Iterator[tuple[int, Policy]]:
        for index in range(start // self.stride, len(self.checkpoints) - 1):
            first = index * self.stride
            walk = self.walk.window(first, min(first + self.stride, self.walk.steps))
            span = Span.whole(walk) if self.span is None else self.span.after(first)
            table = sweep_table(walk, span, self.checkpoints[index + 1])
            yield first, Policy(walk, TablePotential(table))


def kept_levels(policy: WindowedPolicy) -> Tensor:
    """The levels of a swept potential that take no new sweep. They include the first and last."""
    if isinstance(policy, CheckpointedPolicy):
        return policy.checkpoints
    return next(policy.windows())[1].potential[0]


def table_fits(walk: Walk, tables: int = 1) -> bool:
    return tables * (walk.steps + 1) * walk.num_nodes <= MOST_TABLE_CELLS


def swept_policy(
    walk: Walk, span: Span, terminal: Tensor, on_progress: OnProgress | None = None, tables: int = 1
) -> WindowedPolicy:
    """The policy whose potential solves the recursion from `terminal` [N] back: one of `tables`."""
    if walk.has_durations:
        # Moves would cross from window to window, so there are no checkpoints.
        size = 8 * tables * (walk.steps + 1) * walk.num_nodes
        require_memory("A policy with durations", size, "Use fewer steps, or learn it with GSBoG.")
    if table_fits(walk, tables) or walk.has_durations:
        return Policy(walk, TablePotential(sweep_table(walk, span, terminal, 1, on_progress)))
    stride = math.isqrt(walk.steps)
    checkpoints = sweep_table(walk, span, terminal, stride, on_progress)
    return CheckpointedPolicy(walk, checkpoints, stride, span)
