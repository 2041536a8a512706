"""A saved bridge, as the class that its problem needs."""

import os

from torch_gsbog.bridge import storage
from torch_gsbog.bridge.bridge import Bridge
from torch_gsbog.bridge.continuous.bridge import ContinuousBridge


def load(path: str | os.PathLike[str]) -> Bridge:
    """Read a bridge that `Bridge.save` wrote, onto the CPU. No code in the file is run.

    Raises:
        ValueError: If the file is damaged, is not a bridge, or is of a later version.

    Example:
        >>> bridge.save("bridge.pt")
        >>> paths = load("bridge.pt").sample(100)
    """
    problem, policy, optimal, multipliers = storage.read(path)
    kind = ContinuousBridge if problem.continuous else Bridge
    return kind(problem, policy, optimal, multipliers=multipliers)
