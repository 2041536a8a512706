"""A policy cut down to where its mass goes, on which linear passes are cheap.

A *cell* is a node at a level, and an *arc* a move at a step. Most of them carry next to nothing.
"""

import ctypes
from bisect import bisect_left
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gsbog.memory import require_memory
from torch_gsbog.ops import native
from torch_gsbog.ops.policy import Policy, WindowedPolicy
from torch_gsbog.ops.potential import TablePotential
from torch_gsbog.ops.segments import segment_sum
from torch_gsbog.ops.walk import Walk, WalkView

# Cells, arcs and slots are counted in 32 bits.
_MOST_ARCS = 2**31 - 1
# With what the solver builds on it.
_BYTES_PER_ARC = 40


class Chain(NamedTuple):
    """Cells in the order of their levels, and arcs in the order of their steps."""

    cell: Tensor  # int64 [cells]: level · N + node
    mass: Tensor  # float64 [cells]
    origin: Tensor  # int32 [arcs]: position of the cell that the arc leaves
    end: Tensor  # int32 [arcs]
    slot: Tensor  # int32 [arcs]
    probability: Tensor  # float64 [arcs]
    arcs_before: Tensor  # int64 [steps + 1]: at earlier steps

    def flow(self) -> Tensor:
        return self.mass.index_select(0, self.origin).mul_(self.probability)

    def push_(self, values: Tensor) -> Tensor:
        """In place: what each cell holds if `values` are put in and flow on with the mass."""
        return self._propagate(values, forward=True)

    def pull_(self, values: Tensor) -> Tensor:
        """In place: the expected sum of `values` over a cell and those visited after it."""
        return self._propagate(values, forward=False)

    def meet_(self, ahead: Tensor, mass: Tensor, by_cell: Tensor, by_arc: Tensor) -> None:
        """In place: pull `ahead` and push `mass`, each [cells, 4], and add up their products.

        Those at each cell go to `by_cell`, and those from an arc's origin to its end to `by_arc`.
        """
        cells, device = len(self.cell), mass.device
        if native.available("meet", device):
            tables = [native.address(own, torch.float64, cells, 4) for own in (ahead, mass)]
            tables.append(native.address(by_cell, torch.float64, cells))
            tables.append(native.address(by_arc, torch.float64, len(self.origin)))
            return native.call("meet", device, *self.arcs(), cells, *tables)
        for pulled, pushed in zip(ahead.T, mass.T, strict=True):
            pulled.copy_(self.pull_(pulled.contiguous()))
            by_cell.addcmul_(pushed.copy_(self.push_(pushed.contiguous())), pulled)
            by_arc.addcmul_(pushed[self.origin], pulled[self.end])

    def cells_before(self, level: int, nodes: int) -> int:
        """How many cells lie at earlier levels."""
        return bisect_left(range(len(self.cell)), level * nodes, key=lambda i: int(self.cell[i]))

    def mend_(self, nodes: int) -> float:
        """In place: the chain given that a particle stays on it. Returns the mass that does not."""
        starts, survival = self.cells_before(1, nodes), torch.zeros_like(self.mass)
        survival[self.cells_before(len(self.arcs_before) - 1, nodes) :] = 1
        inverse = self.pull_(survival).reciprocal().masked_fill_(survival < 1e-300, 0.0)
        leak = (self.mass[:starts] @ (1 - survival[:starts]).abs()).item()
        self.mass[:starts] *= inverse[:starts] > 0
        self.mass[starts:] = 0
        if native.available("tilt", self.mass.device):
            tables = (native.address(t, torch.float64, len(self.cell)) for t in (survival, inverse))
            mass = native.address(self.mass, torch.float64, len(self.cell))
            native.call("tilt", self.mass.device, *self.arcs(), *tables, mass)
        else:
            self.probability.mul_(survival[self.end]).mul_(inverse[self.origin])
            self.push_(self.mass)
        return leak

    def arcs(self) -> list[Any]:
        """As the kernels take them."""
        count = len(self.origin)
        ends = (native.address(ends, torch.int32, count) for ends in (self.origin, self.end))
        return [count, *ends, native.address(self.probability, torch.float64, count)]

    def _propagate(self, values: Tensor, forward: bool) -> Tensor:
        if native.available("propagate", values.device):
            cells = native.address(values, torch.float64, len(self.cell))
            native.call("propagate", values.device, *self.arcs(), int(forward), cells)
            return values
        steps = [slice(*bounds) for bounds in pairwise(self.arcs_before.tolist())]
        origin, end = (self.origin, self.end) if forward else (self.end, self.origin)
        for arcs in steps if forward else reversed(steps):
            values.index_add_(0, end[arcs], self.probability[arcs] * values[origin[arcs]])
        return values


