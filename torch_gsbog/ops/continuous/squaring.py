"""exp(A) of a stiff chain: a short series for a tiny interval, squared until it spans a step.

No term is negative, so the smallest entries are as exact as the largest. Rows are renormalised
after every squaring, or else each would double the rounding in their sums.
"""

import math
from bisect import bisect
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.integrate import newton_cotes
from torch import Tensor

from torch_gsbog.memory import require_memory
from torch_gsbog.ops.continuous.generator import Generator
from torch_gsbog.ops.continuous.jumps import Stretch, Timed
from torch_gsbog.ops.continuous.uniformisation import Uniformised
from torch_gsbog.ops.native import threads_to_torch

# The shortest interval has this many ticks, or forced jumps, at most. Its series is then exact.
_TICKS, _TERMS = 1 / 16, 8
_KEPT_BYTES = 2**29
# Entries are held times this, which puts the upper half of a float64's range to use.
_UNIT = 2.0**460
# A stretch has this many equal parts. It is smooth once the highest difference of u and v over
# them is this small beside the value, at every node whose visits make that matter.
_PARTS, _SMOOTH, _NEGLIGIBLE = 8, 1e-5, 1e-9
_QUADRATURE = torch.from_numpy(newton_cotes(_PARTS, 1)[0] / _PARTS)
_DIFFERENCE = torch.from_numpy(np.diff(np.eye(_PARTS + 1), _PARTS)[:, 0])
_TO_GO = torch.linspace(1, 0, _PARTS + 1, dtype=torch.float64)
_COEFFICIENTS = torch.linalg.inv(torch.linalg.vander(_TO_GO))


def squarings(generator: Generator) -> Tensor:
    """How many a step takes, [1 or steps]."""
    fastest = torch.maximum(generator.ticks, generator.shift.abs()).clamp(generator.nodes, 1e300)
    return (fastest / _TICKS).log2().ceil().long()


