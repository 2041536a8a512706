"""What the page's script draws, as plain values."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array
from torch_geometric.data import Data

from torch_gsbog.plot.layout import is_geographic, is_located, place
from torch_gsbog.problem.graph import node_names

_SIDE = 2**20  # coordinates are whole numbers up to this
_METRES_IN_A_DEGREE = 111_195
_FAINTEST = 1e-6  # of the largest departure


def network(data: Data, supply: Any, demand: Any) -> dict[str, Any]:
    supply, demand = (
        _array(name, np.zeros(data.num_nodes) if mass is None else mass, data.num_nodes)
        for name, mass in (("supply", supply), ("demand", demand))
    )
    points = place(data, supply, demand)
    points = points - np.nanmin(points, axis=0)
    unit = (np.nanmax(points) or 1.0) / _SIDE
    x, y = np.round(points / unit).T
    tail, head = data.edge_index.tolist()
    return {
        "names": [str(name) for name in node_names(data)],
        "x": _plain(x),
        "y": _plain(y),
        "located": is_located(data.pos),
        "metres": unit * _METRES_IN_A_DEGREE if is_geographic(data.pos) else None,
        "tail": tail,
        "head": head,
        "supply": _plain(supply),
        "demand": _plain(demand),
    }


def edge_figures(
    data: Data, flow: Any, capacity: Any, details: Mapping[str, Any]
) -> dict[str, Any]:
    def column(name: str, values: Any) -> list[Any]:
        return _plain(_array(name, values, data.num_edges))

    return {
        "flow": column("flow", flow),
        "capacity": None if capacity is None else column("capacity", capacity),
        "details": [(str(name), column(name, values)) for name, values in details.items()],
    }


def timetable(
    data: Data, departures: Any, times: Sequence[str] | None, durations: Any
) -> dict[str, Any]:
    if isinstance(departures, torch.Tensor):
        sparse = departures.detach().cpu().to_sparse_coo().coalesce()
        departures = csr_array((sparse.values().numpy(), sparse.indices().numpy()), sparse.shape)
    rows = csr_array(departures, dtype=float, copy=True)
    labels = [f"period {k + 1}" for k in range(rows.shape[0])] if times is None else list(times)
    if rows.shape != (len(labels), data.num_edges):
        raise ValueError(
            f"timetable has shape {list(rows.shape)}. Give it a row for each time and a column "
            f"for each edge: [{len(labels)}, {data.num_edges}]."
        )
    rows.data[rows.data < _FAINTEST * rows.data.max(initial=0)] = 0
    rows.eliminate_zeros()
    periods = np.ones(data.num_edges) if durations is None else durations
    return {
        "times": [str(label) for label in labels],
        "durations": _plain(_array("durations", periods, data.num_edges).clip(min=1)),
        "starts": rows.indptr.tolist(),
        "edges": rows.indices.tolist(),
        "amounts": _plain(rows.data),
    }


def _array(name: str, values: Any, length: int) -> np.ndarray:
    array = np.array(values.tolist() if isinstance(values, torch.Tensor) else values, float)
    if array.shape != (length,):
        raise ValueError(f"{name} has shape {list(array.shape)}. Give it shape [{length}].")
    return array


def _plain(values: np.ndarray) -> list[Any]:
    """Short numbers, with None for those that JSON lacks."""
    return [
        round(value) if value.is_integer() else float(f"{value:.7g}") if finite else None
        for value, finite in zip(values.tolist(), np.isfinite(values).tolist(), strict=True)
    ]
