"""The rows of a plan."""

from typing import Any, NamedTuple

import numpy as np


class Bottleneck(NamedTuple):
    """One more unit of this edge's capacity `saves` this much; in a timetable, at `time`."""

    edge: int
    saves: float
    time: float | None = None


class Route(NamedTuple):
    nodes: list[Any]
    edges: list[int]
    load: float
    unit_cost: float


class Departure(NamedTuple):
    leaves: float
    arrives: float
    edge: int
    load: float


class Clock(NamedTuple):
    """The periods of a timetable."""

    period: float  # in the unit of the travel times
    periods: int
    durations: np.ndarray  # [E], in periods
    capacity_share: float  # of its capacity, that an edge admits in a period
    unit: str
    notes: list[str]

    def time(self, periods: float) -> str:
        return f"{figure(periods * self.period)} {self.unit}".strip()


def figure(value: float) -> str:
    """A number as a planner writes it."""
    if abs(value) >= 1:
        return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:,.5g}"
    return np.format_float_positional(value + 0.0, 4, fractional=False, trim="-")
