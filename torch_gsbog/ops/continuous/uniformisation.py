"""exp(A) as a Poisson mixture of the powers of B = A + shift · I, none of which is negative.

Terms are added until none changes any entry by 10⁻¹² of itself. A step in which the Poisson clock
ticks too often for one series is cut into equal parts.
"""

import ctypes
import math
from collections.abc import Iterator
from itertools import count

import torch
from torch import Tensor

from torch_gsbog.ops import native
from torch_gsbog.ops.continuous.generator import Generator
from torch_gsbog.ops.continuous.jumps import Stretch, Timed
from torch_gsbog.ops.segments import segment_logsumexp

# The most ticks in one series, and in one whose terms particles must evaluate.
_TICKS, _SAMPLED_TICKS = 256, 32
# In nats: the most that plain numbers can give.
_DEEPEST_PLAIN = 600.0
_LOG_TOLERANCE = math.log(1e-12)


class Uniformised:
    """Carries rows of logarithms through the steps of a generator.

    Args:
        generator: The chain.
        depth: Entries that are this many nats below a row's largest may be lost. If it is finite,
            the native kernel works on plain numbers.
    """

    def __init__(self, generator: Generator, depth: float) -> None:
        self.generator, self.depth = generator, depth

    @classmethod
    def reaching(cls, generator: Generator, depth: float) -> "Uniformised":
        """At least so deep."""
        return cls(generator, depth if depth <= _DEEPEST_PLAIN else math.inf)

    @property
    def log_largest(self) -> Tensor:
        """A bound on the log of the entries of exp(A), [1 or steps]."""
        return self.generator.growth

    def on(self, generator: Generator) -> "Uniformised":
        """The same method for another generator."""
        return Uniformised(generator, self.depth)

    def carry(
        self, rows: Tensor, forwards: bool, first: int = 0, last: int | None = None
    ) -> Tensor:
        """From one level to another. The cost of each level is paid on leaving it."""
        part = self.generator.window(first, self.generator.steps if last is None else last)
        if part.is_steady:
            # One long series has far fewer terms than many short ones.
            rows = rows - part.level[part.level_row[0 if forwards else -1]]
            part = part.paced(part.steps, 1)
        return _carry(part, self.depth, rows, forwards, None)

    def table(self, values: Tensor, forwards: bool) -> Tensor:
        """One row at every level, [steps + 1, N]."""
        table = values.new_empty(self.generator.steps + 1, len(values))
        table[0 if forwards else -1] = values
        _carry(self.generator, self.depth, values[None], forwards, table)
        return table

    def exposures(self, u: Tensor, v: Tensor, every_slot: bool) -> Tensor:
        """log ∫ u(s, x) · v(s, y) ds over each step, given u at its start and v at its end.

        That is for each slot x→y, or else for y = x alone.
        """
        chain = self.generator
        if not native.available("series_integral", u.device):
            series = (_Series(chain, step, self.depth) for step in range(chain.steps))
            ends = zip(series, u, v, strict=True)
            return torch.stack([own.integral(start, end, every_slot) for own, start, end in ends])
        found = u.new_empty(chain.steps, len(chain.pattern.head) if every_slot else chain.nodes)
        given = (native.address(x, torch.float64, chain.steps, chain.nodes) for x in (u, v))
        out = native.address(found, torch.float64, chain.steps, -1)
        native.call(
            "series_integral", u.device, _View(chain, self.depth), *given, int(every_slot), out
        )
        return found

    def stretches(self, u: Tensor, v: Tensor) -> Iterator[Timed]:
        """The potential within each step, in the order of time."""
        most = 64
        for step, end in enumerate(v):
            whole = self.generator.window(step, step + 1)
            parts = int(_parts(whole, _SAMPLED_TICKS))
            part, ends = whole.paced(1 / parts, parts), end[None]
            if parts > 1:
                ends = Uniformised(part, self.depth).table(end, False)[1:]
            for place, ahead in enumerate(ends):
                terms = _terms(part, self.depth, ahead, most)
                most, scale = len(terms) + 8, terms.amax(0).clamp_(min=-1e300)
                coefficients = terms.sub_(scale).exp_().T.contiguous()
                layout = part.pattern.ptr, part.pattern.head, part.log_jump[0]
                stretch = Stretch(*layout, part.decay[0] - part.shift, scale, coefficients)
                yield step, place / parts, 1 / parts, stretch


def _parts(generator: Generator, ticks: int = _TICKS) -> Tensor:
    return (generator.ticks / ticks).ceil().clamp(min=1).long()


def _carry(
    generator: Generator, depth: float, rows: Tensor, forwards: bool, table: Tensor | None
) -> Tensor:
    if native.available("series_carry", rows.device):
        rows, shape = rows.clone(memory_format=torch.contiguous_format), (-1, generator.nodes)
        out = (
            None if x is None else native.address(x, torch.float64, *shape) for x in (rows, table)
        )
        native.call(
            "series_carry", rows.device, _View(generator, depth), int(forwards), len(rows), *out
        )
        return rows
    for step in range(generator.steps)[:: 1 if forwards else -1]:
        series = _Series(generator, step, depth)
        rows = rows - generator.level[generator.level_row[step + (not forwards)]]
        for _ in range(series.parts):
            rows = series.carry(rows, forwards)
        if table is not None:
            table[step + forwards] = rows[0]
    return rows


