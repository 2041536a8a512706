"""`steps="auto"`: enough steps for a policy to have a choice of routes, and not many more."""

import math
import warnings
from collections.abc import Iterator
from itertools import count
from typing import Protocol

from torch_gsbog.problem.durations import Trips
from torch_gsbog.problem.feasibility.joint import JointFeasibility
from torch_gsbog.problem.rates import steps_needed

# With only the fewest steps, mass has to race along shortest paths, whatever they cost.
_SLACK = 1.5
_ROUND_TO = 10
# A free end sets no distance to cover.
_FREE_END_STEPS = 100
_DOUBLINGS = 3
# The share by which rounding durations to whole steps may move a trip's time.
_ROUNDING = 0.05
# Shorter steps are not worth more moves in all than this, nor more steps; `_FEW_STEPS` always are.
_MOST_MOVES, _MOST_STEPS, _FEW_STEPS = 2**26, 5000, 200
# A deadline may be missed by rounding alone, so this many lengths of step are tried.
_LENGTHS_TRIED = 3


class Discretise(Protocol):
    """Sets the problem to a number of steps."""

    def __call__(self, count: int, horizon: float = ...) -> JointFeasibility: ...


def choose_steps(discretise: Discretise, for_rates: int, free_end: bool) -> None:
    """Leave a problem discretised at a fitting number of steps.

    Args:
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


def choose_step_length(
    discretise: Discretise, trips: Trips, horizon: float, fastest_exit: float
) -> None:
    """Leave a problem with durations discretised at the longest round Δt that keeps them true.

    The lengths do not depend on the horizon, so a deadline that an error names will do here too.
    """
    affordable = min(max(_MOST_MOVES // trips.moves, _FEW_STEPS), _MOST_STEPS)
    most = max(affordable, 2 * steps_needed(fastest_exit, horizon))
    longest = min(trips.longest_edge or horizon, 0.5 / fastest_exit if fastest_exit else math.inf)
    fitting: list[tuple[int, float]] = []
    for dt in _round_lengths(longest):
        steps = math.floor(min(horizon / dt * (1 + 1e-9), most + 1))
        if steps > most:
            break
        if trips.error(dt) >= _ROUNDING:
            continue
        fitting.append((steps, dt))
        is_true = steps > 0 and trips.error(horizon / steps) < _ROUNDING
        if is_true and discretise(steps).holds():
            return
        if is_true and len(fitting) >= _LENGTHS_TRIED:
            break
    if len(fitting) >= _LENGTHS_TRIED:
        steps, dt = fitting[_LENGTHS_TRIED - 1]
        discretise(max(steps, 1), max(steps, 1) * dt).require()
    discretise(min(steps, most)).require()


def say_rounding(trips: Trips, steps: int, dt: float) -> None:
    if (error := trips.error(dt)) >= _ROUNDING:
        warnings.warn(
            f"With steps={steps}, rounding the durations to whole steps of {dt:.3g} moves a trip's "
            f"time by up to {error:.0%}. For less, pass more steps or a shorter horizon.",
            stacklevel=4,
        )


def _round_lengths(longest: float) -> Iterator[float]:
    """5, 2.5, 2, 1, 0.5 and so on, from `longest` down."""
    for power in count(math.floor(math.log10(longest)), -1):
        lengths = (float(f"{digits}e{power}") for digits in (5, 2.5, 2, 1))
        yield from (length for length in lengths if length <= longest)
