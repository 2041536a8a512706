"""TNTP, the format of the Transportation Networks for Research: a network and its trips."""

import math
import re
from pathlib import Path

import numpy as np
import torch
from torch_geometric.data import Data

from torch_gsbog.io.document import Document
from torch_gsbog.io.records import Records, require_node_count, shown
from torch_gsbog.problem.assemble import assemble, set_masses
from torch_gsbog.problem.graph import MAX_NODES, node_names
from torch_gsbog.problem.vocabulary import EDGE_ENDS, EDGE_VALUES, match_roles

_STANDARD_FIELDS = ("from", "to", "capacity", "length", "time")
_METADATA = re.compile(rb"(?m)^[ \t]*<([^>\n]*)>(.*)")
_NOT_DATA = re.compile(rb"\n[^\S\n]*[<~][^\n]*")
_ORIGIN = re.compile(r"(?i)\s*origin\s+(\d{1,19})")
_TRIPS = re.compile(r"\s*(\d{1,19})\s*:\s*([^\s;]+)[\s;]*")
# Totals in the headers of published files are rounded.
_TOTAL_ROUNDING = 1e-3


def is_tntp(document: Document) -> bool:
    pattern = rb"(?mi)^[ \t]*<(NUMBER OF \w+|FIRST THRU NODE|END OF METADATA)>"
    return re.search(pattern, document.text[:65536]) is not None


def find_beside(network: Path, kind: str) -> Path | None:
    """The `trips` or `node` file that goes with `Name_net.tntp`, packed or not."""
    parts = re.fullmatch(r"(?i)(.*[_.-])net(\..*)?", network.name)
    if parts is None or not network.is_file():
        return None
    name = re.compile(rf"(?i){re.escape(parts[1])}{kind}s?(\.(tntp|txt))?(\.(gz|bz2|xz))?")
    return min((p for p in network.parent.iterdir() if name.fullmatch(p.name)), default=None)


def read_network(document: Document) -> Data:
    if re.search(rb"(?mi)^[ \t]*origin\s", document.text):
        raise document.error("this is a trips file. Pass the _net file, and this one as supply.")
    lines = _NOT_DATA.sub(b"\n", b"\n" + document.text).replace(b";", b" ")
    fields = _fields(document, lines)
    links = Records(document, lines, fields, rb"(?![<~\s]).*[^;\s]")
    claimed, line = _stated(document, "NUMBER OF LINKS")
    if claimed not in (None, len(links)) or not len(links):
        raise document.error(
            f"the header promises {claimed or 0:,.0f} links, but the file has {len(links):,}. "
            "If it was not cut short, correct the count.",
            line,
        )
    values = {field: links[field] for field in fields if field in EDGE_VALUES}
    for field, column in values.items():
        links.refuse(field, column < 0, "Write 0 or more.")
    ends = np.stack([links["from"], links["to"]])
    ids, positions = _number_nodes(document, ends)
    data = assemble(torch.from_numpy(ids), positions, values)
    first_through = _stated(document, "FIRST THRU NODE")[0] or 1
    if first_through > max(1, ids[0]):
        data.through = torch.from_numpy(ids >= first_through)
    return data


def add_trips(data: Data, document: Document) -> None:
    """Set the source to the trips that start at each zone, and the target to those that end."""
    position = {str(name): at for at, name in enumerate(node_names(data))}
    starts, ends = np.zeros(data.num_nodes), np.zeros(data.num_nodes)
    origin = None
    for number, line in enumerate(document.text.decode().split("\n"), start=1):
        if line.lstrip()[:1] in ("", "<", "~"):
            continue
        if heading := _ORIGIN.match(line):
            origin, line = heading[1], line[heading.end() :]
        entries = _entries(line)
        if entries is None or origin is None:
            form = "'Origin <zone>', and under it '<zone> : <trips>;' with 0 or more trips"
            raise document.error(f"{shown(line.encode())} cannot be read. Write {form}.", number)
        for destination, trips in entries:
            for zone, totals in ((origin, starts), (destination, ends)):
                if (node := position.get(zone.lstrip("0") or "0")) is None:
                    cause = f"zone {zone} has trips, but the network has no such node."
                    raise document.error(f"{cause} Check that the files go together.", number)
                totals[node] += trips
    stated, where = _stated(document, "TOTAL OD FLOW")
    if stated is not None and not math.isclose(stated, starts.sum(), rel_tol=_TOTAL_ROUNDING):
        cause = f"the header's total is {stated:g}, but the trips add up to {starts.sum():g}."
        document.warn(f"{cause} The file may be cut short.", where)
    document.warn(
        "the trips are reduced to their two marginals: how many start and how many end at each "
        "zone. The bridge chooses who goes where, and may leave trips in their own zone."
    )
    set_masses(data, starts, ends)


def _entries(line: str) -> list[tuple[str, float]] | None:
    """The destinations that have trips, or None if the line is anything but such entries."""
    entries, at, line = [], 0, line.rstrip("; \t")
    while at < len(line):
        if (entry := _TRIPS.match(line, at)) is None:
            return None
        try:
            trips = float(entry[2])
        except ValueError:
            return None
        if not 0 <= trips < math.inf:
            return None
        if trips:
            entries.append((entry[1], trips))
        at = entry.end()
    return entries


def _stated(document: Document, name: str) -> tuple[float | None, int | None]:
    """A number from the header, and its line."""
    for entry in _METADATA.finditer(document.text):
        if entry[1].upper().split() == name.encode().split():
            line = document.line_at(entry.start())
            value = re.match(rb"\s*(-?\d{1,30}(\.\d*)?([eE][-+]?\d\d?)?)\s*([;~]|$)", entry[2])
            if value is None:
                raise document.error(f"<{name}> is {shown(entry[2])}. Write a number.", line)
            return float(value[1]), line
    return None, None


def _fields(document: Document, lines: bytes) -> list[str]:
    """The columns as the ~ line names them, or else in the standard order."""
    first = re.search(rb"\S.*", lines)
    width = max(len(first[0].split()) if first else 0, len(_STANDARD_FIELDS))
    roles = {field: at for at, field in enumerate(_STANDARD_FIELDS)}
    for heading in re.findall(r"(?m)^[ \t]*~(.*)", document.text[:65536].decode(errors="replace")):
        labels = [label for label in re.split(r"[\t;]", heading) if label.strip()]
        labels = labels if len(labels) == width else heading.replace(";", " ").split()
        found = match_roles(labels, {**EDGE_ENDS, **EDGE_VALUES})
        if len(labels) == width and found.keys() >= roles.keys():
            roles = {role: positions[0] for role, positions in found.items()}
    field_at = {at: role for role, at in roles.items()}
    return [field_at.get(at, f"_column {at + 1}") for at in range(width)]


def _number_nodes(document: Document, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes' ids in order, and the position among them of each end."""
    ids, positions = np.unique(ends, return_inverse=True)
    claimed, line = _stated(document, "NUMBER OF NODES")
    if claimed is not None and claimed > max(MAX_NODES, ids[-1]):
        require_node_count(document, int(claimed), line)
    # Ids from 1 to N keep their places, with the few nodes that no link touches.
    if claimed is not None and ids[0] >= 1 and ids[-1] <= claimed <= 2 * len(ids) + 1000:
        return np.arange(1, int(claimed) + 1), ends - 1
    return ids, positions.reshape(ends.shape)
