"""The last steps that every way of building a graph shares."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch_geometric.data import Data


def assemble(
    names: Any, ends: np.ndarray, values: Mapping[str, np.ndarray], back: np.ndarray | None = None
) -> Data:
    """A graph with these edges in this order, and then the reverse of those that `back` marks.

    Where there is no cost, travel time stands in for it, or else length.
    """
    if back is not None and (back := back & (ends[0] != ends[1])).any():
        ends = np.concatenate([ends, ends[::-1, back]], axis=1)
        values = {name: np.concatenate([column, column[back]]) for name, column in values.items()}
    data = Data(edge_index=torch.tensor(ends, dtype=torch.long), node_id=names)
    data.num_nodes = len(names)
    for name, column in values.items():
        data[name] = torch.tensor(column, dtype=torch.float64)
    stand_in = next((name for name in ("time", "length") if name in data), None)
    if "cost" not in data and stand_in is not None:
        data.cost = data[stand_in].clone()
    return data


def set_masses(data: Data, supply: np.ndarray, demand: np.ndarray | float = 0.0) -> None:
    """Set `supply`, and `source` and `target` if there is any mass. Either side may be signed."""
    data.supply = torch.tensor(supply - demand, dtype=torch.float64)
    source = np.maximum(supply, 0.0) + np.maximum(-demand, 0.0)
    target = np.maximum(-supply, 0.0) + np.maximum(demand, 0.0)
    del data["source"], data["target"]
    if source.any() or target.any():
        data.source, data.target = torch.tensor(source), torch.tensor(target)
