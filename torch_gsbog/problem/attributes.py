"""Graphs whose nodes and edges each carry a dict of attributes: networkx's, and GraphML's."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch_geometric.data import Data

from torch_gsbog.problem.assemble import assemble, set_masses
from torch_gsbog.problem.vocabulary import (
    EDGE_VALUES,
    NODE_VALUES,
    Roles,
    attribute_name,
    match_roles,
)

# Each attribute that is kept costs a pass over all nodes or edges, however few have it.
MAX_ATTRIBUTES = 100
# What a missing value means, where it has a meaning.
_DEFAULTS = {"capacity": math.inf, "supply": 0.0, "demand": 0.0, "source": 0.0, "target": 0.0}
# OSMnx keeps a list where it has merged segments into one edge. These add up along the edge;
# of the rest, such as lanes, the least counts.
_ADDITIVE = ("cost", "time", "length")


@dataclass
class Items:
    """The attributes of each node, or of each edge, and a way to blame one for a cause."""

    attributes: Sequence[Mapping[Any, Any]]
    error: Callable[[int, str], ValueError]

    def columns(self, roles: Roles) -> dict[str, np.ndarray]:
        """Each attribute that holds numbers, under its own name and that of its role."""
        keys = {key: None for item in self.attributes for key in item}
        labels = [key for key in keys if isinstance(key, str)]
        found = {role: labels[at[0]] for role, at in match_roles(labels, roles).items()}
        columns = {role: self._numbers(label, role, True) for role, label in found.items()}
        role_of = {label: role for role, label in found.items()}
        for label in labels[:MAX_ATTRIBUTES]:
            if (name := attribute_name(label, {*roles})) is None:
                continue
            try:
                role = role_of.get(label)
                columns[name] = columns[role] if role else self._numbers(label, name, False)
            except ValueError:
                continue  # text, such as the names of streets
        return columns

    def _numbers(self, label: str, name: str, required: bool) -> np.ndarray:
        numbers = np.empty(len(self.attributes))
        for at, item in enumerate(self.attributes):
            value = item.get(label)
            try:
                number = _number(value, sum if name in _ADDITIVE else min)
            except (TypeError, ValueError):
                raise self.error(at, f"{label!r} is {value!r:.60}. Make it a number.") from None
            numbers[at] = number = _DEFAULTS.get(name, number) if math.isnan(number) else number
            if required and math.isnan(number):
                raise self.error(at, f"{label!r} is missing, though others have it. Give it one.")
        return numbers


def from_attributes(
    names: list[Any], nodes: Items, ends: np.ndarray, edges: Items, undirected: np.ndarray
) -> Data:
    data = assemble(names, ends, edges.columns(EDGE_VALUES), undirected)
    vectors = {key: _vectors(nodes, key) for key in ("pos", "x")}
    roles = {role: NODE_VALUES[role] for role in ("supply", "demand")}
    if vectors["x"] is None and _all_have_coordinates(nodes):
        roles = dict(NODE_VALUES)
    columns = nodes.columns(roles)
    if "x" in columns:
        data.pos = torch.tensor(np.stack([columns.pop("x"), columns.pop("y")], axis=1))
    if "supply" in columns or "demand" in columns:
        set_masses(data, columns.pop("supply", np.zeros(len(names))), columns.pop("demand", 0.0))
    for name, column in columns.items():
        data[f"node_{name}" if name in data or name in EDGE_VALUES else name] = torch.tensor(column)
    if vectors["pos"] is not None:
        data.pos = torch.tensor(vectors["pos"])
    if vectors["x"] is not None:
        data.x = torch.tensor(vectors["x"], dtype=torch.get_default_dtype())
    return data


def _all_have_coordinates(nodes: Items) -> bool:
    labels = [str(key) for item in nodes.attributes[:1] for key in item]
    found = match_roles(labels, NODE_VALUES)
    return all(
        axis in found and all(labels[found[axis][0]] in item for item in nodes.attributes)
        for axis in "xy"
    )


def _vectors(nodes: Items, key: str) -> np.ndarray | None:
    """The attribute as [N, width], if every node has a vector of one width there."""
    try:
        vectors = np.array([item[key] for item in nodes.attributes], dtype=np.float64)
    except (KeyError, TypeError, ValueError):
        return None
    return vectors if vectors.ndim == 2 else None


def _number(value: Any, merge: Callable[[list[float]], float]) -> float:
    if isinstance(value, str):
        value = value.strip() or None
        if value and value[0] == "[" and value[-1] == "]":
            value = [part.strip(" '\"") for part in value[1:-1].split(",")]
    if isinstance(value, list):
        return merge([float(part) for part in value])
    return math.nan if value is None else float(value)
