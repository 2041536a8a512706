"""A problem as tensors and plain values."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.bridge.bridge import Bridge
from torch_gsbog.bridge.storage_file import stored
from torch_gsbog.bridge.summary import push_source
from torch_gsbog.costs import Capacity, Congestion, Cost, EdgeCost, NodeCost, TerminalCost
from torch_gsbog.problem import Problem

_TABLES = {"node": NodeCost, "edge": EdgeCost, "terminal": TerminalCost}
_PLAIN = (str, int, float, bool, type(None))


def pack_problem(bridge: Bridge) -> dict[str, Any]:
    problem, terms = bridge.problem, bridge.problem.terms
    tensors = {
        "source": problem.source,
        "target": problem.target,
        "rate": problem.rate,
        "capacity": problem.capacity,
        "node": _node_costs(bridge),
        "edge": terms.edge,
        "terminal": terms.terminal,
    }
    return {
        "graph": _pack_graph(problem.data),
        "steps": problem.steps,
        "horizon": problem.horizon,
        "total": problem.total,
        "congestion": terms.congestion,
        "units": terms.units,
        **{key: None if values is None else stored(values) for key, values in tensors.items()},
    }


def unpack_problem(saved: dict[str, Any]) -> Problem:
    graph = saved["graph"] | {"capacity": saved["capacity"]}
    # The closures that `through` stands for are already among the saved edge costs.
    data = Data.from_dict(graph | {"through": None})
    costs: list[Cost] = [
        kind(saved[key].squeeze(0) if saved[key].dim() == 2 else saved[key])
        for key, kind in _TABLES.items()
        if saved[key] is not None
    ]
    if saved["congestion"]:
        costs.append(Congestion(saved["congestion"]))
    if saved["units"] is not None:
        costs.append(Capacity(saved["units"]))
    source, target = saved["source"], saved["target"]
    problem = Problem(data, source, target, saved["steps"], saved["horizon"], costs, saved["rate"])
    problem.data.through = graph.get("through")
    # The masses were saved as shares. Dividing them by their sum again could move a last digit.
    problem.source, problem.target, problem.total = source, target, float(saved["total"])
    return problem


@torch.no_grad()
def _node_costs(bridge: Bridge) -> Tensor | None:
    problem, terms = bridge.problem, bridge.problem.terms
    if not terms.functions:
        return terms.node
    steps = enumerate(push_source(problem, bridge._policy))
    met = torch.stack([terms.function_cost(k * problem.dt, step.before) for k, step in steps])
    return met if terms.node is None else met + terms.node


def _pack_graph(data: Data) -> dict[str, Any]:
    """Dense tensors, numbers, text and lists. Other attributes play no part in a bridge."""
    graph: dict[str, Any] = {}
    for key, value in data.to_dict().items():
        if isinstance(value, np.ndarray):
            value = torch.tensor(value.copy()) if value.dtype.kind in "bif" else value.tolist()
        if isinstance(value, Tensor):
            if value.layout == torch.strided:
                graph[key] = stored(value)
        elif key == "node_id" or isinstance(value, list):
            graph[key] = [_plain(item) for item in value]
        elif isinstance(value, (*_PLAIN, np.generic, tuple)):
            graph[key] = _plain(value)
    return graph


def _plain(value: Any) -> Any:
    """Any object can name a node. One that a file cannot hold is kept as its text."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, tuple | list):
        return (tuple if isinstance(value, tuple) else list)(_plain(item) for item in value)
    return value if type(value) in _PLAIN else str(value)
