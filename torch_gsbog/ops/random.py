"""Counter-based random numbers, bit for bit those of csrc/random.h.

A draw depends only on (seed, level, index), so not on the thread or device that makes it.
"""

import operator

import torch
from torch import Tensor


def _signed(value: int) -> int:
    return (value + 2**63) % 2**64 - 2**63


_GOLDEN = _signed(0x9E3779B97F4A7C15)


def _shift(bits: Tensor, places: int) -> Tensor:
    return (bits >> places) & ((1 << (64 - places)) - 1)


def _mix(bits: Tensor) -> Tensor:
    bits = (bits ^ _shift(bits, 30)) * _signed(0xBF58476D1CE4E5B9)
    bits = (bits ^ _shift(bits, 27)) * _signed(0x94D049BB133111EB)
    return bits ^ _shift(bits, 31)


def resolve_seed(seed: int | None) -> int:
    """The seed as 64 signed bits; without one, a draw from torch's global generator."""
    if seed is None:
        return int(torch.randint(2**62, ()))
    try:
        return _signed(operator.index(seed))
    except TypeError:
        raise ValueError(f"seed is {seed!r}. Pass a whole number, or None.") from None


def random_bits(seed: int, level: int, index: Tensor) -> Tensor:
    """32 random bits for each index, as int64."""
    stream = _mix(_mix(torch.tensor(seed)) + _signed((level + 1) * _GOLDEN))
    return _shift(_mix(int(stream) + (index + 1) * _GOLDEN), 32)


def uniform(seed: int, level: int, index: Tensor) -> Tensor:
    """A float64 in (0, 1) for each index."""
    return (random_bits(seed, level, index).double() + 0.5) / 2**32
