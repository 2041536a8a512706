"""TNTP, the format of the Transportation Networks for Research: a network and its trips."""

import math
import re
from pathlib import Path

import numpy as np
import torch
from torch_geometric.data import Data

from torch_gsbog.io.document import Document
from torch_gsbog.io.records import Records, require_node_count, shown
from torch_gsbog.io.trips import set_trips
from torch_gsbog.problem.assemble import assemble
from torch_gsbog.problem.description import counted
from torch_gsbog.problem.graph import MAX_NODES, node_names
from torch_gsbog.problem.units import stated_unit
from torch_gsbog.problem.vocabulary import EDGE_ENDS, EDGE_EXTRAS, EDGE_VALUES, match_roles

_REQUIRED = ("from", "to", "capacity", "length", "time")
_STANDARD_HEADING = (
    "init_node term_node capacity length free_flow_time b power speed toll link_type"
)
_ROLES = {**EDGE_ENDS, **EDGE_VALUES, **{r: EDGE_EXTRAS[r] for r in ("bpr_b", "bpr_power", "toll")}}
# What an empty cell is read as, if not as 0, and what that means.
_UNBOUNDED = {"capacity": "no limit", "time": "a closed link"}
_LINK = rb"(?![<~\s]).*[^;\s]"
_METADATA = re.compile(rb"(?m)^[ \t]*<([^>\n]*)>(.*)")
_NOT_DATA = re.compile(rb"\n[^\S\n]*[<~][^\n]*")
_ORIGIN = re.compile(rb"(?i)\n[^\S\n]*origin[^\S\n]+(\d{1,19})")
_TRIPS = re.compile(
    rb"(?:[\s;]*+\d{1,19}+[ \t]*+:[ \t]*+\+?(?:\d{1,99}+\.?\d*+|\.\d++)(?:[eE][-+]?0*\d\d?)?"
    rb"(?![^\s;]))*+[\s;]*+"
)
_NODE_FILE = re.compile(rb"(?i)\s*(node\w*[ \t]+x\w*[ \t]+y\w*[ \t;]*\n)?[-+.e\d\s;]*+")
# Totals in the headers of published files are rounded.
_TOTAL_ROUNDING = 1e-3


def is_tntp(document: Document) -> bool:
    pattern = rb"(?mi)^[ \t]*<(NUMBER OF \w+|FIRST THRU NODE|END OF METADATA)>"
    return re.search(pattern, document.text[:65536]) is not None


def lists_origins(document: Document) -> bool:
    return (
        re.search(rb"(?mi)^[ \t]*origin[ \t]+\d+\s+(\d+[ \t]*:|origin)", document.text) is not None
    )


def networks_in(folder: Path) -> list[Path]:
    pattern = r"(?i).*net(work)?([_-].*)?\.tntp(\.\w+)?"
    return [path for path in folder.iterdir() if re.fullmatch(pattern, path.name)]


def find_beside(network: Path, kind: str) -> Path | None:
    """The `trips` or `node` file that goes with `Name_net.tntp` or `Name_network_2016.tntp`."""
    parts = re.fullmatch(r"(?i)(.*[_.-])net(?:work)?([_-][^.]*)?(\..*)?", network.name)
    if parts is None or not network.is_file():
        return None
    before, after = map(re.escape, parts.groups("")[:2])
    name = re.compile(rf"(?i){before}{kind}s?{after}(\.(tntp|txt))?(\.(gz|bz2|xz|zip))?")
    return min((p for p in network.parent.iterdir() if name.fullmatch(p.name)), default=None)


def read_network(document: Document) -> Data:
    if lists_origins(document):
        raise document.error("this is a trips file. Pass the _net file, and this one as supply.")
    lines = _data_lines(document).replace(b";", b" ")
    fields = _fields(document, lines)
    try:
        links = Records(document, lines, fields, _LINK)
    except ValueError:
        links = Records(document, _without_empty_cells(document, lines, fields), fields, _LINK)
    claimed, line = _stated(document, "NUMBER OF LINKS")
    if claimed not in (None, len(links)) or not len(links):
        raise document.error(
            f"the header promises {claimed or 0:,.0f} links, but the file has {len(links):,}. "
            "If it was not cut short, correct the count.",
            line,
        )
    values = {field: links[field] for field in fields if field[0] != "_" and field not in EDGE_ENDS}
    for field in values.keys() & EDGE_VALUES.keys():
        links.refuse(field, values[field] < 0, "Write 0 or more.")
    values.setdefault("cost", _generalised_cost(document, values))
    ids, positions = _number_nodes(document, np.stack([links["from"], links["to"]]))
    data = assemble(torch.from_numpy(ids), positions, values, document.description)
    first_through = _stated(document, "FIRST THRU NODE")[0] or 1
    if first_through > max(1, ids[0]):
        data.through = torch.from_numpy(ids >= first_through)
        zones = counted(np.count_nonzero(ids < first_through), "zone")
        document.description.facts.append(f"{zones} closed to through traffic")
    return data


