"""Sparing memory, and refusing a request beyond it before the system ends the process."""

import ctypes
import math
import mmap
import sys
from pathlib import Path

import psutil
import torch

# A container may be allowed less than its machine has.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_LARGE = 2**26


def memory_limit() -> int:
    """The bytes of main memory that this process could take."""
    limits = [psutil.virtual_memory().available]
    for path in _CONTAINER_LIMITS:
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def require_memory(what: str, size: float, remedy: str) -> None:
    """Raise `ValueError` if `what`, which takes `size` bytes, cannot fit."""
    if size > _LARGE and size > (limit := memory_limit()):
        raise ValueError(
            f"{what} would take {size / 1e9:,.1f} GB, and the limit is the {limit / 1e9:,.1f} GB "
            f"of memory that is free. {remedy}"
        )


def return_freed_memory() -> None:
    """Glibc keeps what tensors of up to 32 MB leave behind, and larger ones cannot use it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def sparse_zeros(*shape: int) -> torch.Tensor:
    """A float64 table on the CPU. A large one takes memory only for the pages that are written."""
    size = 8 * math.prod(shape)
    if size <= _LARGE or not hasattr(mmap, "MADV_NOHUGEPAGE"):
        return torch.zeros(shape, dtype=torch.float64)
    pages = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    pages.madvise(mmap.MADV_NOHUGEPAGE)
    return torch.frombuffer(pages, dtype=torch.float64).view(shape)
