"""Which origins can be at which nodes after some steps: 64 origins to a word, on the host."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.sparse import csr_array

from torch_gsbog.ops import native
from torch_gsbog.ops.walk import reverse_steps


@dataclass(frozen=True)
class Passages:
    """The moves that are open, as CSR. Staying put is a move like any other."""

    ptr: np.ndarray  # int64 [N + 1]
    head: np.ndarray  # int32 [slots]
    open: np.ndarray  # bool [1 or steps, slots]
    duration: np.ndarray | None = None  # int32 [slots], if some move takes more than one step

    @property
    def num_nodes(self) -> int:
        return len(self.ptr) - 1

    @property
    def changes(self) -> bool:
        """Whether the open moves differ from step to step."""
        return len(self.open) > 1

    @cached_property
    def tail(self) -> np.ndarray:
        return np.repeat(np.arange(self.num_nodes, dtype=np.int32), np.diff(self.ptr))

    @cached_property
    def reverse(self) -> "Passages":
        """The graph transposed and time reversed."""
        slots = np.arange(len(self.head))
        turned = csr_array((slots, self.head, self.ptr), shape=(self.num_nodes,) * 2).tocsc()
        is_open, duration = self.open[::-1], None
        if self.duration is not None:
            is_open = reverse_steps(*map(torch.from_numpy, (self.open, self.duration))).numpy()
            duration = self.duration[turned.data]
        ptr, head = turned.indptr.astype(np.int64), turned.indices.astype(np.int32)
        return Passages(ptr, head, is_open.take(turned.data, axis=1), duration)

    def spread(self, marks: np.ndarray, first: int, last: int) -> np.ndarray:
        """Carry each bit of `marks`, int64 [words, N], along every path between two levels."""
        is_open = self.open[first:last] if self.changes else self.open
        run = self._native if native.available("spread", torch.device("cpu")) else self._scatter
        marks = marks.copy()
        if last > first:
            run(marks, is_open, last - first)
        return marks

    def reached(self, origins: np.ndarray, steps: int) -> np.ndarray:
        """Where a particle from any of `origins` can be after `steps` steps. Both are bool [N]."""
        return self.spread(origins[None].astype(np.int64), 0, steps)[0] != 0

    def _scatter(self, marks: np.ndarray, is_open: np.ndarray, steps: int) -> None:
        delay = np.zeros_like(self.head) if self.duration is None else self.duration - 1
        is_open, delay = is_open & (delay < steps), delay * (delay < steps)
        for word in marks:
            ring, steady = np.zeros((delay.max() + 1, len(word)), dtype=word.dtype), 0
            for step in range(steps):
                leaving = word[self.tail] * is_open[step % len(is_open)]
                np.bitwise_or.at(ring, ((step + delay) % len(ring), self.head), leaving)
                moved = ring[step % len(ring)]
                steady = steady + 1 if np.array_equal(moved, word) else 0
                if len(is_open) == 1 and steady == len(ring):
                    break
                word[:], moved[:] = moved, 0

    def _native(self, marks: np.ndarray, is_open: np.ndarray, steps: int) -> None:
        rows, slots = steps if self.changes else 1, len(self.head)
        duration = None if self.duration is None else torch.from_numpy(self.duration)
        native.call(
            "spread",
            torch.device("cpu"),
            self.num_nodes,
            rows,
            native.address(torch.from_numpy(self.ptr), torch.int64, -1),
            native.address(torch.from_numpy(self.head), torch.int32, slots),
            native.address(torch.from_numpy(is_open), torch.bool, rows, slots),
            None if duration is None else native.address(duration, torch.int32, slots),
            steps,
            len(marks),
            native.address(torch.from_numpy(marks), torch.int64, -1, self.num_nodes),
        )