def _terms(generator: Generator, depth: float, v: Tensor, most: int) -> Tensor:
    """The terms of exp(B) · v in the first step, [terms, N]. `most` is a guess at their number."""
    if not native.available("series_terms", v.device):
        return torch.cat([term for term, _ in _Series(generator, 0, depth).terms(v[None], False)])
    terms, found = v.new_empty(most, generator.nodes), v.new_zeros((), dtype=torch.long)
    given = _View(generator, depth), native.address(v, torch.float64, generator.nodes), most
    out = native.address(terms, torch.float64, most, -1), native.address(found, torch.int64)
    native.call("series_terms", v.device, *given, *out)
    return terms[: int(found)] if found <= most else _terms(generator, depth, v, int(found))


class _Series:
    """The scatter version of `Series` in csrc/cpu/uniformisation.cpp: one part of one step."""

    def __init__(self, generator: Generator, step: int, depth: float) -> None:
        own, pattern = generator.window(step, step + 1), generator.pattern
        self.parts, self._depth, self._closed = int(_parts(own)), depth, own.decay[0] == torch.inf
        self._tail, self._head, self._shift = (
            pattern.tail,
            pattern.head.long(),
            own.shift / self.parts,
        )
        weight = own.log_jump[0].index_copy(0, pattern.stays, (own.shift - own.decay[0]).log())
        shut = self._closed[self._tail] | self._closed[self._head]
        self._log_weight = weight.masked_fill_(shut, -torch.inf) - math.log(self.parts)

    def terms(self, rows: Tensor, forwards: bool) -> Iterator[tuple[Tensor, Tensor]]:
        """Each term, and the sum so far."""
        term = total = rows.masked_fill(self._closed, -torch.inf)
        floor = term.amax(1, keepdim=True) - self._depth
        yield term, total
        for n in count(1):
            term = self._times(term, forwards) - math.log(n)
            yield term, (total := total.logaddexp(term))
            if not bool((term > torch.maximum(total + _LOG_TOLERANCE, floor)).any()):
                return

    def carry(self, rows: Tensor, forwards: bool) -> Tensor:
        for _, total in self.terms(rows, forwards):
            rows = total
        return rows - self._shift

    def integral(self, u: Tensor, v: Tensor, every_slot: bool) -> Tensor:
        u, ends = u[None], [v.masked_fill(self._closed, -torch.inf)[None]]
        while len(ends) < self.parts:
            ends.append(self.carry(ends[-1], False))
        total = u.new_tensor(-torch.inf)
        for end in reversed(ends):
            terms, sums = zip(*self.terms(u, True), strict=True)
            u, ahead = sums[-1] - self._shift, end
            # Horner's scheme sums over the powers that may follow each of u's.
            for n in range(len(terms), 0, -1):
                here = terms[n - 1] - math.log(n)
                total = total.logaddexp(
                    here[:, self._tail] + ahead[:, self._head] if every_slot else here + ahead
                )
                ahead = end.logaddexp(self._times(ahead, False) - math.log(n))
        return total[0] - self._shift - math.log(self.parts)

    def _times(self, rows: Tensor, forwards: bool) -> Tensor:
        read, written = (self._tail, self._head) if forwards else (self._head, self._tail)
        return segment_logsumexp(self._log_weight[:, None] + rows.T[read], written, rows.size(1)).T


class _View(ctypes.Structure):
    """`Generator` in csrc/cpu/uniformisation.cpp."""

    _fields_ = [
        *(
            (name, ctypes.c_int64)
            for name in ("nodes", "slots", "steps", "jump_rows", "decay_rows")
        ),
        ("depth", ctypes.c_double),
        *((name, ctypes.c_void_p) for name in ("ptr", "head", "by_degree", "log_jump", "decay")),
        *((name, ctypes.c_void_p) for name in ("shift", "parts", "level", "level_row")),
    ]

    def __init__(self, chain: Generator, depth: float) -> None:
        pattern, nodes, slots, rows = (
            chain.pattern,
            chain.nodes,
            len(chain.pattern.head),
            len(chain.decay),
        )
        self._kept = parts = _parts(chain)
        super().__init__(
            *(nodes, slots, chain.steps, len(chain.log_jump), rows, depth),
            native.address(pattern.ptr, torch.int64, nodes + 1),
            native.address(pattern.head, torch.int32, slots),
            native.address(pattern.by_degree, torch.int64, nodes),
            native.address(chain.log_jump, torch.float64, -1, slots),
            native.address(chain.decay, torch.float64, rows, nodes),
            native.address(chain.shift, torch.float64, rows),
            native.address(parts, torch.int64, rows),
            native.address(chain.level, torch.float64, -1, nodes),
            native.address(chain.level_row, torch.int64, chain.steps + 1),
        )
