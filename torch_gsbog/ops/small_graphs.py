"""The bridge of each small graph of a batch under fixed costs, from start to end in one kernel.

A graph's columns, scaling, potential and flows all stay in the cache, as plain numbers.
"""

import ctypes
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.ops import native
from torch_gsbog.ops.walk import Walk, WalkView

_MOST_NODES = 256


class Totals(NamedTuple):
    """What a policy uses in all steps together."""

    flow: Tensor  # [1, slots]
    mass: Tensor  # [2, N]: summed over the levels before the last, and at the last


class _BatchView(ctypes.Structure):
    """`Batch` in csrc/cpu/small_graphs.cpp."""

    _fields_ = [
        (name, ctypes.c_void_p)
        for name in ("first_node", "source", "target", "table", "flow", "mass", "error")
    ]


def solve_small_graphs(
    walk: Walk, batch: Tensor, source: Tensor, target: Tensor, tol: float, iterations: int
) -> tuple[Tensor, Totals, float] | None:
    """The table of the potential, its totals, and the worst graph's total variation.

    None if some graph is too large, too steep or too slow, or the kernel is not there.
    """
    sizes, nodes = torch.bincount(batch), walk.num_nodes
    if not native.available("small_graphs", walk.device) or walk.has_durations:
        return None
    if len(batch) != nodes or sizes.max() > _MOST_NODES:
        return None
    first = torch.nn.functional.pad(sizes.cumsum(0), (1, 0))
    table, error = source.new_empty(walk.steps + 1, nodes), source.new_empty(len(sizes))
    totals = Totals(source.new_zeros(1, walk.num_slots), source.new_zeros(2, nodes))
    view = _BatchView(
        native.address(first, torch.int64, -1),
        *(native.address(end, torch.float64, nodes) for end in (source, target)),
        *(native.address(out, torch.float64, *out.shape) for out in (table, *totals, error)),
    )
    native.call("small_graphs", walk.device, WalkView(walk), view, len(sizes), tol, iterations)
    return (table, totals, worst) if (worst := error.max().item()) <= tol else None
