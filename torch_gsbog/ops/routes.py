"""Sums over the routes between pairs of nodes, and the flow that follows from them.

A route weighs exp(−its cost), and ends where it first reaches its destination. So the sums are a
backward sweep with an absorbing column for each destination. A pair's mass is shared among its
routes by weight, and the flow that results is minus the gradient of Σ mass · log sum in the cost.
"""

import ctypes
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.memory import require_memory
from torch_gsbog.ops import native
from torch_gsbog.ops.segments import segment_logsumexp, segment_sum

COLUMNS = 8  # `kColumns` in csrc/cpu/row.h
# Levels of up to this many numbers in all stay in the cache. Beyond it, recomputing them is faster.
_CACHED = 2**19
_SCATTER_NUMBERS = 2**24
_ROUNDING = 1e-15
_MOST_RETURNS = 10_000


class Pairs(NamedTuple):
    """A graph as CSR, and pairs of its nodes grouped by destination. Indices are trusted."""

    ptr: Tensor  # int64 [N + 1]
    head: Tensor  # int32 [E]
    edge: Tensor  # int64 [E]: the caller's number of each edge
    destination: Tensor  # int64 [columns]
    pair_ptr: Tensor  # int64 [columns + 1]
    origin: Tensor  # int64 [P]
    pair: Tensor  # int64 [P]: the caller's number of each pair

    @classmethod
    def of(cls, edge_index: Tensor, nodes: int, origin: Tensor, destination: Tensor) -> "Pairs":
        edge = edge_index[0].argsort(stable=True)
        ptr = _offsets(edge_index[0].bincount(minlength=nodes))
        return cls(ptr, edge_index[1, edge].int(), edge, *_grouped(origin, destination))

    def only(self, chosen: Tensor) -> "Pairs":
        """The pairs that a mask in the caller's order marks, numbered afresh."""
        destination = self.destination.repeat_interleave(self.pair_ptr.diff())
        ends = (_unsorted(end, self.pair)[chosen] for end in (self.origin, destination))
        return Pairs(*self[:3], *_grouped(*ends))

    @property
    def num_nodes(self) -> int:
        return len(self.ptr) - 1


class Pattern(NamedTuple):
    """An order of elimination, and the nodes that it joins: `Pattern` in csrc/cpu/routes.h."""

    rank: Tensor  # int32 [N]
    ptr: Tensor  # int64 [N + 1]
    later: Tensor  # int32 [entries]


class Sums(NamedTuple):
    log_sum: Tensor  # [P]: minus infinity where there is no route
    flow: Tensor  # [E], or empty if no mass was given


