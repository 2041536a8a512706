"""Why no plan exists: the cut that holds too little, and by how much."""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np
from torch_geometric.data import Data

from torch_gsbog.applications.planning.network import DUST
from torch_gsbog.applications.planning.records import Clock, figure
from torch_gsbog.applications.planning.statement import LEFT_OVER, Statement, edge_name
from torch_gsbog.applications.planning.timetable import MOST_ARCS, expand
from torch_gsbog.errors import InfeasibleError
from torch_gsbog.problem.feasibility.cuts import find_cut
from torch_gsbog.problem.graph import node_names

_MOST_NAMED = 8


class Shortfall(NamedTuple):
    amount: float
    inside: np.ndarray  # bool [nodes]
    crossing: np.ndarray  # the arcs of the cut
    starved: bool  # whether too little can get in, or else too little out


def find_shortfall(statement: Statement) -> Shortfall | None:
    """All demand must be met, and all that lower bounds bring to a node must get away."""
    network, shipping = statement.above_least(), np.flatnonzero(statement.edge != LEFT_OVER)
    supply = np.where(statement.node == LEFT_OVER, 0.0, network.supply)
    tail, head, _, capacity, *_ = network.only(shipping)
    needs = [(True, np.stack([head, tail]), -supply)]
    if statement.least.any():
        needs.append((False, np.stack([tail, head]), supply - statement.held))
    for starved, arcs, need in needs:
        if (cut := find_cut(arcs, capacity, need, 0.01 * DUST * network.total)) is not None:
            crossing = cut.stranded[arcs[0]] & ~cut.stranded[arcs[1]]
            amount = need[cut.stranded].sum() - capacity[crossing].sum()
            return Shortfall(float(amount), cut.stranded, shipping[crossing], starved)
    return None


def require_plan(data: Data, statement: Statement) -> None:
    if (shortfall := find_shortfall(statement)) is not None:
        raise InfeasibleError(_explain(data, statement, shortfall))


def require_timetable(data: Data, static: Statement, expanded: Statement, clock: Clock) -> None:
    if (shortfall := find_shortfall(expanded)) is None:
        return
    unlimited = static.network._replace(capacity=np.full(len(static.edge), np.inf))
    require_plan(data, static._replace(network=unlimited))

    def suffices(periods: int) -> bool:
        return find_shortfall(expand(static, clock._replace(periods=periods))) is None

    few, enough, horizon = clock.periods, 2 * clock.periods, None
    while (affordable := enough * len(static.edge) <= 4 * MOST_ARCS) and not suffices(enough):
        few, enough = enough, 2 * enough
    remedy = f"It takes longer than {clock.time(few)}."
    if affordable:
        enough = bisect_left(range(enough), True, few + 1, key=suffices)
        remedy = f"The earliest deadline that works is {clock.time(enough)}."
        horizon = enough * clock.period
    fault = _explain(data, expanded, shortfall, f" within {clock.time(clock.periods)}")
    raise InfeasibleError(f"{fault} {remedy}", horizon)


def _explain(data: Data, statement: Statement, shortfall: Shortfall, when: str = "") -> str:
    amount, inside, crossing, starved = shortfall
    network, names, wanted = statement.network, node_names(data), statement.wanted
    opening = f"No plan exists{when}: the shortfall is {figure(amount)}."
    if starved and np.isclose(amount, wanted.sum() - statement.held.sum()):
        return (
            f"{opening} The demands add up to {figure(wanted.sum())}, and the supplies to only "
            f"{figure(statement.held.sum())}. Add supply, or lower a demand."
        )
    largest = np.argsort(-wanted, kind="stable")
    places = largest[(inside & (wanted > 0))[largest]]
    if not (starved and len(places)):
        places = np.flatnonzero(inside)
    where = _listed(list(dict.fromkeys(str(names[node]) for node in statement.node[places])))
    forced = network.outflow(statement.least)[inside].sum()
    if starved:
        facts = f"The demand at {where} is {figure(wanted[inside].sum())}"
        if held := statement.held[inside].sum():
            facts += f", and the supply on that side of the cut is {figure(held)}"
    else:
        facts = f"The demand at {where} takes up only {figure(wanted[inside].sum())}"
    if forced:
        way = "take {} away" if forced > 0 else "bring {} in"
        facts += f". The edges' minimum flows {way.format(figure(abs(forced)))}"
    room = (network.capacity - statement.least)[crossing]
    room = np.bincount(statement.edge[crossing].clip(min=0), room, data.num_edges)
    edges = np.argsort(-room, kind="stable")[: np.count_nonzero(room)].tolist()
    direction = "there" if starved else "away"
    if not edges:
        remedy = "" if when else " Add an edge, or check the edges' directions."
        return f"{opening} {facts}. No other way leads {direction}{when and ' in time'}.{remedy}"
    cut = [f"{edge_name(data, edge)} ({figure(room[edge])})" for edge in edges[:_MOST_NAMED]]
    return (
        f"{opening} {facts}. The edges that lead {direction} can carry only {figure(room.sum())}"
        f"{' more' * bool(forced)}{when and ' in time'}: {_listed(cut, len(edges))}. "
        f"They need at least {figure(amount)} more in all."
    )


def _listed(items: list[str], count: int | None = None) -> str:
    more = (count or len(items)) - _MOST_NAMED
    return ", ".join(items[:_MOST_NAMED]) + (f" and {more:,} more" if more > 0 else "")
