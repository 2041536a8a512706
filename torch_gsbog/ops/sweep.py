"""The backward recursion of the log potential, for several terminal conditions (*columns*) at once.

Y_k(x) = log Σ_y exp(log_weight(x→y) − node_cost_{k+1}(y) + Y_{k+1}(y)), with k + d for k + 1
where a move takes d steps. It is computed on logarithms wherever plain numbers could underflow.
A forward sweep is the same on `walk.reverse()`.
"""

import ctypes
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from torch_gsbog.memory import require_memory
from torch_gsbog.ops import native
from torch_gsbog.ops.segments import segment_logsumexp
from torch_gsbog.ops.walk import Walk, WalkView

COLUMN_WIDTHS = (1, 4, 8, 12, 16)
# One call of the kernel takes about a second at most, so that Ctrl-C is heard.
_TERMS_PER_CALL = 2**28
# Long moves make a sweep hold many levels. It then takes fewer columns, to stay within 2 GB.
_MOST_HELD = 2**28

OnProgress = Callable[[float], None]
"""Is told what share of a long sweep is done."""


class Span(NamedTuple):
    """The levels at which each node's potential is needed, as two int32 [N].

    A particle cannot be at a node before `earliest`, nor get from it to a terminal after `latest`.
    """

    earliest: Tensor
    latest: Tensor

    @classmethod
    def whole(cls, walk: Walk) -> "Span":
        zeros = walk.head.new_zeros(walk.num_nodes)
        return cls(zeros, zeros + walk.steps)

    @classmethod
    def between(cls, walk: Walk, sources: Tensor, targets: Tensor) -> "Span":
        """For paths from `sources` to `targets`, or to anywhere if there are none."""
        search = _search if native.available("span", walk.device) else _search_in_scipy
        earliest, left = search(walk, sources, targets)
        return cls(earliest, walk.steps - left if len(targets) else cls.whole(walk).latest)

    def after(self, level: int) -> "Span":
        """In the levels of a window that starts there."""
        return Span(self.earliest - level, self.latest - level)

    def reverse(self, steps: int) -> "Span":
        return Span(steps - self.latest, steps - self.earliest)


def _search(walk: Walk, sources: Tensor, targets: Tensor) -> list[Tensor]:
    """The fewest steps from the sources and to the targets, or steps + 1 if that is fewer."""
    ends, found = [], [walk.head.new_empty(walk.num_nodes) for _ in range(2)]
    for nodes in (sources, targets):
        if len(nodes) and not 0 <= int(nodes.min()) <= int(nodes.max()) < walk.num_nodes:
            raise ValueError(f"The ends must be nodes 0 to {walk.num_nodes - 1}.")
        ends += [native.address(nodes, torch.int64, -1), len(nodes)]
    outputs = (native.address(distance, torch.int32, -1) for distance in found)
    native.call(
        "span", native.common_device(*walk, sources, targets), WalkView(walk), *ends, *outputs
    )
    return found


def _search_in_scipy(walk: Walk, sources: Tensor, targets: Tensor) -> list[Tensor]:
    slots = walk.durations().double(), walk.head, walk.ptr
    graph = csr_array(tuple(part.numpy(force=True) for part in slots), (walk.num_nodes,) * 2)
    found = (
        dijkstra(way, indices=nodes.numpy(force=True), min_only=True, limit=walk.steps)
        for way, nodes in ((graph, sources), (graph.T, targets))
    )
    return [torch.from_numpy(steps.clip(max=walk.steps + 1)).to(walk.head) for steps in found]


def sweep_columns(
    walk: Walk,
    span: Span,
    starts: Tensor,
    ends: Tensor,
    on_progress: OnProgress | None = None,
    column: Tensor | None = None,
) -> Tensor:
    """The log of the weight of all paths from each of `starts` to each of `ends`.

    Ends that are given the same `column` are summed in it.
    """
    column = torch.arange(len(ends), device=walk.device) if column is None else column
    count = int(column.max()) + 1
    parts, held = [], walk.longest * walk.num_nodes
    widest = max(width for width in COLUMN_WIDTHS if width == 1 or width * held <= _MOST_HELD)
    for done, first in enumerate(groups := range(0, count, widest)):
        size, own = min(widest, count - first), (first <= column) & (column < first + widest)
        arrival = _held_levels(walk, next(width for width in COLUMN_WIDTHS if width >= size))
        last, group = arrival[walk.steps % len(arrival)], ends[own]
        last[group, column[own] - first] = -walk.node_cost_at(walk.steps)[group]
        for share in _run(walk, span, arrival, arrival.new_empty(0, walk.num_nodes), 1):
            if on_progress:
                on_progress((done + share) / len(groups))
        parts.append(arrival[0].index_select(0, starts)[:, :size])
    return torch.cat(parts, dim=1)


