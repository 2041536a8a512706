"""A bridge's flows as GeoJSON, for QGIS, geojson.io and web maps."""

import json
import math
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_gsbog.bridge import Bridge
from torch_gsbog.bridge.storage_file import FilePath, replacing
from torch_gsbog.checks import as_number
from torch_gsbog.io.write_csv import by_row, edge_figures, text_names
from torch_gsbog.problem.masses import all_commodities


def write_geojson(bridge: Bridge, path: FilePath, min_share: float = 1e-6) -> None:
    """A line for each edge that carries more than `min_share`, and a point for each terminal.

    `data.pos` gives longitude and latitude. Lines have the columns of `write_flows` as their
    properties, and points have `node`, `supply` and `arrived`.
    """
    least = as_number("min_share", min_share)
    pos = _coordinates(bridge)
    with replacing(path, "w", encoding="utf-8") as file:
        file.write('{"type": "FeatureCollection", "features": [')
        for count, feature in enumerate(_features(bridge, pos, least)):
            file.write(",\n" if count else "\n")
            file.write(json.dumps(feature, ensure_ascii=False, allow_nan=False))
        file.write("\n]}\n")


def _coordinates(bridge: Bridge) -> Tensor:
    pos, nodes = bridge.problem.data.pos, bridge.problem.num_nodes
    if not isinstance(pos, Tensor) or pos.dim() != 2 or len(pos) != nodes or pos.size(1) < 2:
        raise ValueError(
            "GeoJSON needs coordinates, and the graph has none. "
            f"Set data.pos to longitudes and latitudes, of shape [{nodes}, 2]."
        )
    pos = pos[:, :2].detach().double()
    if bool((pos.abs() > pos.new_tensor([180, 90])).any()):
        warnings.warn(
            "data.pos is not in degrees of longitude and latitude, which GeoJSON readers assume. "
            "It is written as it is: set the layer's coordinate system in your map program.",
            stacklevel=3,
        )
    return pos


def _features(bridge: Bridge, pos: Tensor, least: float) -> Iterator[dict[str, Any]]:
    problem, names, figures = bridge.problem, text_names(bridge), edge_figures(bridge)
    edges = (figures["share"] > least).nonzero().squeeze(1)
    ends = problem.data.edge_index[:, edges]
    columns = (column[edges] for column in figures.values())
    for edge, tail, head, line, *values in by_row(edges, *ends, pos[ends.T], *columns):
        finite = (value if math.isfinite(value) else None for value in values)
        properties = {"edge": edge, "from": names[tail], "to": names[head]}
        properties.update(zip(figures, finite, strict=True))
        yield _feature("LineString", line, properties)

    masses = torch.stack([*map(all_commodities, (problem.source, bridge._summary.arrived))], dim=1)
    nodes = (masses > least).any(dim=1).nonzero().squeeze(1)
    amounts = problem.node_units[nodes, None] * masses[nodes]
    for node, point, (supply, arrived) in by_row(nodes, pos[nodes], amounts):
        yield _feature("Point", point, {"node": names[node], "supply": supply, "arrived": arrived})


def _feature(kind: str, coordinates: list[Any], properties: dict[str, Any]) -> dict[str, Any]:
    points = [coordinates] if kind == "Point" else coordinates
    located = all(math.isfinite(value) for point in points for value in point)
    geometry = {"type": kind, "coordinates": coordinates} if located else None
    return {"type": "Feature", "geometry": geometry, "properties": properties}
