"""Event-driven sampling of a chain that a potential φ tilts, with no grid in time.

A particle at x stays for a time t with the chance exp(A_xx t) · φ(now + t, x) / φ(now, x), which
is inverted by Newton's method. It then jumps to y in proportion to A_xy · φ(y).
"""

import ctypes
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.ops import native
from torch_gsbog.ops.random import uniform
from torch_gsbog.ops.segments import expand_rows

_ROUNDS, _TOLERANCE = 100, 1e-8


class Stretch(NamedTuple):
    """A stretch of time in which φ(x) = exp(log_scale(x) − λs) · Σ coefficients[x, n] · sⁿ.

    Here s is the share of the stretch that is still to go. `Stretch` in csrc/jumps.h.
    """

    ptr: Tensor  # int64 [N + 1]
    head: Tensor  # int32 [slots]
    log_jump: Tensor  # [slots]
    decay: Tensor  # [N]: −A_xx times the stretch's length, less λ
    log_scale: Tensor  # [N]
    coefficients: Tensor  # [N, terms]

    def at(self, nodes: Tensor, to_go: Tensor) -> tuple[Tensor, Tensor]:
        """The nodes' polynomials, and their slopes."""
        value = slope = torch.zeros_like(to_go)
        for coefficient in reversed(self.coefficients[nodes].unbind(1)):
            value, slope = coefficient.addcmul(value, to_go), value.addcmul(slope, to_go)
        return value.clamp(min=0), slope


Timed = tuple[int, float, float, Stretch]
"""A step, the start and the length of a stretch within it, and that stretch."""


class Passage(NamedTuple):
    """What particles did in a stretch. Jumps are listed by particle, and then in time."""

    end: Tensor  # [particles]
    jumps: Tensor  # [particles]: how many each made
    time: Tensor  # [jumps], as a share of the stretch
    slot: Tensor  # [jumps]


def jump_through(stretch: Stretch, start: Tensor, seed: int, stream: int, listed: bool) -> Passage:
    """Take particles through a stretch. Unless `listed`, their jumps are only counted."""
    run = _native if native.available("jumps", start.device) else _scatter
    return run(stretch, start, seed, stream, listed)


def _scatter(stretch: Stretch, start: Tensor, seed: int, stream: int, listed: bool) -> Passage:
    end, count = start.clone(), torch.zeros_like(start)
    moving = torch.arange(len(start), device=start.device)
    elapsed = stretch.decay.new_zeros(len(start))
    events = [(moving[:0], elapsed[:0], moving[:0])]
    while len(moving):
        draw = (moving << 32) + 2 * count[moving]
        held = _holding_times(stretch, end[moving], 1 - elapsed, -uniform(seed, stream, draw).log())
        moving, draw, elapsed = (each[held >= 0] for each in (moving, draw, elapsed + held))
        slot = _pick(
            stretch, end[moving], 1 - elapsed.clamp_(max=1), uniform(seed, stream, draw + 1)
        )
        moving, elapsed, slot = (each[slot >= 0] for each in (moving, elapsed, slot))
        end[moving] = stretch.head[slot].long()
        count[moving] += 1
        if listed:
            events.append((moving, elapsed, slot))
    particle, time, slot = map(torch.cat, zip(*events, strict=True))
    order = particle.argsort(stable=True)
    return Passage(end, count, time[order], slot[order])


def _holding_times(stretch: Stretch, nodes: Tensor, to_go: Tensor, goal: Tensor) -> Tensor:
    (first, slope), rate = stretch.at(nodes, to_go), stretch.decay[nodes]
    leaves = (first > 0) & (rate * to_go + (first / stretch.coefficients[nodes, 0]).log() > goal)
    low = time = torch.zeros_like(goal)
    high, value, missing, unsettled = to_go, first, goal, leaves
    for _ in range(_ROUNDS):
        unsettled = unsettled & ~(missing.abs() < _TOLERANCE)
        if not bool(unsettled.any()):
            break
        low, high = time.where(missing > 0, low), high.where(missing > 0, time)
        newton = time + missing / (rate + slope / value)
        time = newton.where((newton > low) & (newton < high), (low + high) / 2).where(
            unsettled, time
        )
        value, slope = stretch.at(nodes, to_go - time)
        missing = goal - rate * time - (first / value).log()
    return time.where(leaves, -1.0)


def _pick(stretch: Stretch, nodes: Tensor, to_go: Tensor, draw: Tensor) -> Tensor:
    owner, slot = expand_rows(stretch.ptr, nodes)
    head = stretch.head[slot].long()
    logit = stretch.log_jump[slot] + stretch.log_scale[head] - stretch.log_scale[nodes[owner]]
    weight = (logit.exp() * stretch.at(head, to_go[owner])[0]).nan_to_num_(0)
    total = torch.zeros_like(draw).index_add_(0, owner, weight)
    # As shares, the weights of all particles keep their digits in one running sum.
    is_open = (total > 0).double()
    bounds = (weight / total[owner]).nan_to_num_(0).cumsum(0)
    place = torch.searchsorted(bounds, is_open.cumsum(0) - is_open + draw, right=True)
    return slot[place.clamp_(max=len(slot) - 1)].where(total > 0, -1)


class _StretchView(ctypes.Structure):
    _fields_ = [("terms", ctypes.c_int64), *((name, ctypes.c_void_p) for name in Stretch._fields)]


class _ParticlesView(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_int64) for name in ("size", "seed", "stream")),
        *((name, ctypes.c_void_p) for name in ("start", "end", "count", "first", "time", "slot")),
    ]


def _native(stretch: Stretch, start: Tensor, seed: int, stream: int, listed: bool) -> Passage:
    (nodes, terms), device = stretch.coefficients.shape, native.common_device(start, *stretch)
    if bool(((start < 0) | (start >= nodes)).any()):
        raise ValueError(f"Particles must start at nodes 0 to {nodes - 1}.")
    view = _StretchView(
        terms,
        native.address(stretch.ptr, torch.int64, nodes + 1),
        native.address(stretch.head, torch.int32, -1),
        native.address(stretch.log_jump, torch.float64, len(stretch.head)),
        native.address(stretch.decay, torch.float64, nodes),
        native.address(stretch.log_scale, torch.float64, nodes),
        native.address(stretch.coefficients, torch.float64, nodes, terms),
    )
    end, count = torch.empty_like(start), torch.empty_like(start)
    buffers = [native.address(each, torch.int64, -1) for each in (start, end, count)]
    native.call("jumps", device, view, _ParticlesView(len(start), seed, stream, *buffers))
    total = int(count.sum()) if listed else 0
    time, slot = stretch.decay.new_empty(total), start.new_empty(total)
    if total:
        # The same draws give the same jumps, for which there is now room.
        first = count.cumsum(0) - count
        buffers += [native.address(each, each.dtype, -1) for each in (first, time, slot)]
        native.call("jumps", device, view, _ParticlesView(len(start), seed, stream, *buffers))
    return Passage(end, count, time, slot)
