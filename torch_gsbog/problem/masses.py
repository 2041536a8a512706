"""The source and the target, from any of the forms in which users give them."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.problem.checks import as_number, as_values, refuse_unless_amounts
from torch_gsbog.problem.graph import node_names

Masses = Tensor | Mapping[Any, float] | str

# Wide enough for totals that were each normalised in float32.
_EQUAL_TOTALS = 1e-5


def as_masses(name: str, masses: Masses, data: Data) -> Tensor:
    """Mass per node, float64 [N], in the user's unit."""
    if isinstance(masses, Mapping):
        values = _from_mapping(name, masses, data)
    else:
        values = as_values(name, masses, data, (data.num_nodes,))
    refuse_unless_amounts(name, values)
    if not bool(values.any()):
        raise ValueError(f"{name} has no mass: every entry is 0. Put mass on at least one node.")
    if values.sum() == torch.inf:
        raise ValueError(f"{name} totals more than a float64 can hold. Use a larger unit.")
    return values


def mismatch_of_totals(source: Tensor, target: Tensor) -> float:
    """The relative difference of the totals, if it is small enough to be rounding."""
    supply, demand = source.sum().item(), target.sum().item()
    mismatch = abs(supply - demand) / max(supply, demand)
    if mismatch > _EQUAL_TOTALS:
        raise ValueError(
            f"source totals {supply:.9g} but target totals {demand:.9g}. Mass is conserved: "
            f"correct one of them, or multiply target by {supply / demand:.9g}."
        )
    return mismatch


def _from_mapping(name: str, masses: Mapping[Any, float], data: Data) -> Tensor:
    nodes = _resolve_keys(name, list(masses), data)
    amounts = [as_number(f"{name}[{key!r}]", mass) for key, mass in masses.items()]
    values = torch.zeros(data.num_nodes, dtype=torch.float64)
    index = torch.tensor(nodes, dtype=torch.long)
    values.index_add_(0, index, torch.tensor(amounts, dtype=torch.float64))
    return values.to(data.edge_index.device)


def _resolve_keys(name: str, keys: list[Any], data: Data) -> list[int]:
    """A whole number is an index, and anything else a name.

    Whole numbers count as names where they are Python objects in a list of names, as the nodes of
    a networkx graph are, or where no name could be mistaken for an index, as in OpenStreetMap.
    """
    keys = [key.item() if isinstance(key, Tensor | np.generic) else key for key in keys]

    def is_index(key: Any) -> bool:
        return type(key) is int and 0 <= key < data.num_nodes

    labels = data.get("node_id")
    if isinstance(labels, list):
        own = {label: node for node, label in enumerate(labels)}
        if all(key in own for key in keys):
            return [own[key] for key in keys]
        for key in filter(is_index, keys):
            if own.get(str(key), key) != key:
                warnings.warn(
                    f"{name} has the key {key}, which is taken as an index: the node named "
                    f"{labels[key]!r}. For the node named '{key}', give the key as text.",
                    stacklevel=5,
                )
                break
    if all(is_index(key) for key in keys):
        return keys
    names = node_names(data)
    by_name = {} if labels is None else {str(label): node for node, label in enumerate(names)}
    numbers_are_names = not any(str(node) in by_name for node in range(data.num_nodes))
    nodes = []
    for key in keys:
        if is_index(key):
            nodes.append(key)
        elif str(key) in by_name and (numbers_are_names or not isinstance(key, int)):
            nodes.append(by_name[str(key)])
        else:
            named = f", or a name from data.node_id as text, like {str(names[0])!r}"
            raise ValueError(
                f"{name} has the key {key!r}, which is not a node. "
                f"Use an index from 0 to {data.num_nodes - 1}{named if by_name else ''}."
            )
    return nodes
