"""Nodes' positions: the files of the 9th DIMACS Challenge, and the rule for missing ones."""

import re

import numpy as np
import torch
from torch_geometric.data import Data

from torch_gsbog.io.document import Document
from torch_gsbog.io.records import Records, repeats
from torch_gsbog.problem.description import Description, counted
from torch_gsbog.problem.graph import describe_nodes, node_names

_MILLIONTHS = 1e6
# `v id lon lat` lines, under comments and a p line.
_LISTED = re.compile(rb"(?mi)^[ \t]*p[ \t]+aux[ \t]+sp[ \t]+co\b")
# TIGER/Line: a count, as many `id lon lat` lines numbered from 0, and then the roads.
_COUNTED = re.compile(rb"\s*(\d{1,18})\s*\n(?=[ \t]*\d+[ \t]+-?\d+[ \t]+-?\d+[ \t]*(\n|$))")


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