def trace(
    policy: WindowedPolicy, latest: Tensor, source: Tensor, floor: float, expected_arcs: int = 0
) -> Chain:
    """Push `source` through the policy of a swept table, and drop every flow below `floor`.

    The table counts as minus infinity after each node's `latest` level, whatever it holds there.
    """
    run = _trace if native.available("trace", source.device) else _trace_scatter
    nodes, steps, floor = len(source), policy.walk.steps, max(floor, 1e-300)
    whole = [native.empty(source.device, dtype, 0) for dtype in _DTYPES]
    for first, (walk, (table, *_)) in policy.windows():
        expected = expected_arcs * walk.steps // steps
        part = Chain(*run(list(walk), table, latest - first, source, floor, expected))
        if walk.steps == steps:
            return part
        if first + walk.steps < steps:
            part, source = _hand_over(part, nodes)
        cells, arcs = len(whole[0]), len(whole[2])
        _require_room(arcs + len(part.slot))
        for at, shift in enumerate((first * nodes, 0, cells, cells, 0, 0, arcs)):
            whole[at] = _extended(whole[at], part[at].add_(shift), 2 * expected_arcs)
    return Chain(*whole)


def _extended(values: Tensor, more: Tensor, room: int) -> Tensor:
    """Joined in place while the buffer has room, so that a large chain is never held twice."""
    held, size = len(values), len(values) + len(more)
    if size * values.element_size() > values.untyped_storage().nbytes():
        before, values = values, native.empty(values.device, values.dtype, max(2 * size, room))
        values[:held] = before
    values.resize_(size)[held:] = more
    return values


def _hand_over(part: Chain, nodes: int) -> tuple[Chain, Tensor]:
    """A window less its last level, which the next one lists again by node, and the mass there."""
    last = part.cells_before(len(part.arcs_before) - 1, nodes)
    reached = part.cell[last:] % nodes
    ends = part.end[int(part.arcs_before[-2]) :]
    ends.copy_(last + reached.argsort().argsort()[ends - last])
    rest = part._replace(
        cell=part.cell[:last], mass=part.mass[:last], arcs_before=part.arcs_before[:-1]
    )
    return rest, segment_sum(part.mass[last:], reached, nodes)


def _require_room(arcs: int) -> None:
    spread, remedy = f"Mass on up to {arcs:,} moves", "Use fewer steps, or learn it with GSBoG."
    require_memory(spread, _BYTES_PER_ARC * arcs, remedy)
    if arcs > _MOST_ARCS:
        raise ValueError(f"{spread} passes the limit of {_MOST_ARCS:,}. {remedy}")


