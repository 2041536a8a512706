"""`Plan`: what to send over each edge, in the user's own units and names."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.applications.planning import report
from torch_gsbog.applications.planning.records import Bottleneck, Clock, Departure, Route
from torch_gsbog.bridge.storage_file import FilePath


@dataclass(repr=False, eq=False)
class Plan:
    """What `plan` returns. Printed, it is a report. Edges are those of `data.edge_index`.

    Attributes:
        data: The graph.
        flow: What each edge carries, [E].
        unit_cost: What one unit pays on each edge, [E]. In traffic, that includes the delay.
        cost: The total.
        lower_bound: No plan costs less. In traffic it bounds `objective`.
        objective: What was made least: the cost, or in traffic Beckmann's objective.
        bottlenecks: The full edges, from the one whose capacity is worth most.
        deliveries: How much goes from each place to each, by their names, largest first.
        routes: Largest first. They add up to the flow; in traffic they are only the main ones.
        left_over: What stays at each place that holds more than it ships.
        timetable: With a deadline, what leaves along which edge, and when.
        notes: What was assumed.
    """

    data: Data
    flow: Tensor
    unit_cost: Tensor
    cost: float
    lower_bound: float
    objective: float
    bottlenecks: list[Bottleneck]
    deliveries: dict[tuple[Any, Any], float]
    routes: list[Route]
    left_over: dict[Any, float] = field(default_factory=dict)
    timetable: list[Departure] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    _clock: Clock | None = None

    def write(self, folder: FilePath, tables: str = "csv") -> list[Path]:
        """Write the tables, as "csv", "tsv" or "xlsx", and a page with a map. Returns the files."""
        return report.write(self, Path(folder).expanduser(), tables)

    def __str__(self) -> str:
        return report.as_text(self)

    def __repr__(self) -> str:
        return f"Plan(cost={self.cost:.10g}, lower_bound={self.lower_bound:.10g})"
