"""A quick refusal for requests that cannot fit, before the system starts to swap or kills us."""

import functools
import os
from contextlib import suppress
from pathlib import Path

import torch

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(request: str, size: int, remedy: str, device: torch.device) -> None:
    """Raise if `request`, which takes `size` bytes, is beyond all the memory that `device` has."""
    limit = memory_limit(device)
    if size > limit:
        raise ValueError(
            f"{request} would take {min(size, 10**300) / 1e9:.3g} GB, but the memory limit on "
            f"{device} is {limit / 1e9:.3g} GB. {remedy}"
        )


@functools.cache
def memory_limit(device: torch.device) -> int:
    """The device's memory in bytes, or the container's share where that is less."""
    if device.type == "cuda":
        return int(torch.cuda.get_device_properties(device).total_memory)
    limits = [2**47]  # the address space, for systems that tell nothing
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)