class Squared:
    """As `Uniformised`, with a dense matrix for each run of equal steps."""

    # In nats, from the unit down to the least float64.
    depth = 1020.0

    def __init__(self, generator: Generator) -> None:
        self.generator, count = generator, int(squarings(generator).max())
        one, runs = 8 * generator.nodes**2, len(generator.runs)
        self._stride = 1 if one * count * runs <= _KEPT_BYTES else math.isqrt(count)
        size = one * (count // self._stride + 2)
        what = f"Squaring the rates of {generator.nodes:,} nodes"
        require_memory(what, size + one * (self._stride + 3), "Lump some of the states.")
        self._room, self._kept = max(1, _KEPT_BYTES // size), dict[int, _Exponential]()
        self._largest: dict[int, float] = {}

    @property
    def log_largest(self) -> Tensor:
        """It is known once every step has been passed."""
        return self.generator.decay.new_tensor(
            [self._largest[run.start] for run in self.generator.runs for _ in run]
        )

    def on(self, generator: Generator) -> "Squared":
        return Squared(generator)

    def carry(
        self, rows: Tensor, forwards: bool, first: int = 0, last: int | None = None
    ) -> Tensor:
        level, row = self.generator.level, self.generator.level_row
        for step in range(self.generator.steps)[first:last][:: 1 if forwards else -1]:
            run = self.generator.runs[
                bisect(self.generator.runs, step, key=lambda run: run.start) - 1
            ]
            rows = self._of(run.start).apply(rows - level[row[step + (not forwards)]], forwards)
        return rows

    def table(self, values: Tensor, forwards: bool) -> Tensor:
        rows, order = [values[None]], 1 if forwards else -1
        for step in range(self.generator.steps)[::order]:
            rows.append(self.carry(rows[-1], forwards, step, step + 1))
        return torch.cat(rows[::order])

    def exposures(self, u: Tensor, v: Tensor, every_slot: bool) -> Tensor:
        runs = [slice(run.start, run.stop) for run in self.generator.runs]
        return torch.cat(
            [self._of(run.start).exposures(u[run], v[run], every_slot) for run in runs]
        )

    def stretches(self, u: Tensor, v: Tensor) -> Iterator[Timed]:
        for run in self.generator.runs:
            ends = u[run.start : run.stop], v[run.start : run.stop]
            for step, start, length, stretch in self._of(run.start).stretches(*ends):
                yield run[step], start, length, stretch

    def _of(self, first: int) -> "_Exponential":
        """That of the run which starts at this step."""
        if first not in self._kept:
            if len(self._kept) == self._room:
                self._kept.popitem()
            self._kept[first] = _Exponential(self.generator.window(first, first + 1), self._stride)
            self._largest[first] = self._kept[first].log_largest()
        return self._kept[first]


class _Power(NamedTuple):
    """exp(hA) = exp(log_scale) · matrix / _UNIT."""

    matrix: Tensor
    log_scale: float
    killed: Tensor | None  # 1 less the row sums, for as long as the scale is 1

    def squared(self) -> "_Power":
        with threads_to_torch(len(self.matrix) ** 3 / 32):
            matrix, killed = (self.matrix @ self.matrix).div_(_UNIT), self.killed
        if killed is not None:
            killed = killed + self.matrix @ killed / _UNIT
            total = (matrix.sum(1) / _UNIT + killed).where(killed > -1, 1.0)
            matrix, killed = matrix.div_(total[:, None]), killed / total
        # Subnormal numbers would slow the next product down many times.
        top = torch.threshold_(matrix, 1e-307, 0.0).max().item() / _UNIT
        if killed is not None and 1e-9 < top < 1e9:
            return _Power(matrix, 0.0, killed)
        return _Power(matrix.div_(top), 2 * self.log_scale + math.log(top), None)

    def apply(self, values: Tensor, forwards: bool) -> Tensor:
        top = values.amax(-1, keepdim=True).clamp_(min=-1e300) - math.log(_UNIT)
        product = (values - top).exp_() @ (self.matrix if forwards else self.matrix.T)
        return product.div_(_UNIT).log_().add_(top + self.log_scale)


class _Mesh(NamedTuple):
    """Stretches of one length, with u and v between their parts, [stretches, parts + 1, N]."""

    places: list[
        tuple[int, int]
    ]  # each one's step, and how many of its length come before it there
    u: Tensor
    v: Tensor

    def select(self, chosen: Tensor) -> "_Mesh":
        places = [self.places[index] for index in chosen.nonzero().squeeze(1).tolist()]
        return _Mesh(places, self.u[chosen], self.v[chosen])

    def growth(self) -> Tensor:
        """The log of the factor by which v grows towards the start, for the mass as a whole."""
        middle = self.u[:, _PARTS // 2]
        first, last = ((middle + self.v[:, end]).logsumexp(1) for end in (0, -1))
        return (first - last).nan_to_num_(0, 0, 0)

    def shapes(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """u and v without that growth: each over its node's largest, and the logs of those."""
        trend = self.growth()[:, None, None] * _TO_GO.to(self.u)[:, None]
        u, v = self.u + trend, self.v - trend
        u_scale, v_scale = (each.amax(1, keepdim=True).clamp_(min=-1e300) for each in (u, v))
        return u.sub_(u_scale).exp_(), v.sub_(v_scale).exp_(), u_scale[:, 0], v_scale[:, 0]


class _Exponential:
    """That of one step, and its powers of a half, a quarter and so on. Every `stride`th is kept."""

    def __init__(self, step: Generator, stride: int) -> None:
        self._step, self._top, self._stride = step, int(squarings(step)), stride
        self._closed, pattern = step.decay[0] == torch.inf, step.pattern
        self._decay = step.decay[0].where(~self._closed, step.shift)
        jump, shut = (
            step.log_jump.exp().masked_fill_(self._closed[pattern.tail], 0),
            self._closed[pattern.head],
        )
        self._killing = (step.killing + pattern.row_sums(jump * shut))[0].where(
            ~self._closed, step.shift
        )
        self._jump = jump.masked_fill_(shut, 0.0)

    def log_largest(self) -> float:
        whole = self._kept[-1]
        return whole.log_scale + math.log(whole.matrix.max().item() / _UNIT)

    def apply(self, rows: Tensor, forwards: bool) -> Tensor:
        return self._kept[-1].apply(rows.masked_fill(self._closed, -torch.inf), forwards)

    def exposures(self, u: Tensor, v: Tensor, every_slot: bool) -> Tensor:
        pattern, weights = self._step.pattern, _QUADRATURE.to(u)[:, None]
        tail, head = (pattern.tail, pattern.head.long()) if every_slot else (slice(None),) * 2
        totals = u.new_full((len(u), len(pattern.head) if every_slot else u.size(1)), -torch.inf)
        for mesh, length, _ in self._meshes(u, v):
            for (step, _), *shapes in zip(mesh.places, *mesh.shapes(), strict=True):
                left, right, left_scale, right_scale = shapes
                area = (length * weights * left[:, tail] * right[:, head]).sum(0).clamp_(min=0)
                area = area.log_() + left_scale[tail] + right_scale[head]
                totals[step] = totals[step].logaddexp(area)
        return totals

    def stretches(self, u: Tensor, v: Tensor) -> Iterator[Timed]:
        one, found = self._step, []
        for mesh, length, smooth in self._meshes(u, v):
            _, values, _, scales = mesh.shapes()
            coefficients = values.mT @ _COEFFICIENTS.to(u).T
            coefficients[..., 0] = values[:, -1]
            decay = length * self._decay + mesh.growth()[:, None]
            for i, (step, place) in enumerate(mesh.places):
                layout = one.pattern.ptr, one.pattern.head, one.log_jump[0]
                stretch = Stretch(*layout, decay[i], scales[i], coefficients[i])
                if not smooth:
                    exact = Uniformised(one.paced(length, 1), math.inf)
                    stretch = next(exact.stretches(u, mesh.v[i, -1:]))[-1]
                found.append((step, place * round(math.ldexp(length, self._top)), length, stretch))
        for step, start, length, stretch in sorted(found, key=lambda each: each[:2]):
            yield step, start / 2**self._top, length, stretch

    @cached_property
    def _kept(self) -> list[_Power]:
        """Every so many powers from the shortest on, and then the longest."""
        kept = [power := self._shortest()]
        for level in range(1, self._top + 1):
            power = power.squared()
            if level % self._stride == 0 or level == self._top:
                kept.append(power)
        return kept

    def _shortest(self) -> _Power:
        pattern, size, length = self._step.pattern, self._step.nodes, 2.0**-self._top
        shift = self._step.shift.item()
        # One more state takes in what is killed.
        shifted = self._decay.new_zeros(size + 1, size + 1)
        entries = (pattern.tail, pattern.head.long())
        weight = self._jump[0].index_copy(0, pattern.stays, shift - self._decay)
        shifted.index_put_(entries, length * weight, accumulate=True)
        shifted[:size, size], shifted[size, size] = length * self._killing, length * shift
        sparse = size > 256 and 20 * len(entries[0]) < size**2
        factor = shifted.to_sparse() if sparse else shifted
        total = identity = _UNIT * torch.eye(size + 1).to(shifted)
        for n in range(_TERMS, 0, -1):
            total = torch.addmm(identity, factor, total, alpha=1 / n)
        total *= math.exp(-length * shift)
        return _Power(total[:size, :size].contiguous(), 0.0, total[:size, size] / _UNIT)

    def _shorter(self) -> Iterator[_Power]:
        """The powers from half a step down. Those that were not kept are made again."""
        for first in reversed(range(0, self._top, self._stride)):
            powers = [self._kept[first // self._stride]]
            while len(powers) < min(self._stride, self._top - first):
                powers.append(powers[-1].squared())
            yield from reversed(powers)

    def _meshes(self, u: Tensor, v: Tensor) -> Iterator[tuple[_Mesh, float, bool]]:
        """Halve the steps until u and v are smooth on each stretch, or nothing is stiff there."""
        u, v = (each.masked_fill(self._closed, -torch.inf) for each in (u, v))
        ends = torch.stack([u, self.apply(u, True)], 1), torch.stack([self.apply(v, False), v], 1)
        mesh, length = _Mesh([(step, 0) for step in range(len(u))], *ends), 1.0
        leaving = self._step.pattern.row_sums(self._jump)[0]
        for power in self._shorter():
            mesh = _refined(mesh, power)
            if mesh.u.size(1) <= _PARTS:
                continue
            if mesh.u.size(1) > _PARTS + 1:
                mesh, length = _halved(mesh), length / 2
            rough = _is_rough(mesh, length * leaving)
            yield mesh.select(~rough), length, True
            if not (mesh := mesh.select(rough)).places:
                return
        yield mesh, length, False


def _refined(mesh: _Mesh, half_a_part: _Power) -> _Mesh:
    def interleaved(known: Tensor, between: Tensor) -> Tensor:
        values = known.new_empty(len(known), 2 * known.size(1) - 1, known.size(2))
        values[:, ::2], values[:, 1::2] = known, between
        return values

    u = interleaved(mesh.u, half_a_part.apply(mesh.u[:, :-1], True))
    return _Mesh(mesh.places, u, interleaved(mesh.v, half_a_part.apply(mesh.v[:, 1:], False)))


def _halved(mesh: _Mesh) -> _Mesh:
    places = [(step, 2 * place + half) for half in (0, 1) for step, place in mesh.places]
    u, v = (torch.cat([each[:, : _PARTS + 1], each[:, _PARTS:]]) for each in (mesh.u, mesh.v))
    return _Mesh(places, u, v)


def _is_rough(mesh: _Mesh, jumps: Tensor) -> Tensor:
    u, v, u_scale, v_scale = mesh.shapes()
    wiggle = torch.maximum(*((_DIFFERENCE.to(u) @ each).abs_() for each in (u, v)))
    log_mass = (mesh.u[:, 0] + mesh.v[:, 0]).logsumexp(1, keepdim=True)
    visits = (u_scale + v_scale - log_mass).exp_() * (1 + jumps)
    return ((wiggle > _SMOOTH) & (wiggle * visits > _NEGLIGIBLE)).any(1)
