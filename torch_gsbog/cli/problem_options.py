"""The options that state a problem, for `fit` and `solve` alike."""

from typing import Any, Literal

from jsonargparse import SUPPRESS, Namespace
from jsonargparse.typing import Path_fr
from torch_geometric.data import Data

from torch_gsbog.cli.parser import Parser, say, switch
from torch_gsbog.cli.terminals import MASS_FORMS, Masses, terminals
from torch_gsbog.costs import Capacity, Congestion, Cost, EdgeCost
from torch_gsbog.errors import InfeasibleError
from torch_gsbog.io import read_graph
from torch_gsbog.problem import Problem

_READING: dict[str, tuple[Any, str]] = {
    "supply": (Path_fr, "A table of supplies and demands, or a TNTP trips file."),
    "nodes": (Path_fr, "A file of node coordinates."),
    "two_way": (bool, "Whether each row of an edge table is a road in both directions."),
    "columns": (dict[str, str | None], "Your column for each role, as '{from: Von, to: Nach}'."),
    "sheet": (str, "The worksheet that holds the edges."),
    "decimal": (str, "The decimal mark, where a table leaves it in doubt."),
    "encoding": (str, "The text encoding, where a table leaves it in doubt."),
}
_STATING: dict[str, tuple[Any, str]] = {
    "source": (Masses, f"Where mass starts, if not as in the files: {MASS_FORMS}."),
    "target": (Masses, "Where it must end, in the same forms."),
    "balance": (bool, "Where supply and demand differ in total, scale the larger down."),
    "steps": (int | Literal["auto"], "The number of steps; by default, auto."),
    "horizon": (float, "The time that all steps take together; by default, 1."),
    "rates": (
        Literal["uniform", "capacity", "cost", "time"],
        "How the reference walk picks its edge. By default the file's own rates, else the first "
        "of capacity, time and cost that varies.",
    ),
    "congestion": (float, "The weight of the congestion cost."),
    "edge_cost": (float, "Charge each hop this many times its cost in the file, or else its time."),
    "capacity": (bool, "Keep the flow over each edge in each step within its capacity."),
    "costs": (list[Cost], "Further costs, as classes of torch_gsbog.costs."),
}
_TIMES = ("time", "travel_time")


def add_problem_options(parser: Parser) -> None:
    for title, options in (("Files", _READING), ("Problem", _STATING)):
        group = parser.add_argument_group(title)
        if options is _READING:
            text = "The network: DIMACS, TNTP, GraphML, CSV, TSV or xlsx."
            group.add_argument("graph", type=Path_fr, nargs="?", default=SUPPRESS, help=text)
        for name, (kind, text) in options.items():
            settings = switch(None) if kind is bool else {"type": kind | None}
            group.add_argument(f"--{name}", help=text, **settings)
    text = "In place of the options above: the class_path of a function that returns a Problem."
    parser.add_argument("--problem", type=Problem | None, help=text)


def build_problem(options: Namespace) -> Problem:
    """The problem that the options state, once their classes have been instantiated."""
    names = ("graph", *_READING, *_STATING)
    given = {name: options[name] for name in names if options.get(name) is not None}
    if options.get("problem") is not None:
        if given:
            raise ValueError(
                f"Both problem and {next(iter(given))} are set, and problem already states it all. "
                "Change its own arguments, as --problem.NAME VALUE."
            )
        problem = options.problem
    elif "graph" in given:
        problem = _from_files(given)
    else:
        raise ValueError("There is no graph. Name its file, or pass a config with --config.")
    say(repr(problem))
    return problem


def _from_files(given: dict[str, Any]) -> Problem:
    given = {key: str(item) if isinstance(item, Path_fr) else item for key, item in given.items()}
    data = read_graph(given["graph"], **{name: given[name] for name in _READING if name in given})
    costs = _costs(given, data)
    rates = given.get("rates") or _natural_rates(data)
    source, target = terminals(given, data)
    steps, horizon = given.get("steps", "auto"), given.get("horizon", 1.0)
    try:
        return Problem(data, source, target, steps, horizon, costs, rates)
    except InfeasibleError as error:
        if "two_way" in given or not given["graph"].lower().endswith((".csv", ".tsv", ".xlsx")):
            raise
        raise InfeasibleError(f"{error} If the roads run both ways, pass --two_way.") from error


def _costs(given: dict[str, Any], data: Data) -> list[Cost]:
    costs = list(given.get("costs", ()))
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


def _natural_rates(data: Data) -> str | None:
    if "rate" in data or "edge_weight" in data:
        return None
    for key in ("capacity", *_TIMES, "cost"):
        if key in data and len(data[key].unique()) > 1:
            rates = "time" if key in _TIMES else key
            say(f"Edges are preferred by {rates}; --rates changes that.")
            return rates
    return None
