"""The problem that the options state, for `fit` and `solve` alike."""

import math
from dataclasses import replace
from typing import Any

from jsonargparse import Namespace
from torch import Tensor
from torch_geometric import seed_everything
from torch_geometric.data import Data

from torch_gsbog.cli.options import READING, STATING
from torch_gsbog.cli.parser import Parser, say
from torch_gsbog.cli.reading import given_options, read_files
from torch_gsbog.cli.routes import closures, warn_of_cut_off_route
from torch_gsbog.cli.terminals import terminals
from torch_gsbog.costs import Capacity, Congestion, Cost, EdgeCost, NodeCapacity, Snapshot
from torch_gsbog.errors import InfeasibleError
from torch_gsbog.problem import Problem

_TIMES = ("time", "travel_time")


def instantiated(parser: Parser, config: Namespace) -> Namespace:
    """The options of a command that trains nothing, which may come from the config of `fit`."""
    if not isinstance(config.seed_everything, bool):
        seed_everything(config.seed_everything)
    for key in ("model", "trainer"):
        config.pop(key, None)
    return parser.instantiate(config)


def build_problem(options: Namespace) -> Problem:
    """The problem that the options state, once their classes have been instantiated."""
    given = given_options(options, "graph", *READING, *STATING, "costs")
    if (problem := options.get("problem")) is None:
        problem = _from_files(given)
    elif given:
        raise ValueError(
            f"Both problem and {next(iter(given))} are set, and problem already states it all. "
            "Change its own arguments, as --problem.NAME VALUE."
        )
    say(repr(problem))
    return problem


def _from_files(given: dict[str, Any]) -> Problem:
    data = read_files(given)
    costs = _costs(given, data)
    steps, horizon = given.get("steps", "auto"), given.get("horizon", 1.0)
    free_end = any(isinstance(cost, Snapshot) and cost.step in (-1, steps) for cost in costs)
    source, target = terminals(given, data, free_end)
    rates = given.get("rates") or _natural_rates(data)
    costs += closures(data, by_capacity=rates != "capacity" and not given.get("capacity"))
    if (durations := given.get("durations")) in _TIMES:
        durations = next((key for key in (durations, *_TIMES) if key in data), durations)
    try:
        problem = Problem(
            data,
            source,
            target,
            steps,
            horizon,
            costs,
            rates,
            durations=durations,
            continuous=bool(given.get("continuous")),
        )
    except InfeasibleError as error:
        if error.horizon is not None:
            raise
        if "two_way" in given or not given["graph"].lower().endswith((".csv", ".tsv", ".xlsx")):
            raise
        raise InfeasibleError(f"{error} If the roads run both ways, pass --two_way.") from error
    if durations is not None:
        say(f"Each step lasts {problem.dt:g}, and each edge a whole number of steps.")
    elif not problem.continuous and (given.get("edge_cost") or rates in ("cost", "time")):
        warn_of_cut_off_route(problem)
    return problem


def _costs(given: dict[str, Any], data: Data) -> list[Cost]:
    costs = [_as_files_mean_it(cost, data) for cost in given.get("costs", ())]
    if given.get("congestion"):
        costs.append(Congestion(given["congestion"]))
    if given.get("edge_cost"):
        column = next((key for key in ("cost", *_TIMES) if key in data), None)
        if column is None:
            raise ValueError("--edge_cost needs a cost or a time on each edge. Add such a column.")
        costs.append(EdgeCost(column, given["edge_cost"]))
    if given.get("capacity"):
        costs.append(Capacity())
    return costs


def _as_files_mean_it(cost: Cost, data: Data) -> Cost:
    """A node with an empty cell has no limit and no mass. A key is a name, and never an index."""

    def filled(values: Any, blank: float) -> Any:
        if isinstance(values, dict):
            return {str(node): value for node, value in values.items()}
        column = data.get(values) if isinstance(values, str) else None
        return column.masked_fill(column.isnan(), blank) if isinstance(column, Tensor) else values

    if isinstance(cost, NodeCapacity):
        return replace(cost, values=filled(cost.values, math.inf))
    return replace(cost, mass=filled(cost.mass, 0.0)) if isinstance(cost, Snapshot) else cost


def _natural_rates(data: Data) -> str | None:
    if "rate" in data or "edge_weight" in data:
        return None
    for key in ("capacity", *_TIMES, "cost"):
        if key in data and len(data[key].unique()) > 1:
            rates = "time" if key in _TIMES else key
            say(f"Edges are preferred by {rates}; --rates changes that.")
            return rates
    return None
