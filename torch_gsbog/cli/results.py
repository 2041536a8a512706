"""The folder that a run leaves behind, and the report that it prints."""

import json
import math
from dataclasses import asdict
from itertools import count
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

from jsonargparse import Namespace
from rich.console import Console
from rich.table import Table

from torch_gsbog import plot
from torch_gsbog.bridge import Bridge, Report
from torch_gsbog.bridge.storage import save
from torch_gsbog.bridge.storage_file import replacing
from torch_gsbog.checks import as_count
from torch_gsbog.cli.parser import say
from torch_gsbog.io import write_coupling, write_flows, write_geojson, write_paths
from torch_gsbog.plot.layout import is_geographic

_MEANINGS = {
    "terminal_tv": "share of the mass that misses its target",
    "objective": "kl + cost + congestion_cost",
    "gap": "at most this far above the optimum",
    "kl": "departure from the reference walk",
    "cost": "all costs but congestion",
    "congestion_cost": "the price of crowding",
    "mean_congestion": "mean share at each of the 100 busiest nodes",
    "peak_occupancy": "largest share at a node on the way",
}
_OVERLOADED = 1.005
_TABLES = ("paths", "flows", "coupling")
# The coupling makes every move of every step for each source. This many take a few seconds.
_MOST_COUPLING_MOVES = 10**9


def claim_folder(options: Namespace, tables: tuple[str, ...] = _TABLES) -> Path:
    """Make the folder for the results, and fail now if they could not be written there."""
    as_count("--paths", options.get("paths", 0), least=0)
    if options.out is None:
        return _new_folder()
    folder = Path(options.out).expanduser()
    written = {(folder / f"{name}.{options.tables}").resolve() for name in tables}
    for name in ("graph", "supply", "nodes"):
        given = Path(options[name]).resolve() if options.get(name) else None
        if given in written:
            raise ValueError(f"The results would replace {options[name]}. Pass another --out.")
        if given == folder.resolve():
            raise ValueError(f"The results would be read as part of {given}. Pass another --out.")
    folder.mkdir(parents=True, exist_ok=True)
    TemporaryFile(dir=folder).close()
    return folder


def write_results(bridge: Bridge, folder: Path, options: Namespace) -> Report:
    # The bridge goes first: all the rest can be made again from it.
    save(bridge, folder / "bridge.pt")
    report = bridge.report()
    with replacing(folder / "report.json", "w", encoding="utf-8") as file:
        print(_as_json(report), file=file)
    paths, flows, coupling = (f"{name}.{options.tables}" for name in _TABLES)
    write_paths(bridge, folder / paths, options.paths)
    write_flows(bridge, folder / flows)
    plot.flow(bridge).savefig(folder / "flow.png")
    names = ["flow.png", flows, paths]
    problem = bridge.problem
    sources = int(problem.source.count_nonzero())
    if sources * problem.steps * problem.walk.num_slots <= _MOST_COUPLING_MOVES:
        write_coupling(bridge, folder / coupling)
        names.append(coupling)
    if is_geographic(problem.data.pos):
        write_geojson(bridge, folder / "flows.geojson")
        names.append("flows.geojson")
    say(f"Wrote to {folder}: {', '.join(names)}, report.json, bridge.pt")
    _advise_on_capacities(bridge, report)
    return report


def log_to_wandb(
    bridge: Bridge, folder: Path, project: str | None, options: dict[str, Any]
) -> None:
    if not project:
        return
    # These import Lightning, which nothing else here needs.
    from torch_gsbog.tracking import log_bridge, loggers
    from torch_gsbog.tracking.failures import wandb_may_fail

    remote: list[Any] = loggers(folder, project)[1:]
    for logger in remote:
        with wandb_may_fail(logger):
            logger.log_hyperparams(options)
            log_bridge(logger, bridge)
        with wandb_may_fail(logger):
            logger.experiment.finish()


def print_report(report: Report, as_json: bool) -> None:
    if as_json:
        print(_as_json(report))
        return
    table = Table(box=None, show_header=False, pad_edge=False)
    for name, meaning in _MEANINGS.items():
        if (value := getattr(report, name)) is not None:
            table.add_row(name, f"{value:.6g}", meaning)
    if report.max_load is not None:
        table.add_row("max_load", f"{report.max_load:.6g}", _meaning_of_max_load(report))
    for name, figures in report.costs.items():
        table.add_row(name, *_line_of_cost(figures))
    Console(markup=False).print(table)
    sampled = report.sampled
    print(
        f"In {sampled.particles:,} sampled particles: terminal TV {sampled.terminal_tv:.3g}, "
        f"mean congestion {sampled.mean_congestion:.4g}, peak {sampled.peak_occupancy:g}."
    )
    if report.hint:
        print(report.hint.replace("set continuous=True", "pass --continuous"))


def _line_of_cost(figures: dict[str, float]) -> tuple[str, str]:
    if "load" in figures:
        return f"{figures['load']:.6g}", _meaning_of_load(
            figures.get("steps"), figures.get("units")
        )
    others = "".join(f"; {name} {value:.3g}" for name, value in figures.items() if name != "value")
    return f"{figures['value']:.6g}", f"its part of the objective{others}"


def _meaning_of_max_load(report: Report) -> str:
    limits = [figures for figures in report.costs.values() if "steps" in figures]
    fullest = max(limits, key=lambda figures: figures["load"], default={"steps": 1})
    return _meaning_of_load(fullest["steps"], fullest.get("units", report.load_units))


def _meaning_of_load(steps: float | None, units: float | None) -> str:
    flow = "flow in a step" if steps == 1 else "flow of all steps"
    usage = "mass at a node" if steps is None else flow
    return f"largest {usage}, over capacity" + (f"; all mass is {units:,.6g}" if units else "")


def _advise_on_capacities(bridge: Bridge, report: Report) -> None:
    problem, terms = bridge.problem, bridge.problem.terms
    if problem.capacity is None or terms.limits("edge_total"):
        return
    if not terms.limits("edge") and (report.max_load or 0) > 1:
        say("The plan overloads an edge: see max_load. --capacity makes capacities hard limits.")
    if (problem.edge_units * bridge.edge_flow() > _OVERLOADED * problem.capacity).any():
        say(
            "Over all steps together, an edge carries more than its capacity. To hold that sum "
            "within it, pass --costs+ Capacity --costs.total true."
        )


def _new_folder() -> Path:
    Path("outputs").mkdir(exist_ok=True)
    numbers = (path.name.removeprefix("run_") for path in Path("outputs").glob("run_*"))
    for number in count(1 + max((int(text) for text in numbers if text.isdigit()), default=0)):
        folder = Path("outputs", f"run_{number}")
        try:
            folder.mkdir()
        except FileExistsError:  # another run took it just now
            continue
        break
    return folder


def _as_json(report: Report) -> str:
    """JSON has no infinity, so a figure that is not finite becomes null."""

    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: finite(item) for name, item in value.items()}
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(finite(asdict(report)), indent=2)
