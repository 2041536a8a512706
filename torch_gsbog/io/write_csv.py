"""A bridge as tables, under the user's own node names and in the unit of the source.

Each function writes CSV, or TSV or a workbook where the path ends in .tsv or .xlsx. With
commodities, paths, routing and coupling start with a column `commodity`, and flows are their sum.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torch_gsbog.bridge import Bridge
from torch_gsbog.bridge.push import push_source
from torch_gsbog.bridge.report import edge_loads
from torch_gsbog.bridge.storage_file import FilePath
from torch_gsbog.checks import as_number
from torch_gsbog.io.write_table import write_table
from torch_gsbog.problem.graph import node_names

_ROWS_AT_ONCE = 4096
Rows = Iterator[tuple[Any, ...]]


def write_paths(
    bridge: Bridge, path: FilePath, particles: int = 1000, seed: int | None = 0
) -> None:
    """One row for each path of `bridge.sample(particles, seed)`, with its node at each step.

    Example:
        >>> write_paths(bridge, "paths.csv", particles=100)
    """
    write_table(path, *path_table(bridge, particles, seed))


def write_flows(bridge: Bridge, path: FilePath) -> None:
    """One row for each edge, in the graph's order: its flow, and its load and toll if any.

    Example:
        >>> write_flows(solve(problem), "flows.csv")
    """
    names, columns = text_names(bridge), edge_figures(bridge)
    edges = torch.arange(bridge.problem.num_edges)
    rows = (
        (edge, names[tail], names[head], *figures)
        for edge, tail, head, *figures in by_row(
            edges, *bridge.problem.data.edge_index, *columns.values()
        )
    )
    write_table(path, ["edge", "from", "to", *columns], rows)


def write_routing(bridge: Bridge, path: FilePath, min_share: float = 1e-6) -> None:
    """The routing table: at each step and node, the probability and the flow of each move.

    A row without an `edge` is staying put. Moves that carry no more than `min_share` of all mass
    are left out. In continuous time, an edge's mean rate takes the place of its probability.

    Example:
        >>> write_routing(bridge, "routing.csv", min_share=1e-3)
    """
    least = as_number("min_share", min_share)
    chance = "rate" if bridge.problem.continuous else "probability"
    header = ["step", "from", "to", "edge", chance, "flow"]
    header += ["arrival_step"] * (bridge.problem.durations is not None)
    write_table(path, *_by_commodity(bridge, header, _moves, least))


def write_coupling(bridge: Bridge, path: FilePath, min_share: float = 1e-6) -> None:
    """Who goes where: a row for each start and end that share more than `min_share` of all mass.

    Example:
        >>> write_coupling(bridge, "coupling.csv")
    """
    least = as_number("min_share", min_share)
    write_table(path, *_by_commodity(bridge, ["from", "to", "flow", "share"], _pairs, least))


def text_names(bridge: Bridge) -> list[str]:
    return [str(name) for name in node_names(bridge.problem.data)]


def path_table(
    bridge: Bridge, particles: int, seed: int | None
) -> tuple[list[str], Iterator[list[Any]]]:
    """The header and the rows of `write_paths`."""
    paths, commodity = bridge.sample_with_commodities(particles, seed)
    names = text_names(bridge)
    header = ["path", *(f"step_{step}" for step in range(paths.size(1)))]
    rows = ([row, *_places(nodes, names)] for row, (nodes,) in enumerate(by_row(paths)))
    if bridge.problem.source.dim() == 1:
        return header, rows
    pairs = zip(commodity.tolist(), rows, strict=True)
    return ["commodity", *header], ([k, *row] for k, row in pairs)


def edge_figures(bridge: Bridge) -> dict[str, Tensor]:
    """What the tables and maps say about each edge."""
    problem, share, peak = bridge.problem, bridge.edge_flow(), bridge._summary.flow_peak
    units = problem.edge_units
    figures = {"flow": units * share, "share": share, "peak_flow": units * peak}
    if problem.durations is not None:
        figures["peak_in_transit"] = units * bridge.in_transit().amax(dim=0)
    if problem.capacity is not None and (loads := edge_loads(problem, bridge._summary)):
        figures["capacity"], figures["load"] = problem.capacity, loads[0]
    if problem.terms.limits("edge") or problem.terms.limits("edge_total"):
        figures["peak_toll"] = bridge.tolls().amax(dim=0)
    return figures


def by_row(*columns: Tensor) -> Rows:
    """Tensors as rows of Python numbers, a block at a time, since those take far more memory."""
    for blocks in zip(*(column.split(_ROWS_AT_ONCE) for column in columns), strict=True):
        yield from zip(*(block.tolist() for block in blocks), strict=True)


def _places(nodes: list[int], names: list[str]) -> Iterator[str]:
    """A path's nodes by name, and "A → B" while it is on its way."""
    stops = [(step, names[node]) for step, node in enumerate(nodes) if node >= 0]
    for (left, tail), (arrived, head) in pairwise(stops):
        yield from [tail, *[f"{tail} → {head}"] * (arrived - left - 1)]
    yield stops[-1][1]


def _by_commodity(
    bridge: Bridge,
    header: list[str],
    rows_of: Callable[[Bridge, list[str], float], Rows],
    least: float,
) -> tuple[list[str], Rows]:
    names = text_names(bridge)
    if bridge.problem.source.dim() == 1:
        return header, rows_of(bridge, names, least)
    rows = ((k, *row) for k, own in enumerate(bridge) for row in rows_of(own, names, least))
    return ["commodity", *header], rows


def _pairs(bridge: Bridge, names: list[str], least: float) -> Rows:
    coupling = bridge.coupling()
    kept = coupling.values() > least
    (starts, ends), shares = coupling.indices()[:, kept], coupling.values()[kept]
    amounts = bridge.problem.node_units[starts] * shares
    for start, end, amount, share in by_row(starts, ends, amounts, shares):
        yield names[start], names[end], amount, share


def _moves(bridge: Bridge, names: list[str], least: float) -> Rows:
    problem = bridge.problem
    walk, tails = problem.walk, problem.walk.tail()
    unit = problem.dt if problem.continuous else 1.0
    for k, step in enumerate(push_source(problem, bridge._policy)):
        slots = (step.flow > least).nonzero().squeeze(1)
        flow, at = step.flow[slots], tails[slots]
        columns = [flow / step.held[at] / unit, problem.node_units[at] * flow]
        if problem.durations is not None:
            columns.append(k + walk.durations()[slots])
        for tail, head, move, *figures in by_row(at, walk.head[slots], walk.move[slots], *columns):
            edge = move if move < problem.num_edges else None
            yield k, names[tail], names[head], edge, *figures
