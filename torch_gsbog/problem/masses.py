"""The source and the target, from any of the forms in which users give them."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.checks import as_factor, as_values, refuse_unless_amounts
from torch_gsbog.ops.segments import segment_sum
from torch_gsbog.problem.graph import node_names

Masses = Tensor | Mapping[Any, float] | Sequence[Mapping[Any, float]] | str

# Wide enough for totals that were each normalised in float32.
_EQUAL_TOTALS = 1e-5


def as_masses(name: str, masses: Masses, data: Data, commodities: bool = False) -> Tensor:
    """Mass per node in the user's unit, float64 [N], or [K, N] if it may hold `commodities`."""
    shapes: list[tuple[int, ...]] = [(data.num_nodes,)]
    if isinstance(masses, Mapping):
        values = _from_mapping(name, masses, data)
    elif commodities and isinstance(masses, list | tuple) and _all_mappings(masses):
        rows = [_from_mapping(f"{name}[{k}]", row, data) for k, row in enumerate(masses)]
        values = torch.stack(rows)
    else:
        shape = _shape(data.get(masses) if isinstance(masses, str) else masses)
        if commodities and len(shape) == 2 and shape[0] and shape != (data.num_nodes, 1):
            shapes.append((shape[0], data.num_nodes))
        values = as_values(name, masses, data, *shapes)
    refuse_unless_amounts(name, values)
    if bool((empty := ~values.any(-1)).any()):
        which = f"{name}[{int(empty.nonzero()[0])}]" if values.dim() == 2 else name
        raise ValueError(f"{which} has no mass: every entry is 0. Put mass on at least one node.")
    if values.sum() == torch.inf:
        raise ValueError(f"{name} totals more than a float64 can hold. Use a larger unit.")
    return values


def all_commodities(masses: Tensor) -> Tensor:
    """The mass of all commodities together, [N], without a gradient."""
    return masses.detach().sum(0) if masses.dim() == 2 else masses.detach()


def totals(name: str, masses: Tensor, graph: Tensor | None) -> Tensor:
    """The total of each commodity, or of each graph if `graph` gives each node's."""
    if graph is None:
        return masses.sum(-1)
    found = segment_sum(masses, graph, int(graph[-1]) + 1)
    if not bool(found.all()):
        raise ValueError(
            f"{name} has no mass in graph {int(found.argmin())}. Put mass on one of its nodes."
        )
    return found


def mismatch_of_totals(supply: Tensor, demand: Tensor, part: str = "commodity") -> float:
    """The largest relative difference of the totals, if it is small enough to be rounding."""
    mismatch, at = ((supply - demand).abs() / supply.maximum(demand)).flatten().max(0)
    if mismatch > _EQUAL_TOTALS:
        where = f"In {part} {int(at)}, " if supply.dim() else ""
        given, wanted = supply.flatten()[at].item(), demand.flatten()[at].item()
        raise ValueError(
            f"{where}source totals {given:.9g} but target totals {wanted:.9g}. Mass is conserved: "
            f"correct one of them, or multiply target by {given / wanted:.9g}."
        )
    return mismatch.item()


def _all_mappings(items: Sequence[Any]) -> bool:
    return bool(items) and all(isinstance(item, Mapping) for item in items)


def _shape(values: Any) -> tuple[int, ...]:
    try:
        return tuple(values.shape if isinstance(values, Tensor) else np.shape(values))
    except (TypeError, ValueError, RuntimeError):
        return ()


def _from_mapping(name: str, masses: Mapping[Any, float], data: Data) -> Tensor:
    nodes = _resolve_keys(name, list(masses), data)
    amounts = [as_factor(f"{name}[{key!r}]", mass) for key, mass in masses.items()]
    if any(isinstance(amount, Tensor) for amount in amounts):
        given = torch.stack([torch.as_tensor(x, dtype=torch.float64).cpu() for x in amounts])
    else:
        given = torch.tensor(amounts, dtype=torch.float64)
    values = segment_sum(given, torch.tensor(nodes, dtype=torch.long), data.num_nodes)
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
