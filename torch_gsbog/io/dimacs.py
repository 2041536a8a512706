"""DIMACS files: minimum-cost flow, assignment, and the arcs of a shortest-path problem."""

import re

import numpy as np
import torch
from torch_geometric.data import Data

from torch_gsbog.io.document import Document
from torch_gsbog.io.records import Records, repeats, require_node_count, shown
from torch_gsbog.problem.assemble import assemble, describe_masses, set_masses

# The fields of an `n` line and of an `a` line, by the kind of problem.
_FIELDS = {
    "min": (("node", "supply"), ("from", "to", "lower bound", "capacity", "cost")),
    "asn": (("node",), ("from", "to", "cost")),
    "sp": (("node",), ("from", "to", "cost")),
}
_PROBLEM = re.compile(rb"(?i)p[ \t]+(\w+)[ \t]+(\d{1,30})[ \t]+(\d{1,30})")
# Arcs are nearly all of a file, so it is the other lines that are cut out.
_NOT_AN_ARC = re.compile(rb"\n(?![ \t]*[aA][ \t])([^\n]*)")
_COMMENTS = (b"c", b"#", b"%")


def is_dimacs(document: Document) -> bool:
    """By its p line, or by arcs straight after the comments if that line is missing."""
    if re.search(rb"(?mi)^[ \t]*p[ \t]+(min|asn|sp|max|edge|col)[ \t]+-?\d", document.text[:65536]):
        return True
    first = re.search(rb"(?mi)^[ \t]*([^c#%\s]|c\w*[,;]).*", document.text)
    pattern = rb"(?i)\s*(p[ \t]+\w+|[an])([ \t]+[-\d.]+)+\s*"
    return first is not None and re.fullmatch(pattern, first[0]) is not None


def read_dimacs(document: Document) -> Data:
    pieces = _NOT_AN_ARC.split(b"\n" + document.text)
    others = [line.strip() for line in pieces[1::2]]
    kind, nodes, claimed_arcs = _read_problem_line(document, others)
    node_fields, arc_fields = _FIELDS[kind]

    node_lines = b"\n".join(line for line in others if line[:2].lower() in (b"n ", b"n\t"))
    listed = Records(document, node_lines, ("_n", *node_fields), rb"n[ \t].*\S")
    arcs = Records(document, b"".join(pieces[0::2]), ("_a", *arc_fields), rb"a[ \t]")
    for records, field in ((listed, "node"), (arcs, "from"), (arcs, "to")):
        ids = records[field]
        records.refuse(field, (ids < 1) | (ids > nodes), f"The p line allows nodes 1 to {nodes}.")
    listed.refuse("node", repeats(listed["node"]), "It has an n line already: keep one.")
    if len(arcs) != claimed_arcs:
        raise document.error(
            f"the p line promises {claimed_arcs:,} arcs, but the file has {len(arcs):,}. "
            "If it was not cut short, correct the count.",
            _line_of(document, rb"p[ \t]"),
        )

    ends = np.stack([arcs["from"], arcs["to"]]) - 1
    data = assemble(torch.arange(1, nodes + 1), ends, {"cost": arcs["cost"]}, document.description)
    if kind == "min":
        _add_flow_terms(data, listed, arcs)
    elif kind == "asn":
        supply = np.full(nodes, -1.0)
        supply[listed["node"] - 1] = 1.0
        arcs.refuse("from", supply[arcs["from"] - 1] < 0, "Arcs start at nodes with an n line.")
        arcs.refuse("to", supply[arcs["to"] - 1] > 0, "Arcs end at nodes without an n line.")
        data.supply, data.capacity = torch.from_numpy(supply), torch.ones_like(data.cost)
    if "supply" in data:
        set_masses(data, data.supply.numpy())
        document.description.facts.append(describe_masses(data))
    given = "a cost and a capacity" if "capacity" in data else "a cost"
    document.description.notes.append(f"It is a DIMACS {kind!r} problem: each arc has {given}.")
    return data


def _read_problem_line(document: Document, lines: list[bytes]) -> tuple[str, int, int]:
    """The kind of problem and its size. Every line but the arcs passes through here."""
    problem = None
    for line in lines:
        if not line or line[:1].lower() in _COMMENTS or line[:2].lower() in (b"n ", b"n\t"):
            continue
        if problem is not None or (problem := _PROBLEM.fullmatch(line)) is None:
            repeated = problem is not None and problem[0] == line
            raise document.error(
                f"{shown(line)} does not belong. A DIMACS file has one line 'p min <nodes> <arcs>'"
                ", and its other lines start with n for a node, a for an arc or c for a comment.",
                _line_of(document, re.escape(line) + rb"[ \t]*$", skip=int(repeated)),
            )
    if problem is None:
        raise document.error("there is no p line. Start the file with 'p min <nodes> <arcs>'.")
    kind, nodes, where = problem[1].decode().lower(), int(problem[2]), rb"p[ \t]"
    if kind not in _FIELDS:
        cause = f"this is a DIMACS {kind!r} problem. Those read are {', '.join(_FIELDS)}."
        raise document.error(cause, _line_of(document, where))
    require_node_count(document, nodes, _line_of(document, where))
    return kind, nodes, int(problem[3])


def _line_of(document: Document, start: bytes, skip: int = 0) -> int:
    found = re.finditer(rb"(?mi)^[ \t]*" + start, document.text)
    offsets = [match.start() for _, match in zip(range(skip + 1), found, strict=False)]
    return document.line_at(offsets[-1] if offsets else 0)


def _add_flow_terms(data: Data, listed: Records, arcs: Records) -> None:
    capacity, bounded = arcs["capacity"], np.flatnonzero(arcs["lower bound"])
    arcs.refuse("capacity", capacity < 0, "Write 0 or more, or inf for no limit.")
    listed.refuse("supply", np.isinf(listed["supply"]), "Write a finite number.")
    data.capacity = torch.from_numpy(capacity)
    if len(bounded):
        data.min_flow = torch.from_numpy(arcs["lower bound"])
        arcs.document.warn(
            f"this arc has a lower bound on its flow ({len(bounded):,} in all), which bridges do "
            "not enforce. The bounds are kept in data.min_flow.",
            arcs.line(int(bounded[0])),
        )
    supply = np.zeros(data.num_nodes)
    supply[listed["node"] - 1] = listed["supply"]
    data.supply = torch.from_numpy(supply)
