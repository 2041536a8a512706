"""GMNS, the General Modeling Network Specification: what its tables leave to the standard."""

import csv
from pathlib import Path

import numpy as np
import torch
from torch_geometric.data import Data

from torch_gsbog.io.document import Document
from torch_gsbog.io.names import NodeFinder
from torch_gsbog.io.tables.table import Table
from torch_gsbog.problem import units
from torch_gsbog.problem.description import counted
from torch_gsbog.problem.edge_columns import may_be

TABLES = ("link", "node", "demand")
_SPEEDS = {"mph": "mile", "kph": "km", "kmh": "km", "kmph": "km", "km/h": "km"}
# A typical link of more miles or km than this is not in the unit that the config says.
_LONGEST_TYPICAL_LINK = 30


def find(folder: Path, name: str) -> Path | None:
    packings = ("", ".gz", ".bz2", ".xz")
    names = {f"{name}.csv{packing}" for packing in packings}
    return min((path for path in folder.iterdir() if path.name.lower() in names), default=None)


def is_gmns(folder: Path) -> bool:
    return all(find(folder, name) for name in TABLES[:2])


def warn_if_part(document: Document) -> None:
    folder = document.path.parent
    if document.path.name.lower().startswith("link.csv") and is_gmns(folder):
        document.warn(
            "this is read as a plain table. Pass its folder to read it as GMNS, with 'capacity' "
            "for each lane, and with its times, coordinates and trips."
        )


def explain_links(links: Table) -> None:
    """State the units of the config, that capacities are for each lane, and the travel times."""
    config, meanings = _config(links.document.path.parent), links.meanings
    at = {label.casefold(): place for place, label in enumerate(links.header.labels)}
    if "capacity" in at and "lanes" in at:
        meanings[at["capacity"]] = "capacity (vehicles per hour per lane)"
    if "toll" in at and config.get("currency"):
        meanings[at["toll"]] = f"toll ({config['currency']})"
    if "length" not in at:
        return
    length, unit = links.numbers(at["length"]), config.get("long_length", "")
    if unit and config.get("short_length") and np.median(length) > _LONGEST_TYPICAL_LINK:
        links.warn(
            f"the median 'length' is {np.median(length):g}, too long for the config's long_length, "
            f"{unit}, so it is read in its short_length, {config['short_length']}. If it is not, "
            "make short_length the same."
        )
        unit = config["short_length"]
    meanings[at["length"]] = f"length ({unit})" if unit else "length"
    timed = any(may_be(meanings[one], "time") for one in links.columns_of_numbers())
    if "free_speed" not in at or timed or "time" in links or "time" in links.options.columns:
        return
    speed = links.numbers(at["free_speed"])
    if not (known := (speed > 0) & (length >= 0)).all():
        cause = "'free_speed' is empty or 0, so there are no travel times. Give every link one."
        return links.warn(cause, int(known.argmin()))
    size = units.size_of(unit, "length")
    hourly = units.size_of(_SPEEDS.get(config.get("speed", "").lower(), ""), "length")
    scale, meaning = (60 * size / hourly, "time (min)") if size and hourly else (1.0, "time")
    links.add_column("length ÷ free_speed", meaning, scale * length / speed)
    links.description.ignored.remove(links.header.labels[at["free_speed"]])


def read_zones(data: Data, nodes: Table) -> dict[str, int]:
    """The node that stands for each zone. Centroids are closed to through traffic."""
    at = {label.casefold(): place for place, label in enumerate(nodes.header.labels)}

    def cells(label: str) -> np.ndarray:
        if label not in at:
            return np.full(len(nodes), "", object)
        (codes,), texts = nodes.texts(at[label])
        return np.array(texts, object)[codes]

    if "node_id" not in at:
        return {}
    position, zone = NodeFinder(data).of_rows(nodes, at["node_id"]), cells("zone_id")
    centroid = np.array([kind.casefold() == "centroid" for kind in cells("node_type")], bool)
    centroid = (centroid | (cells("is_centroid") == "1")) & (position >= 0)
    if centroid.any():
        data.through = torch.ones(data.num_nodes, dtype=torch.bool)
        data.through[position[centroid]] = False
        closed = counted(int(centroid.sum()), "centroid")
        nodes.description.facts.append(f"{closed} closed to through traffic")
    # A centroid stands for its zone, or else the node with the zone's number, or else its first.
    rows = np.lexsort([np.arange(len(nodes)), zone != cells("node_id"), ~centroid])[::-1]
    return {zone[row]: int(position[row]) for row in rows if zone[row] and position[row] >= 0}


def _config(folder: Path) -> dict[str, str]:
    if (path := find(folder, "config")) is None:
        return {}
    lines = Document(path).text.decode().strip().splitlines()
    separator = max(",;\t", key="".join(lines[:1]).count)
    first = next(csv.DictReader(lines, delimiter=separator, restval=""), {})
    return {key.strip().casefold(): value.strip() for key, value in first.items() if key}