def _trace_scatter(
    walk: list[Tensor], table: Tensor, latest: Tensor, source: Tensor, floor: float, _: int
) -> list[Tensor]:
    too_late = torch.arange(len(table), device=table.device)[:, None] > latest
    policy = Policy(Walk(*walk), TablePotential(table.masked_fill(too_late, -torch.inf)))
    size, duration = len(source), policy.walk.durations().long()
    nodes = source.nonzero().squeeze(1)
    cells, masses, arcs, arcs_before, first = [nodes], [source[nodes]], [], [0], 0
    # The flows that are under way, and the cells at which they end.
    ends, flows = nodes[:0], source[:0]
    for step in range(policy.walk.steps):
        owner, slot, log_prob, backup = policy.choices(step, nodes)
        probability = log_prob.exp() * (backup > -torch.inf)[owner]
        flow = masses[-1][owner] * probability
        kept = (flow > floor).nonzero().squeeze(1)
        origin, first, slot = first + owner[kept], first + len(nodes), slot[kept]
        end = (step + duration[slot]) * size + policy.walk.head[slot]
        arcs.append((origin.int(), end, slot.int(), probability[kept]))
        arcs_before.append(arcs_before[-1] + len(kept))
        ends, flows = torch.cat([ends, end]), torch.cat([flows, flow[kept]])
        due = ends < (step + 2) * size
        nodes, where = (ends[due] % size).unique(return_inverse=True)
        cells.append((step + 1) * size + nodes)
        masses.append(segment_sum(flows[due], where, len(nodes)))
        ends, flows = ends[~due], flows[~due]
    columns = cells, masses, *zip(*arcs, strict=True)
    cell, mass, origin, end, *rest = (torch.cat(list(parts)) for parts in columns)
    end = torch.searchsorted(cell, end, out_int32=True)
    return [cell, mass, origin, end, *rest, nodes.new_tensor(arcs_before)]


class ChainView(ctypes.Structure):
    """`Chain` in csrc/cpu/chain.cpp."""

    _fields_ = [("room", ctypes.c_int64), *((name, ctypes.c_void_p) for name in Chain._fields)]


_DTYPES = torch.int64, torch.float64, *3 * [torch.int32], torch.float64, torch.int64


@native.custom_op("trace")
def _trace(
    walk: list[Tensor], table: Tensor, latest: Tensor, source: Tensor, floor: float, expected: int
) -> list[Tensor]:
    view = WalkView(walk)
    room, cells = 2 * max(expected, view.nodes, view.slots), torch.tensor(-1)
    while cells < 0:
        _require_room(room)
        sizes = 6 * [room] + [view.steps + 1]
        chain = [native.empty(source.device, *own) for own in zip(_DTYPES, sizes, strict=True)]
        native.call(
            "trace",
            source.device,
            view,
            native.address(table, torch.float64, view.steps + 1, view.nodes),
            native.address(latest, torch.int32, view.nodes),
            native.address(source, torch.float64, view.nodes),
            floor,
            ChainView(room, *(part.data_ptr() for part in chain)),
            native.address(cells, torch.int64),
        )
        room *= 3
    sizes = 2 * [int(cells)] + 4 * [int(chain[-1][-1])] + [view.steps + 1]
    return [part.resize_(size) for part, size in zip(chain, sizes, strict=True)]


@_trace.register_fake
def _(walk: list[Tensor], table: Tensor, *_: Any) -> list[Tensor]:
    cells, arcs = (torch.library.get_ctx().new_dynamic_size() for _ in range(2))
    sizes = 2 * [cells] + 4 * [arcs] + [table.size(0)]
    return [table.new_empty(size, dtype=kind) for size, kind in zip(sizes, _DTYPES, strict=True)]


def carry(chain: Chain, charge: Tensor, ahead: Tensor, behind: Tensor | None = None) -> Tensor:
    """`pull_` on `ahead`, or `push_` on `behind`, with any `charge` on each arc. Native only.

    The push returns, for each arc, what its flow pays along its whole paths.
    """
    arcs, cells = len(chain.origin), len(chain.cell)
    by_arc = native.empty(charge.device, torch.float64, 0 if behind is None else arcs)
    native.call(
        "carry",
        charge.device,
        *chain.arcs(),
        native.address(chain.mass, torch.float64, cells),
        native.address(charge, torch.float64, arcs) if len(charge) else None,
        native.address(ahead, torch.float64, cells),
        None if behind is None else native.address(behind, torch.float64, cells),
        native.address(by_arc, torch.float64, -1),
    )
    return by_arc
