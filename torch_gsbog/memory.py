"""Refusing a request beyond memory at once, before the system ends the process for it."""

from pathlib import Path

import psutil

# A container may be allowed less than its machine has.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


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
    if size > 2**26 and size > (limit := memory_limit()):
        raise ValueError(
            f"{what} would take {size / 1e9:,.1f} GB, and the limit is the {limit / 1e9:,.1f} GB "
            f"of memory that is free. {remedy}"
        )