def sweep_table(
    walk: Walk,
    span: Span,
    terminal: Tensor,
    stride: int = 1,
    on_progress: OnProgress | None = None,
) -> Tensor:
    """Y at levels 0, stride, 2·stride and so on, and at the last, where it is `terminal` [N].

    Outside the span it is minus infinity.
    """
    table = _minus_infinity(walk, -(-walk.steps // stride) + 1, walk.num_nodes)
    table[-1] = terminal
    arrival = _held_levels(walk, 1)
    arrival[walk.steps % len(arrival), :, 0] = terminal - walk.node_cost_at(walk.steps)
    for share in _run(walk, span, arrival, table, stride):
        if on_progress:
            on_progress(share)
    return table


def _run(walk: Walk, span: Span, arrival: Tensor, table: Tensor, stride: int) -> Iterator[float]:
    run = _native if native.available("sweep", walk.device) else _scatter
    if bool((too_slow := walk.duration > walk.steps).any()):
        closed = walk.log_weight.masked_fill(too_slow, -torch.inf)
        walk = walk._replace(log_weight=closed, duration=walk.duration.masked_fill(too_slow, 1))
    steps_per_call = max(1, _TERMS_PER_CALL // (walk.num_slots * max(arrival.size(2), 4) // 4))
    for last in range(walk.steps, 0, -steps_per_call):
        first = max(last - steps_per_call, 0)
        run(list(walk), list(span), arrival, table, stride, first, last)
        yield 1 - first / walk.steps


def _held_levels(walk: Walk, columns: int) -> Tensor:
    """A ring of the levels that one step reads and writes. Those past the end stay as they are."""
    levels = walk.longest + 1
    size = 8 * levels * walk.num_nodes * columns
    require_memory(f"A sweep that holds {levels} levels", size, "Use fewer, longer steps.")
    return _minus_infinity(walk, levels, walk.num_nodes, columns)


def _minus_infinity(walk: Walk, *shape: int) -> Tensor:
    if walk.device.type != "cpu":
        return walk.log_weight.new_full(shape, -torch.inf)
    size = math.prod(shape)
    memory = native.empty(walk.device, torch.float64, size + 8)
    to_cache_line = -memory.data_ptr() % 64 // 8
    return memory[to_cache_line : to_cache_line + size].view(shape).fill_(-torch.inf)


def _scatter(
    walk: list[Tensor],
    span: list[Tensor],
    arrival: Tensor,
    table: Tensor,
    stride: int,
    first: int,
    last: int,
) -> None:
    """From level `last` to `first`. `arrival[k % depth]`, [N, columns], is Y_k less node cost."""
    graph, (earliest, latest) = Walk(*walk), span
    tail, head, depth = graph.tail(), graph.head.long(), len(arrival)
    duration = graph.duration if graph.has_durations else 1
    for step in reversed(range(first, last)):
        logits = graph.log_weight_at(step)[:, None] + arrival[(step + duration) % depth, head]
        potential = segment_logsumexp(logits, tail, graph.num_nodes)
        needed = (earliest <= step) & (step <= latest)
        values = potential - graph.node_cost_at(step)[:, None]
        arrival[step % depth] = values.where(needed[:, None], arrival[step % depth])
        if len(table) and step % stride == 0:
            table[step // stride] = potential[:, 0].where(needed, table[step // stride])


class SweepView(ctypes.Structure):
    """`Sweep` in csrc/sweep.h."""

    _fields_ = [
        *((name, ctypes.c_int64) for name in ("columns", "stride", "depth")),
        *((name, ctypes.c_void_p) for name in ("earliest", "latest", "arrival", "table")),
    ]


@native.custom_op("sweep", mutates_args=("arrival", "table"))
def _native(
    walk: list[Tensor],
    span: list[Tensor],
    arrival: Tensor,
    table: Tensor,
    stride: int,
    first: int,
    last: int,
) -> None:
    view, columns = WalkView(walk), arrival.size(-1)
    widths = (1,) if len(table) else COLUMN_WIDTHS
    if columns not in widths or stride < 1 or not 0 <= first <= last <= view.steps:
        raise ValueError(
            f"A sweep takes {widths} columns, a positive stride and levels from 0 to {view.steps}, "
            f"but got {columns} columns, stride {stride} and levels {first} to {last}."
        )
    duration, depth = Walk(*walk).duration, len(arrival)
    if depth <= (longest := int(duration.max()) if len(duration) else 1):
        raise ValueError(f"A sweep takes more than {longest} held levels, but got {depth}.")
    rows = -(-view.steps // stride) + 1
    sweep = SweepView(
        columns,
        stride,
        depth,
        *(native.address(levels, torch.int32, view.nodes) for levels in Span(*span)),
        native.address(arrival, torch.float64, depth, view.nodes, columns),
        native.address(table, torch.float64, rows, view.nodes) if len(table) else None,
    )
    native.call("sweep", arrival.device, view, sweep, first, last)
