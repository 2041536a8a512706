"""The page's parts, put together in one file."""

import base64
import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from html import escape
from importlib.resources import files
from string import Template
from typing import Any

from torch_geometric.data import Data

from torch_gsbog.bridge.storage_file import FilePath, replacing
from torch_gsbog.plot.page import content, panel

_SCRIPTS = ("drawing.js", "controls.js")


def write_page(
    path: FilePath,
    data: Data,
    flow: Any,
    *,
    title: str = "Plan",
    totals: Mapping[str, panel.Cell] = {},
    notes: Sequence[str] = (),
    tables: Sequence[panel.Table] = (),
    capacity: Any = None,
    supply: Any = None,
    demand: Any = None,
    details: Mapping[str, Any] = {},
    timetable: Any = None,
    times: Sequence[str] | None = None,
    durations: Any = None,
) -> None:
    """Write a page with a map of `flow` [E] by width, and of its share of `capacity` by colour.

    Args:
        path: The file to write.
        data: The graph. Without `data.pos`, a layout is computed.
        flow: What each edge carries in all.
        title: The heading.
        totals: The main figures, by their labels.
        notes: Sentences to stand under the totals.
        tables: The tables to stand under the notes.
        capacity: [E], infinite where there is no limit. With a timetable it holds for a period.
        supply: [N].
        demand: [N].
        details: More figures [E] by their labels, shown when the pointer is on an edge.
        timetable: [periods, E], dense or sparse: what leaves along each edge in each period.
        times: A label for each period.
        durations: [E]: the whole periods that each edge takes. By default, one.

    Example:
        >>> flow = 1000 * bridge.edge_flow()
        >>> write_page("plan.html", data, flow, capacity=data.capacity, totals={"Cost": 30700})
    """
    drawn = content.network(data, supply, demand)
    drawn |= content.edge_figures(data, flow, capacity, details)
    if timetable is not None:
        drawn["timetable"] = content.timetable(data, timetable, times, durations)
    library = re.sub(r"//# sourceMappingURL=.*", "", _asset("leaflet/leaflet.js"))
    script = "\n".join([f"/*\n{_asset('leaflet/LICENSE')}*/", library, *map(_asset, _SCRIPTS)])
    page = Template(_asset("page.html")).substitute(
        title=escape(title),
        style=_asset("leaflet/leaflet.css") + _asset("page.css"),
        panel=panel.as_html(totals, notes, tables),
        # With no "<" in it, a name can neither end the element nor start a comment.
        content=json.dumps(drawn, separators=(",", ":"), allow_nan=False).replace("<", r"\u003c"),
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    with replacing(path, "w", encoding="utf-8", errors="replace") as file:
        file.write(page)


def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")
