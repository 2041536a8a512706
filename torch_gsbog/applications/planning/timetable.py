"""A deadline: the periods that it is cut into, and the network with a copy of each node in each."""

import math
import re
from collections.abc import Iterator

import numpy as np
from scipy.sparse.csgraph import dijkstra
from torch_geometric.data import Data

from torch_gsbog.applications.planning.network import Network
from torch_gsbog.applications.planning.records import Clock
from torch_gsbog.applications.planning.statement import STAYS, Statement
from torch_gsbog.checks import as_number, as_values, refuse
from torch_gsbog.memory import require_memory
from torch_gsbog.problem import units
from torch_gsbog.problem.description import counted, unit_of

# A period that is not given makes no more periods, and no more edges times periods, than these.
_MOST_PERIODS, MOST_ARCS = 500, 400_000
_FEWEST_PERIODS = 50
_BYTES_PER_ARC = 1500
_ROUNDING = 1e-9


def make_clock(data: Data, deadline: float | str, period: float | str | None) -> Clock:
    key = next((key for key in ("time", "travel_time") if key in data), None)
    if key is None:
        raise ValueError(
            "A deadline needs a travel time on each edge. Add a column such as 'minutes', or name "
            "yours with columns={'time': ...}."
        )
    times = as_values(f"data.{key}", key, data, (data.num_edges,)).detach()
    refuse(f"data.{key}", times, ~(times >= 0), "Give each edge a travel time of 0 or more.")
    unit = unit_of(data, "time")
    seconds = units.size_of(unit, "time")
    deadline = _as_time("deadline", deadline, seconds)
    if period is None:
        period = _natural_period(times.numpy(), deadline)
    elif (period := _as_time("period", period, seconds)) > deadline:
        raise ValueError(f"period is {period:g}, longer than the deadline. Pass a shorter one.")
    exact = (times.numpy() / period).clip(max=2**40)
    durations = np.ceil(exact * (1 - _ROUNDING)).astype(int)
    clock = Clock(period, math.floor(deadline / period * (1 + _ROUNDING)), durations, 1.0, unit, [])

    clock.notes.append(f"Time runs in {counted(clock.periods, 'period')} of {clock.time(1)}.")
    if rounded := int(np.count_nonzero(durations > exact * (1 + _ROUNDING))):
        clock.notes.append(
            f"The travel times of {counted(rounded, 'edge')} are rounded up to whole periods, so "
            "loads may arrive early, and a shorter period may give a cheaper plan."
        )
    if "capacity" in data:
        stated = unit_of(data, "capacity")
        per = units.size_in(units.split_at_per(stated)[1], "time")
        if per and not seconds:
            raise ValueError(
                f"The capacities are in {stated}, but the travel times have no unit. Put it in "
                "their header, as in 'time (min)'."
            )
        if per and seconds:
            return clock._replace(capacity_share=period * seconds / per)
        clock.notes.append(
            "Each capacity is taken as what may enter the edge in one period. If it is a rate, say "
            "so in its header, as in 'capacity (t/h)'."
        )
    return clock


def expand(statement: Statement, clock: Clock) -> Statement:
    """Supplies are there at the start and demands due at the end. Waiting is free anywhere."""
    network, last, size = statement.network, clock.periods, len(statement.node)
    on_edge = statement.edge >= 0
    duration = np.where(on_edge, clock.durations[statement.edge.clip(min=0)], 0)
    wanted = statement.wanted

    # An arc is copied only for the periods in which a load can be on it and still arrive.
    graph = network.matrix(duration.astype(float))
    earliest, to_go = (
        dijkstra(way, indices=np.flatnonzero(mass > 0), min_only=True)
        .clip(max=last + 1)
        .astype(int)
        for way, mass in ((graph, statement.held), (graph.T, wanted))
    )
    nodes = np.arange(size)
    tail, head = np.append(network.tail, nodes), np.append(network.head, nodes)
    duration = np.append(duration, np.ones_like(nodes))
    count = (last - to_go[head] - duration - earliest[tail] + 1).clip(min=0)
    count[np.flatnonzero(~on_edge)] = 1  # these leave a supply, so they are taken at the start
    require_memory(
        f"A timetable of {counted(last, 'period')}",
        _BYTES_PER_ARC * count.sum(dtype=float),
        "Pass a longer period, or an earlier deadline.",
    )
    arc = np.repeat(np.arange(len(count)), count)
    leaves = earliest[tail[arc]] + np.arange(len(arc)) - (count.cumsum() - count)[arc]

    ends = [nodes, last * size + nodes]
    ends += [leaves * size + tail[arc], (leaves + duration[arc]) * size + head[arc]]
    cells, index = np.unique(np.concatenate(ends), return_inverse=True)
    start, finish, tail, head = np.split(index, np.cumsum([size, size, len(arc)]))
    supply = np.bincount(start, network.supply + wanted, len(cells))
    supply -= np.bincount(finish, wanted, len(cells))

    def copied(values: np.ndarray, waiting: float) -> np.ndarray:
        return np.append(values, np.full(size, waiting))[arc]

    cost = copied(network.cost, 0.0)
    capacity = copied(np.where(on_edge, clock.capacity_share, 1) * network.capacity, np.inf)
    return Statement(
        Network(tail, head, cost, capacity, supply, network.total),
        np.zeros(len(arc)),
        copied(statement.edge, STAYS),
        leaves,
        statement.node[cells % size],
        np.bincount(start, statement.held, len(cells)),
    )


def _as_time(name: str, value: float | str, seconds: float | None) -> float:
    """A number in the unit of the travel times, from one that may have a unit of its own."""
    if not isinstance(value, str):
        return as_number(name, value, positive=True)
    found = re.fullmatch(r"\s*(\d+\.?\d*)\s*([a-z]*)\s*", value.lower())
    if not found or (found[2] and found[2] not in units.SIZES["time"]):
        raise ValueError(f"{name} is {value!r}. Pass a number, or a time such as 90min or 4h.")
    if found[2] and not seconds:
        raise ValueError(
            f"{name} is {value!r}, but the travel times have no unit. Pass a plain number."
        )
    factor = units.SIZES["time"][found[2]] / seconds if found[2] and seconds else 1.0
    return as_number(name, float(found[1]) * factor, positive=True)


def _natural_period(times: np.ndarray, deadline: float) -> float:
    """The longest that divides all travel times, or else the shortest affordable round one."""
    most = min(_MOST_PERIODS, max(MOST_ARCS // max(len(times), 1), _FEWEST_PERIODS))
    times = times[(times > 0) & (times < np.inf)]
    for parts in (1, 60, 3600_000):
        whole = (times * parts).round()
        if len(times) and times.max() < 1e9 and np.allclose(times * parts, whole, _ROUNDING, 0):
            if deadline / most <= (divisor := np.gcd.reduce(whole.astype(int)) / parts) <= deadline:
                return float(divisor)
            break
    return next(period for period in _round_numbers(deadline / most) if period * most >= deadline)


def _round_numbers(near: float) -> Iterator[float]:
    return (digit * 10.0 ** math.floor(math.log10(near)) for digit in (1, 2, 5, 10, 20))
