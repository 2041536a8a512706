"""`gsbog plan`."""

import json
from typing import Any

from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog import applications
from torch_gsbog.applications.planning.planner import reading_for_a_plan
from torch_gsbog.applications.planning.report import TABLES
from torch_gsbog.cli.options import PLANNING, parser_of
from torch_gsbog.cli.parser import say
from torch_gsbog.cli.reading import given_options, read_files
from torch_gsbog.cli.results import claim_folder
from torch_gsbog.cli.terminals import named_masses


def plan(args: list[str]) -> None:
    config = parser_of("plan").read(args)
    with reading_for_a_plan():
        data = read_files(config)
    given = given_options(config, *PLANNING)
    given |= {"spread": _percent(given.get("spread", 0.0)), **_ends(given, data)}
    # A folder that was named is checked at once. A new one is made only for a plan that exists.
    named = config.out is not None and claim_folder(config, TABLES)
    result = applications.plan(data, **given)
    folder = named or claim_folder(config, TABLES)
    written = result.write(folder, config.tables)
    figures = ("cost", "lower_bound", "objective", "notes")
    print(json.dumps({key: getattr(result, key) for key in figures}) if config.json else result)
    say(f"Wrote to {folder}: {', '.join(path.name for path in written)}")


def _percent(spread: float | str) -> float:
    try:
        return float(str(spread).removesuffix("%"))
    except ValueError:
        raise ValueError(f"--spread is {spread!r}. Pass a percentage, such as 5.") from None


def _ends(given: dict[str, Any], data: Data) -> dict[str, Tensor]:
    """A source without an amount can supply all. Targets without amounts share what there is."""
    if "source" not in given and "target" not in given:
        return {}
    for end in ("source", "target"):
        if end not in given and (end not in data or "trip_index" in data):
            raise ValueError(f"--source and --target go together here. Pass --{end} too.")
    (source, supplies), (target, demands) = (
        named_masses(end, given.get(end, end), data) for end in ("source", "target")
    )
    if not demands:
        target = target * source.sum()
    return {"source": source if supplies else (source > 0) * target.sum(), "target": target}
