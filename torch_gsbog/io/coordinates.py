"""Nodes' positions: beside each edge, in DIMACS files, and the rule for missing ones."""

import re
from itertools import permutations

import numpy as np
import torch
from torch_geometric.data import Data

from torch_gsbog.io.document import Document
from torch_gsbog.io.names import NodeFinder
from torch_gsbog.io.records import Records, repeats
from torch_gsbog.io.tables.table import Table
from torch_gsbog.problem.description import Description, counted
from torch_gsbog.problem.graph import describe_nodes, node_names
from torch_gsbog.problem.vocabulary import EDGE_ENDS, NODE_VALUES, match_roles

_MILLIONTHS = 1e6
# `v id lon lat` lines, under comments and a p line.
_LISTED = re.compile(rb"(?mi)^[ \t]*p[ \t]+aux[ \t]+sp[ \t]+co\b")
# TIGER/Line: a count, as many `id lon lat` lines numbered from 0, and then the roads.
_COUNTED = re.compile(rb"\s*(\d{1,18})\s*\n(?=[ \t]*\d+[ \t]+-?\d+[ \t]+-?\d+[ \t]*(\n|$))")
_OF_ENDS = {
    f"{end} {axis}": tuple(
        f"(?:{'|'.join(one)})(?:{'|'.join(other)})"
        for one, other in permutations((ends, NODE_VALUES[axis]))
    )
    for end, ends in EDGE_ENDS.items()
    for axis in "xy"
}


def is_challenge_file(document: Document) -> bool:
    return bool(_COUNTED.match(document.text) or _LISTED.search(document.text[:65536]))


def add_challenge_positions(data: Data, document: Document) -> None:
    if heading := _COUNTED.match(document.text):
        lines = [line for line in document.text[heading.end() :].split(b"\n") if line.strip()]
        listed = b"\n".join(lines[: int(heading[1])])
        points = Records(document, listed, ("node", "x", "y"), rb"\S", skipped=1)
        ids = points["node"] + int(0 in points["node"])
    else:
        listed = b"\n".join(re.findall(rb"(?mi)^[ \t]*v[ \t].*", document.text))
        points = Records(document, listed, ("_v", "node", "x", "y"), rb"v[ \t]")
        ids = points["node"]
    points.refuse("node", repeats(ids), "It is listed twice: keep one.")
    row_of = {str(name): row for row, name in enumerate(ids.tolist())}
    rows = [row_of.get(str(name), -1) for name in node_names(data)]
    degrees = np.stack([points["x"], points["y"]], axis=1) / _MILLIONTHS
    set_positions(
        data, np.vstack([degrees, [np.nan, np.nan]])[rows], document, document.description
    )


def add_positions_of_ends(data: Data, edges: Table) -> None:
    """Lists of lanes often have columns such as `origin_lat` and `destination_lon`."""
    found = match_roles(edges.meanings, _OF_ENDS)
    numeric = edges.columns_of_numbers() if len(found) == len(_OF_ENDS) else {}
    if not numeric or any(at not in numeric for at, *_ in found.values()):
        return
    positions, finder = np.full((data.num_nodes, 2), np.nan), NodeFinder(data)
    for end in EDGE_ENDS:
        points = np.stack([numeric[found[f"{end} {axis}"][0]] for axis in "xy"], axis=1)
        nodes = finder.of_rows(edges, edges.column(end))
        known = np.isfinite(points).all(axis=1) & (nodes >= 0)
        positions[nodes[known]] = points[known]
    for role, (at, *_) in found.items():
        edges.take(role, at)
    set_positions(data, positions, edges.document, edges.description)


def set_positions(
    data: Data, positions: np.ndarray, document: Document, description: Description
) -> None:
    """Set `pos`, unless a node on an edge has NaN for its position: no map could be drawn."""
    missing = np.isnan(positions).any(axis=1)
    on_edges = np.bincount(data.edge_index.cpu().numpy().ravel(), minlength=len(missing)) > 0
    if (needed := missing & on_edges).any() or missing.all():
        nodes = describe_nodes(data, np.flatnonzero(needed if needed.any() else missing).tolist())
        document.warn(f"there are no coordinates for {nodes}, so data.pos is not set. Add them.")
        return
    positions[missing] = positions[~missing].mean(axis=0)
    data.pos = torch.from_numpy(positions)
    description.facts.append(f"coordinates of {counted(np.count_nonzero(~missing), 'node')}")