def add_trips(data: Data, document: Document) -> None:
    position = {str(name).encode(): at for at, name in enumerate(node_names(data))}
    text = _data_lines(document)

    def node_of(zone: bytes, origin: re.Match[bytes]) -> int:
        if (node := position.get(zone.lstrip(b"0") or b"0")) is None:
            entry = re.compile(rb"(?<![\d.])" + zone + rb"\s*:").search(text, origin.end())
            at = origin.end() if entry is None or zone == origin[1] else entry.start()
            cause = f"zone {zone.decode()} has trips, but the network has no such node."
            line = text.count(b"\n", 0, at)
            raise document.error(f"{cause} Check that the files go together.", line)
        return node

    origins = list(_ORIGIN.finditer(text))
    starts, stops = [0, *(m.end() for m in origins)], [*(m.start() for m in origins), len(text)]
    pairs: tuple[list[int], list[int]] = ([], [])
    amounts: list[float] = []
    for origin, start, stop in zip([None, *origins], starts, stops, strict=True):
        read = (_TRIPS if origin else re.compile(rb"\s*")).match(text, start, stop)
        if read is not None and read.end() < stop:
            number = text.count(b"\n", 0, read.end())
            form = "'Origin <zone>', and under it '<zone> : <trips>;' with 0 or more trips"
            line = shown(text.split(b"\n")[number])
            raise document.error(f"{line} cannot be read. Write {form}.", number)
        cells = text[start:stop].replace(b":", b" ").replace(b";", b" ").split()
        entries = [one for one in zip(cells[::2], map(float, cells[1::2]), strict=True) if one[1]]
        if origin and entries:
            pairs[0].extend([node_of(origin[1], origin)] * len(entries))
            pairs[1].extend(node_of(zone, origin) for zone, _ in entries)
            amounts.extend(amount for _, amount in entries)
    (stated, where), total = _stated(document, "TOTAL OD FLOW"), sum(amounts)
    if stated is not None and not math.isclose(stated, total, rel_tol=_TOTAL_ROUNDING):
        cause = f"the header's total is {stated:g}, but the trips add up to {total:g}."
        document.warn(f"{cause} The file may be cut short.", where)
    set_trips(data, np.array(pairs, np.int64), np.array(amounts), document, document.description)


def tidy_node_file(document: Document) -> None:
    """TNTP ends each line with a semicolon, and parts cells by any run of tabs and spaces."""
    text = document.text
    if re.match(rb"(?i)\s*(node|\d+)[ \t][^\n]*;[ \t]*\n", text):
        text = document.text = text.replace(b";", b"")
    if b";" not in text and _NODE_FILE.fullmatch(text):
        document.text = text.replace(b"\t", b" ")


def _data_lines(document: Document) -> bytes:
    """The text after one more line end, with its metadata and comments blanked."""
    return _NOT_DATA.sub(b"\n", b"\n" + document.text)


def _without_empty_cells(document: Document, lines: bytes, fields: list[str]) -> bytes:
    """Fill in the lines that are short of a value, where their tabs show which."""
    rows = lines.split(b"\n")
    filled: dict[str, list[int]] = {}
    for number, row in enumerate(rows):
        cells = [cell.strip() for cell in row.strip().split(b"\t")]
        if len(cells) == len(fields) and all(cells[:2]) and not all(cells):
            for at in (at for at, cell in enumerate(cells) if not cell):
                cells[at] = b"inf" if fields[at] in _UNBOUNDED else b"0"
                filled.setdefault(fields[at], []).append(number)
            rows[number] = b" ".join(cells)
    for field, numbers in filled.items():
        if field[0] != "_":
            document.warn(
                f"an empty {field!r} is read as {_UNBOUNDED.get(field, '0')} ({len(numbers):,} in "
                "all). Write a number there if that is not meant.",
                numbers[0],
            )
    return b"\n".join(rows)


def _generalised_cost(document: Document, values: dict[str, np.ndarray]) -> np.ndarray:
    """The time, and what the header charges for tolls and distance."""
    cost, columns = values["time"], document.description.columns
    formula, unit = columns["time"]
    for name, field in (("DISTANCE FACTOR", "length"), ("TOLL FACTOR", "toll")):
        if (factor := _stated(document, name)[0]) and field in values:
            cost = cost + factor * values[field]
            formula += f" + {factor:g} × {columns[field][0]}"
    columns.setdefault("cost", (formula, unit))
    return cost


def _stated(document: Document, name: str) -> tuple[float | None, int | None]:
    """A number from the header, and its line."""
    for entry in _METADATA.finditer(document.text):
        if entry[1].upper().split() == name.encode().split():
            line = document.line_at(entry.start())
            value = re.match(rb"\s*(-?\d{1,30}(\.\d*)?([eE][-+]?0*\d\d?)?)\s*([;~]|$)", entry[2])
            if value is None:
                raise document.error(f"<{name}> is {shown(entry[2])}. Write a number.", line)
            return float(value[1]), line
    return None, None


def _fields(document: Document, lines: bytes) -> list[str]:
    """The columns as the ~ line names them, or else in the standard order."""
    top = [len(line.split()) for line in lines[:65536].split(b"\n")[:200] if line.strip()]
    width = max(len(_REQUIRED), max(top, key=top.count, default=0))
    labels = _STANDARD_HEADING.split()[:width]
    stated = labels  # the units are often only in the original header
    head = document.text[:65536].decode(errors="replace")
    for original, heading in re.findall(r"(?mi)^[ \t]*(<ORIGINAL HEADER>\s*)?~(.*)", head):
        found = [label.strip() for label in re.split(r"[\t;]", heading) if label.strip()]
        found = found if len(found) == width else heading.replace(";", " ").split()
        if len(found) == width and original:
            stated = found
        elif len(found) == width and match_roles(found, _ROLES).keys() >= {*_REQUIRED}:
            labels = found
    field_at = {at[0]: role for role, at in match_roles(labels, _ROLES).items()}
    document.description.ignored = list(labels)
    for at, role in field_at.items():
        unit = stated_unit(labels[at]) or stated_unit(stated[at] if at < len(stated) else "")
        document.description.take(role, labels[at], unit=unit)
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
