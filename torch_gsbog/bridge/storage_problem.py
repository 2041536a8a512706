"""A problem as tensors and plain values."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.bridge.push import function_costs, usage_tables
from torch_gsbog.bridge.storage_file import stored
from torch_gsbog.costs import Cost, EdgeCost, NodeCost, TerminalCost, UsageCost
from torch_gsbog.costs.convex import Tangent
from torch_gsbog.costs.usage import STORABLE
from torch_gsbog.duality.multipliers import Charges
from torch_gsbog.ops.policy import WindowedPolicy
from torch_gsbog.problem import Problem

_TABLES = {"node": NodeCost, "edge": EdgeCost, "terminal": TerminalCost}
_PLAIN = (str, int, float, bool, type(None))


class Solved(Protocol):
    """What a file holds of a `Bridge`."""

    problem: Problem
    _policy: WindowedPolicy
    _optimal: bool
    _given_multipliers: Sequence[Charges | None] | None


@torch.no_grad()
def pack_problem(bridge: Solved) -> dict[str, Any]:
    """Code cannot be saved, so a cost that is code is saved as what it charges on this bridge."""
    problem, terms = bridge.problem, bridge.problem.terms
    tensors = {
        "source": problem.source,
        "target": problem.target,
        "rate": problem.rate,
        "durations": problem.durations,
        "graph_units": None if problem.batch is None else problem.node_units,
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
        "continuous": problem.continuous,
        "convex": _convex_costs(bridge),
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
    convex = saved["convex"] if "convex" in saved else _version_1_costs(saved)
    costs += [STORABLE[kind](**arguments) for kind, arguments in convex]
    source, target, units = saved["source"], saved["target"], saved.get("graph_units")
    given = [end if units is None or end is None else units * end for end in (source, target)]
    problem = Problem(
        data,
        given[0],
        given[1],
        saved["steps"],
        saved["horizon"],
        costs,
        saved["rate"],
        durations=saved.get("durations"),
        continuous=saved.get("continuous", False),
        per_graph=units is not None,
    )
    problem.data.through = graph.get("through")
    # The masses were saved as shares. Dividing them by their sum again could move a last digit.
    problem.source, problem.target, problem.total = source, target, float(saved["total"])
    return problem


def _version_1_costs(saved: dict[str, Any]) -> list[tuple[str, dict[str, Any]]]:
    costs = [("Congestion", {"weight": saved["congestion"]})] if saved["congestion"] else []
    return costs + ([] if saved["units"] is None else [("Capacity", {"units": saved["units"]})])


def _convex_costs(bridge: Solved) -> list[tuple[str, dict[str, Any]]]:
    terms = list(bridge.problem.terms.convex)
    if not all(term.is_storable for term in terms):
        pairs = zip(terms, usage_tables(bridge.problem, bridge._policy), strict=True)
        terms = [term if term.is_storable else _tangent(term, usage) for term, usage in pairs]
    return [
        (
            type(term).__name__,
            {k: stored(v) if isinstance(v, Tensor) else v for k, v in term.stored().items()},
        )
        for term in terms
    ]


def _tangent(term: UsageCost, table: Tensor) -> Tangent:
    usage, index = table.flatten(), term.index_at_all_times()
    prices = term.price(usage, index)
    constant = (term.cost(usage, index) - prices * usage).view_as(table).sum(0)
    return Tangent(term.on, term.name, prices.view_as(table), constant)


def _node_costs(bridge: Solved) -> Tensor | None:
    problem, terms = bridge.problem, bridge.problem.terms
    if not terms.functions:
        return terms.node
    met = function_costs(problem, bridge._policy)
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