def sweep_routes(pairs: Pairs, cost: Tensor, steps: int, mass: Tensor | None = None) -> Sums:
    """Sum over the routes of at most `steps` hops. `cost` [E] and `mass` [P] are float64."""
    if not native.available("route_sweep", cost.device):
        return _scatter(pairs, cost, steps, mass)
    level = pairs.num_nodes * COLUMNS
    stride = steps + 1 if steps * level <= _CACHED else math.isqrt(steps) + 1
    if mass is not None:
        size = 16 * level * (stride + steps // stride) * native.kernel_threads()
        require_memory("The sums over routes", size, "Use fewer steps, or fewer threads.")
    return _native("route_sweep", pairs, cost, mass, steps, stride)


def eliminate_routes(
    pairs: Pairs, cost: Tensor, pattern: Pattern | None, mass: Tensor | None = None
) -> Sums:
    """Sum over routes of any length. If cycles are so cheap that this diverges, all sums are inf.

    Without a pattern, it sweeps until no sum changes.
    """
    if pattern is None:
        return _scatter(pairs, cost, None, mass)
    return _native("route_elimination", pairs, cost, mass, _PatternView(pattern, pairs.num_nodes))


def elimination_pattern(pairs: Pairs, room: int) -> Pattern | None:
    """None if it would have more than `room` entries, or if there is no native kernel."""
    if not native.available("elimination_order", pairs.ptr.device):
        return None
    nodes = pairs.num_nodes
    pattern = Pattern(
        pairs.head.new_empty(nodes), torch.empty_like(pairs.ptr), pairs.head.new_empty(room)
    )
    view = _PatternView(pattern, nodes)
    native.call("elimination_order", pairs.ptr.device, nodes, *_graph(pairs), room, view)
    size = int(pattern.ptr[-1])
    return None if size < 0 else pattern._replace(later=pattern.later[:size].clone())


def _offsets(counts: Tensor) -> Tensor:
    return torch.cat([counts.new_zeros(1), counts.cumsum(0)])


def _grouped(origin: Tensor, destination: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    destination, pair = destination.sort(stable=True)
    destination, counts = destination.unique_consecutive(return_counts=True)
    return destination, _offsets(counts), origin[pair], pair


def _unsorted(values: Tensor, numbers: Tensor) -> Tensor:
    return torch.empty_like(values).index_copy_(0, numbers, values)


def _scatter(pairs: Pairs, cost: Tensor, steps: int | None, mass: Tensor | None) -> Sums:
    nodes, head, cost = pairs.num_nodes, pairs.head.long(), cost[pairs.edge, None]
    tail = torch.repeat_interleave(pairs.ptr.diff())
    log_sum, flow = cost.new_empty(len(pairs.pair)), cost.new_zeros(len(cost))
    depth = 1 if mass is None else steps or 4 * math.isqrt(nodes)
    width = max(1, _SCATTER_NUMBERS // (depth * nodes + 4 * len(cost)))
    for first in range(0, len(pairs.destination), width):
        ptr = pairs.pair_ptr[first : first + width + 1]
        own = slice(int(ptr[0]), int(ptr[-1]))
        start = pairs.origin[own], torch.repeat_interleave(ptr.diff())
        end = pairs.destination[first : first + width]
        is_end = torch.arange(nodes, device=cost.device)[:, None] == end
        levels = [is_end.double().log()]
        for _ in range(nodes + _MOST_RETURNS if steps is None else steps):
            before = levels[-1] if mass is not None else levels.pop()
            sums = segment_logsumexp(before[head] - cost, tail, nodes).masked_fill(is_end, 0.0)
            levels.append(sums)
            if steps is None and sums.allclose(before, rtol=_ROUNDING, atol=_ROUNDING):
                break
        else:
            if steps is None:
                return Sums(log_sum.fill_(torch.inf), flow[: 0 if mass is None else None])
        log_sum[own] = levels[-1][start]
        if mass is not None:
            here = torch.zeros_like(sums).index_put_(start, mass[pairs.pair[own]], accumulate=True)
            while len(levels) > 1:
                sums = levels.pop()
                sums = sums.masked_fill(is_end | sums.isinf(), torch.inf)
                moved = here[tail] * (levels[-1][head] - cost - sums[tail]).exp()
                flow += moved.sum(1)
                here = segment_sum(moved, head, nodes)
    flow = flow[:0] if mass is None else _unsorted(flow, pairs.edge)
    return Sums(_unsorted(log_sum, pairs.pair), flow)


class _RoutesView(ctypes.Structure):
    """`Routes` in csrc/cpu/routes.h."""

    _fields_ = [
        *((name, ctypes.c_int64) for name in ("nodes", "edges", "columns")),
        *((name, ctypes.c_void_p) for name in ("ptr", "head", "cost", *Pairs._fields[3:6])),
        *((name, ctypes.c_void_p) for name in ("mass", *Sums._fields)),
    ]


class _PatternView(ctypes.Structure):
    _fields_ = [*((name, ctypes.c_void_p) for name in Pattern._fields)]

    def __init__(self, pattern: Pattern, nodes: int) -> None:
        super().__init__(
            native.address(pattern.rank, torch.int32, nodes),
            native.address(pattern.ptr, torch.int64, nodes + 1),
            native.address(pattern.later, torch.int32, -1),
        )


def _graph(pairs: Pairs) -> tuple[ctypes.c_void_p, ctypes.c_void_p]:
    return native.address(pairs.ptr, torch.int64, -1), native.address(pairs.head, torch.int32, -1)


def _native(
    kernel: str, pairs: Pairs, cost: Tensor, mass: Tensor | None, *settings: object
) -> Sums:
    edges, columns, count = len(pairs.head), len(pairs.destination), len(pairs.pair)
    cost, mass = cost[pairs.edge], None if mass is None else mass[pairs.pair]
    log_sum, flow = cost.new_empty(count), cost.new_zeros(0 if mass is None else edges)
    view = _RoutesView(
        pairs.num_nodes,
        edges,
        columns,
        *_graph(pairs),
        native.address(cost, torch.float64, edges),
        native.address(pairs.destination, torch.int64, columns),
        native.address(pairs.pair_ptr, torch.int64, columns + 1),
        native.address(pairs.origin, torch.int64, count),
        None if mass is None else native.address(mass, torch.float64, count),
        *(native.address(result, torch.float64, -1) for result in (log_sum, flow)),
    )
    native.call(kernel, native.common_device(cost, *pairs), view, *settings)
    flow = flow if mass is None else _unsorted(flow, pairs.edge)
    return Sums(_unsorted(log_sum, pairs.pair), flow)
