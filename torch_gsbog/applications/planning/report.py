"""A plan as totals and tables: on the screen, in files and on a page."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import coo_array

from torch_gsbog.applications.planning.records import figure
from torch_gsbog.io.write_table import write_table
from torch_gsbog.plot.page import Table, write_page
from torch_gsbog.problem import units
from torch_gsbog.problem.description import unit_of
from torch_gsbog.problem.graph import node_names

if TYPE_CHECKING:
    from torch_gsbog.applications.planning.result import Plan

TABLES = ("flows", "bottlenecks", "deliveries", "left_over", "routes", "timetable")
_ROWS_SHOWN, _STOPS_SHOWN = 8, 6


def as_text(plan: "Plan") -> str:
    totals = _totals(plan)
    width = max(map(len, totals))
    lines = [*(f"{label:{width}}  {value}" for label, value in totals.items()), *plan.notes]
    for table in _tables(plan, _STOPS_SHOWN).values():
        if table.rows:
            lines += ["", *_table_text(table)]
    return "\n".join(lines)


def write(plan: "Plan", folder: Path, kind: str) -> list[Path]:
    if kind not in ("csv", "tsv", "xlsx"):
        raise ValueError(f"tables is {kind!r}. Pass 'csv', 'tsv' or 'xlsx'.")
    folder.mkdir(parents=True, exist_ok=True)
    written = [folder / "plan.html"]
    for name, table in {"flows": _flows(plan), **_tables(plan)}.items():
        # An empty table is written only to replace that of an earlier plan.
        if (path := folder / f"{name}.{kind}").exists() or table.rows or name == "flows":
            header = [label.lower().replace(" ", "_") for label in table.header]
            write_table(path, header, table.rows)
            written.append(path)
    _write_page(plan, written[0])
    return written


def _totals(plan: "Plan") -> dict[str, str]:
    data, clock, moved = plan.data, plan._clock, sum(plan.deliveries.values())
    unit, is_traffic = _cost_unit(plan), "trip_index" in data
    totals = {"Total cost": f"{figure(plan.cost)} {unit}".strip()}
    if is_traffic:
        totals["Beckmann's objective"] = figure(plan.objective)
    above = (plan.objective - plan.lower_bound) / (abs(plan.lower_bound) or 1.0)
    verdict = "this plan reaches it" if above < 1e-6 else f"this plan is {above * 100:.2g}% above"
    totals["Proven least"] = f"{figure(plan.lower_bound)} ({verdict})"
    if moved:
        each = f"{figure(moved)}, at {figure(plan.cost / moved)} each"
        totals["Trips" if is_traffic else "Delivered"] = each
    if plan.left_over:
        totals["Left over"] = figure(sum(plan.left_over.values()))
    if clock and plan.timetable:
        last = max(departure.arrives for departure in plan.timetable)
        totals["Last arrival"] = clock.time(last / clock.period)
    if plan.flow.any():
        edge = int(plan.flow.argmax())
        start, end = (node_names(data)[node] for node in data.edge_index[:, edge].tolist())
        totals["Edges used"] = f"{int((plan.flow > 0).sum()):,} of {data.num_edges:,}"
        totals["Busiest edge"] = f"{start} → {end}, with {figure(plan.flow[edge].item())}"
    return totals


def _cost_unit(plan: "Plan") -> str:
    """A price such as USD/t adds up to USD. A time adds up to so many units times that."""
    unit = unit_of(plan.data, "cost")
    words, per = units.split_at_per(unit)
    if per or units.MONEY.intersection(words):
        return next((word if len(word) != 3 else word.upper() for word in words), "")
    return unit and f"unit-{unit}"


def _ends(plan: "Plan") -> list[tuple[str, str]]:
    names = [str(name) for name in node_names(plan.data)]
    return [(names[tail], names[head]) for tail, head in plan.data.edge_index.T.tolist()]


def _capacity(plan: "Plan") -> np.ndarray | None:
    """In a timetable, that of a period."""
    if "capacity" not in plan.data:
        return None
    capacity = np.asarray(plan.data.capacity, float).reshape(-1)
    return capacity * (plan._clock.capacity_share if plan._clock else 1.0)


def _flows(plan: "Plan") -> Table:
    flow, unit_cost = plan.flow.numpy(), plan.unit_cost.numpy()
    columns = {"flow": flow, "unit cost": unit_cost, "cost": flow * np.where(flow, unit_cost, 0.0)}
    peak = flow
    if plan._clock:
        columns["peak flow"] = peak = np.zeros_like(flow)
        for departure in plan.timetable:
            peak[departure.edge] = max(peak[departure.edge], departure.load)
    if (capacity := _capacity(plan)) is not None:
        columns |= {"capacity": capacity, "load": peak / np.where(peak, capacity, 1.0)}
    figures = np.stack(list(columns.values()), 1).tolist()
    rows = [
        [edge, *ends, *(value if value < np.inf else None for value in own)]
        for edge, (ends, own) in enumerate(zip(_ends(plan), figures, strict=True))
    ]
    return Table("Flows", ["edge", "from", "to", *columns], rows)


def _tables(plan: "Plan", stops: int | None = None) -> dict[str, Table]:
    """By the names of their files. A long route is cut to `stops` nodes."""
    ends, flow, capacity = _ends(plan), plan.flow.tolist(), _capacity(plan)
    bottlenecks = [
        [
            *ends[edge],
            flow[edge] if time is None else time,
            float(capacity[edge]),
            None if np.isnan(saves) else saves,
        ]
        for edge, saves, time in plan.bottlenecks
        if capacity is not None
    ]
    edges_of: dict[tuple[Any, Any], set[int]] = {}
    for route in plan.routes:
        edges_of.setdefault((route.nodes[0], route.nodes[-1]), set()).update(route.edges)
    return {
        "bottlenecks": Table(
            "Bottlenecks",
            ["From", "To", "Leaving at" if plan._clock else "Flow", "Capacity", "One more saves"],
            bottlenecks,
            [[one.edge] for one in plan.bottlenecks],
            "What one more unit of capacity on this edge alone would save.",
        ),
        "deliveries": Table(
            "Trips" if "trip_index" in plan.data else "Who supplies whom",
            ["From", "To", "Amount"],
            [[str(start), str(end), amount] for (start, end), amount in plan.deliveries.items()],
            [sorted(edges_of.get(pair, ())) for pair in plan.deliveries],
        ),
        "left_over": Table(
            "Left over",
            ["At", "Amount"],
            [[str(node), amount] for node, amount in plan.left_over.items()],
        ),
        "routes": Table(
            "Main routes",
            ["Load", "Unit cost", "Route"],
            [[one.load, one.unit_cost, _route_text(one.nodes, stops)] for one in plan.routes],
            [route.edges for route in plan.routes],
        ),
        "timetable": Table(
            "Timetable",
            ["Leaves", "Arrives", "From", "To", "Flow", "Edge"],
            [[*one[:2], *ends[one.edge], one.load, one.edge] for one in plan.timetable],
            [[departure.edge] for departure in plan.timetable],
        ),
    }


def _route_text(nodes: list[Any], stops: int | None) -> str:
    if stops is not None and len(nodes) > stops + 1:
        nodes = [*nodes[: stops // 2], f"({len(nodes) - stops} more)", *nodes[-stops // 2 :]]
    return " → ".join(map(str, nodes))


def _table_text(table: Table) -> Iterator[str]:
    shown, count = table.rows[:_ROWS_SHOWN], len(table.rows)
    yield table.title + (f" (the first {len(shown)} of {count:,})" if count > len(shown) else "")
    texts = [
        [cell if isinstance(cell, str) else "" if cell is None else figure(cell) for cell in row]
        for row in (table.header, *shown)
    ]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    sides = ["<" if isinstance(cell, str) else ">" for cell in shown[0]]
    for row in texts:
        cells = zip(row, sides, widths, strict=True)
        yield "".join(f"  {text:{side}{width}}" for text, side, width in cells).rstrip()


def _write_page(plan: "Plan", path: Path) -> None:
    data, timed = plan.data, {}
    if clock := plan._clock:
        rows = np.array(plan.timetable).reshape(-1, 4)
        cells = (rows[:, 0] / clock.period).round().astype(int), rows[:, 2].astype(int)
        periods = round(rows[:, 1].max(initial=0) / clock.period) + 1
        timed = {
            "timetable": coo_array((rows[:, 3], cells), (periods, data.num_edges)),
            "times": [clock.time(period) for period in range(periods)],
            "durations": clock.durations,
        }
    write_page(
        path,
        data,
        plan.flow,
        totals=_totals(plan),
        notes=plan.notes,
        tables=[table for table in _tables(plan, 2 * _STOPS_SHOWN).values() if table.rows],
        capacity=_capacity(plan),
        supply=data.get("source"),
        demand=data.get("target"),
        details={"Unit cost": plan.unit_cost},
        **timed,
    )
