"""The last steps that every way of building a graph shares."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch_geometric.data import Data

from torch_gsbog.problem.description import Description, counted


def assemble(
    names: Any,
    ends: np.ndarray,
    values: Mapping[str, np.ndarray],
    description: Description,
    back: np.ndarray | None = None,
    ahead: np.ndarray | None = None,
    back_values: Mapping[str, np.ndarray] | None = None,
) -> Data:
    """A graph with an edge for each row, in order, and then the ways back of two-way rows.

    Args:
        back: Marks the rows that run from their second end to their first; by default, none.
        ahead: Marks those that run from their first to their second; by default, all.
        back_values: What differs on the way back.
    """
    count = ends.shape[1]
    back = np.zeros(count, bool) if back is None else back
    ahead = np.ones(count, bool) if ahead is None else ahead
    rows, ways = np.arange(count), "all one-way as listed"
    if back.any() or not ahead.all():
        first = np.flatnonzero(ahead | back)
        second = np.flatnonzero(ahead & back & (ends[0] != ends[1]))
        rows = np.concatenate([first, second])
        turned = np.concatenate([~ahead[first], np.ones(len(second), bool)])
        ends = np.where(turned, ends[::-1, rows], ends[:, rows])
        values = {
            name: np.where(turned, (back_values or {}).get(name, column)[rows], column[rows])
            for name, column in values.items()
        }
        kinds = {
            "two-way": len(second),
            "one-way": ahead.sum() - len(second),
            "one-way in reverse": (back & ~ahead).sum(),
            "closed": count - len(first),
        }
        ways = f"from {counted(count, 'row')}: "
        ways += ", ".join(f"{number:,} {kind}" for kind, number in kinds.items() if number)
    data = Data(edge_index=_tensor(ends, np.int64), node_id=names, edge_row=_tensor(rows, np.int64))
    data.num_nodes = len(names)
    for name, column in values.items():
        # The cost may be the time, and a change to one must not change the other.
        data[name] = _tensor(column.copy() if name == "cost" else column, np.float64)
    size = f"{counted(len(names), 'node')} and {counted(len(rows), 'edge')}"
    description.facts.append(f"{size}, {ways}")
    return data


def set_masses(data: Data, supply: np.ndarray, demand: np.ndarray | float = 0.0) -> None:
    """Set `supply`, and `source` and `target` if there is any mass. Either side may be signed."""
    data.supply = torch.tensor(supply - demand, dtype=torch.float64)
    source = np.maximum(supply, 0.0) + np.maximum(-demand, 0.0)
    target = np.maximum(-supply, 0.0) + np.maximum(demand, 0.0)
    del data["source"], data["target"]
    if "trip_index" in data:
        del data["trip_index"], data["trips"]
    if source.any() or target.any():
        data.source, data.target = torch.tensor(source), torch.tensor(target)


def describe_masses(data: Data) -> str:
    if "source" not in data:
        return "no supply or demand"
    return " and ".join(
        f"a {name} of {mass.sum():,.10g} at {counted(int(mass.count_nonzero()), 'node')}"
        for name, mass in (("supply", data.source), ("demand", data.target))
        if mass.any()
    )


def _tensor(array: np.ndarray, dtype: type) -> torch.Tensor:
    return torch.from_numpy(np.require(array, dtype, ["C", "W"]))
