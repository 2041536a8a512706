"""`steps="auto"`: enough steps for a policy to have a choice of routes, and not many more."""

import math
from collections.abc import Callable

from torch_gsbog.problem.feasibility.joint import JointFeasibility

# With only the fewest steps, mass has to race along shortest paths, whatever they cost.
_SLACK = 1.5
_ROUND_TO = 10
# A free end sets no distance to cover.
_FREE_END_STEPS = 100
_DOUBLINGS = 3


def choose_steps(
    discretise: Callable[[int], JointFeasibility], for_rates: int, free_end: bool
) -> None:
    """Leave a problem discretised at a fitting number of steps.

    Args:
        discretise: Sets the problem to a number of steps.
        for_rates: The fewest steps that the rates allow.
        free_end: Whether there is no target.
    """
    # At twice the steps that the rates need, every node is at least as lazy as a lazy walk.
    least = max(2 * for_rates, _FREE_END_STEPS if free_end else _ROUND_TO)
    needed = discretise(least).estimate_steps()
    steps = _ROUND_TO * math.ceil(max(_SLACK * needed, least) / _ROUND_TO)
    feasibility = discretise(steps)
    # The estimate does not see the detours around zones, which are closed for half of the steps.
    for _ in range(_DOUBLINGS):
        if feasibility.holds():
            return
        steps *= 2
        feasibility = discretise(steps)
    feasibility.require()
