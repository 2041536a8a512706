"""Graphs whose nodes and edges each carry a dict of attributes: networkx's, and GraphML's."""

import math
import warnings
from collections.abc import Callable, Container, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch_geometric.data import Data

from torch_gsbog.problem import edge_columns
from torch_gsbog.problem.assemble import assemble, describe_masses, set_masses
from torch_gsbog.problem.description import Description
from torch_gsbog.problem.vocabulary import (
    EDGE_VALUES,
    NODE_VALUES,
    attribute_name,
    match_roles,
)

Numbers = dict[str, np.ndarray]

# Each attribute that is kept costs a pass over all nodes or edges, however few have it.
MAX_ATTRIBUTES = 100
# What a missing value means, where it has a meaning.
_DEFAULTS = {"capacity": math.inf, "supply": 0.0, "demand": 0.0, "source": 0.0, "target": 0.0}


@dataclass
class Items:
    """The attributes of each node, or of each edge, and a way to blame one for a cause."""

    attributes: Sequence[Mapping[Any, Any]]
    error: Callable[[int, str], ValueError]

    @cached_property
    def labels(self) -> list[str]:
        keys = {key: None for item in self.attributes for key in item}
        return [key for key in keys if isinstance(key, str)]

    def numbers(self, at: int, role: str) -> np.ndarray:
        """An attribute as float64. Where it is missing: the role's default, or NaN."""
        label, numbers = self.labels[at], np.empty(len(self.attributes))
        for row, item in enumerate(self.attributes):
            value = item.get(label)
            try:
                numbers[row] = _number(value, role)
            except (TypeError, ValueError):
                raise self.error(row, f"{label!r} is {value!r:.60}. Make it a number.") from None
        return np.where(np.isnan(numbers), _DEFAULTS.get(role, math.nan), numbers)

    def require(self, at: int, numbers: np.ndarray) -> np.ndarray:
        if (missing := np.isnan(numbers)).any():
            cause = f"{self.labels[at]!r} is missing, though others have it. Give it one."
            raise self.error(int(missing.argmax()), cause)
        return numbers

    def under_own_names(self, roles: Container[str], role_at: dict[int, str]) -> Numbers:
        """Each attribute that holds numbers."""
        columns = {}
        for at, label in enumerate(self.labels[:MAX_ATTRIBUTES]):
            if (name := attribute_name(label, roles)) is not None:
                with suppress(ValueError):  # text, such as the names of streets
                    columns[name] = self.numbers(at, role_at.get(at, name))
        return columns


def from_attributes(
    names: list[Any],
    nodes: Items,
    ends: np.ndarray,
    edges: Items,
    undirected: np.ndarray,
    description: Description | None = None,
    warn: Callable[[str], None] = warnings.warn,
    columns: Mapping[str, str | None] | None = None,
) -> Data:
    description = description or Description()
    description.ignored = list(dict.fromkeys([*edges.labels, *nodes.labels]))
    found = edge_columns.Columns(edges.labels, edges.labels, edges.numbers, warn, warn, description)
    data = assemble(names, ends, _edge_values(edges, found, columns or {}), description, undirected)
    vectors = {key: _vectors(nodes, key) for key in ("pos", "x")}
    roles = {role: NODE_VALUES[role] for role in ("supply", "demand")}
    if vectors["x"] is None and _all_have_coordinates(nodes):
        roles = dict(NODE_VALUES)
    role_at = {at[0]: role for role, at in match_roles(nodes.labels, roles).items()}
    values = nodes.under_own_names(roles, role_at)
    for at, role in role_at.items():
        values[role] = nodes.require(at, nodes.numbers(at, role))
        description.take(role, nodes.labels[at])
    if "x" in values:
        data.pos = torch.tensor(np.stack([values.pop("x"), values.pop("y")], axis=1))
    if "supply" in values or "demand" in values:
        set_masses(data, values.pop("supply", np.zeros(len(names))), values.pop("demand", 0.0))
        description.facts.append(describe_masses(data))
    for name, column in values.items():
        data[f"node_{name}" if name in data or name in EDGE_VALUES else name] = torch.tensor(column)
    if vectors["pos"] is not None:
        data.pos = torch.tensor(vectors["pos"])
    if vectors["x"] is not None:
        data.x = torch.tensor(vectors["x"], dtype=torch.get_default_dtype())
    return data


def merged(parts: list[float], role: str) -> float:
    """One value for the list that OSMnx keeps where it has merged segments into one edge.

    Some things add up along the edge. Of the rest, such as lanes, the least counts.
    """
    return sum(parts) if role in ("cost", "time", "length", "toll") else min(parts)


def _edge_values(
    edges: Items, columns: edge_columns.Columns, wanted: Mapping[str, str | None]
) -> Numbers:
    chosen = edge_columns.chosen_positions(edges.labels, wanted)
    values = edge_columns.pick(columns, chosen)
    role_at = {value.made_from[0]: role for role, value in values.items()}
    for role in values.keys() & EDGE_VALUES.keys():
        edges.require(values[role].made_from[0], values[role].numbers)
    edge_columns.stand_in_for_cost(values, columns, chosen)
    edge_columns.record(values, columns)
    own = edges.under_own_names(EDGE_VALUES, role_at)
    return own | {role: value.numbers for role, value in values.items()}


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


def _number(value: Any, role: str) -> float:
    if isinstance(value, str):
        value = value.strip() or None
        if value and value[0] == "[" and value[-1] == "]":
            value = [part.strip(" '\"") for part in value[1:-1].split(",")]
    if isinstance(value, list):
        return merged([float(part) for part in value], role)
    return math.nan if value is None else float(value)
