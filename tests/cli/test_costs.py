"""Convex costs and commodities, stated in options and configs."""

import inspect
import json
from pathlib import Path

import pytest
from pytorch_lightning import Trainer

from tests.cli import conftest
from tests.cli.conftest import FILES, rows_of
from torch_gsbog import load

pytestmark = pytest.mark.usefixtures("no_pictures")

DEPOTS = """node,supply,capacity,seen
007,100,,
Köln,,12,3
NA,,,1
Bonn,-40,,
Ulm,-60,,
"""
CONFIG = """graph: roads.csv
supply: depots.csv
steps: 8
rates: uniform
costs:
  - class_path: torch_gsbog.costs.Capacity
    init_args: {total: true, units: 60}
  - class_path: NodeCapacity
    init_args: {values: node_capacity}
  - class_path: ConvexCost
    init_args: {function: tests.cli.test_costs.cubic, on: edge_total}
"""
TRIPS = "origin,destination,trips\n007,Ulm,10\n007,Bonn,5\nNA,Bonn,1\nNA,Bonn,2\n"


def cubic(usage, index):
    return 2 * usage**3


def flows(path):
    return {(row["from"], row["to"]): float(row["flow"]) for row in rows_of(path)}


def lines(printed):
    return {name: " ".join(rest) for name, *rest in map(str.split, printed.splitlines())}


@pytest.fixture(autouse=True)
def tables(folder, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    for name, text in {"depots.csv": DEPOTS, "all.yaml": CONFIG, "trips.csv": TRIPS}.items():
        Path(name).write_text(text, encoding="utf-8")


def test_a_config_states_each_kind_of_cost_and_the_report_has_its_line(gsbog):
    printed = lines(gsbog("solve", "--config", "all.yaml", "--out", "run").out)
    bridge, costs = load("run/bridge.pt"), json.loads(Path("run/report.json").read_text())["costs"]
    total = bridge.edge_flow()
    at_koeln = bridge.marginals()[:, bridge.problem.data.node_id.index("Köln")].max().item()
    assert 100 * at_koeln == pytest.approx(12, rel=1e-4)
    load_in_all = (60 * total / bridge.problem.capacity).max().item()
    assert costs == {
        "Capacity": pytest.approx({"value": 0, "load": load_in_all, "steps": 8, "units": 60}),
        "NodeCapacity": pytest.approx({"value": 0, "load": 1, "units": 100}, rel=1e-4),
        "ConvexCost": pytest.approx({"value": cubic(total, None).sum().item()}),
    }
    assert printed["max_load"] == printed["Capacity"]
    assert printed["Capacity"].endswith("flow of all steps, over capacity; all mass is 60")
    assert printed["NodeCapacity"].endswith("mass at a node, over capacity; all mass is 100")
    assert float(printed["ConvexCost"].split()[0]) == pytest.approx(
        costs["ConvexCost"]["value"], 1e-5
    )
    assert lines(gsbog("report", "run/bridge.pt").out) | {"gap": ""} == printed | {"gap": ""}


def test_training_takes_the_same_config_and_saves_one_that_opens(gsbog):
    run = gsbog("fit", "--config", "all.yaml", "--trainer.max_steps=3", "--out=run", "--json")
    assert list(json.loads(run.out)["costs"]) == ["Capacity", "NodeCapacity", "ConvexCost"]
    again = gsbog("solve", "--config", "run/logs/version_0/config.yaml", "--json")
    assert json.loads(again.out)["costs"]["NodeCapacity"]["load"] == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("command", [["solve"], ["fit", "--trainer.max_steps=1"]])
def test_a_config_of_version_1_opens(gsbog, command):
    """Version 0.1.0 printed it, and found this optimum. Never write the file again."""
    config = Path(__file__).with_name("version1.yaml").read_text(encoding="utf-8")
    if "enable_autolog_hparams" not in inspect.signature(Trainer).parameters:
        # A newer Lightning than this one printed its own option too.
        config = config.replace("  enable_autolog_hparams: true\n", "")
    Path("old.yaml").write_text(config, encoding="utf-8")
    Path("depots.csv").write_text(conftest.DEPOTS)
    report = json.loads(gsbog(*command, "--config=old.yaml", "--json", "--out=run").out)
    assert report["costs"].keys() == {"Congestion", "Capacity"}
    if command == ["solve"]:
        assert report["objective"] == pytest.approx(2.174883, abs=1e-5)


@pytest.mark.parametrize("mass", ["seen", '{"Köln": 3, "NA": 1}'])
def test_a_snapshot_is_a_column_or_names(gsbog, mass):
    snapshot = "--costs+", "Snapshot", "--costs.step=2", "--costs.mass", mass
    run = gsbog("solve", *FILES, "--steps=6", *snapshot, "--out=run")
    bridge = load("run/bridge.pt")
    seen = dict(zip(bridge.problem.data.node_id, bridge.marginals()[2].tolist(), strict=True))
    assert (seen["Köln"], seen["NA"]) == pytest.approx((0.75, 0.25), abs=1e-5)
    assert "; tv " in lines(run.out)["Snapshot"]


def test_keys_in_yaml_stay_as_typed(gsbog):
    Path("roads.csv").write_text("from,to\nNO,ON\n007,ON\n7,ON\n")
    Path("run.yaml").write_text("graph: roads.csv\nsource:\n  NO: 1\n  007: 2\n")
    gsbog("solve", "--config=run.yaml", "--target={ON: 3}", "--out=run")
    assert flows("run/coupling.csv") == pytest.approx({("NO", "ON"): 1, ("007", "ON"): 2})


def test_a_snapshot_at_the_end_takes_the_place_of_the_target(gsbog):
    end = "--costs+", "Snapshot", "--costs.step=-1", "--costs.mass=target", "--costs.weight=0.5"
    run = gsbog("solve", *FILES, "--steps=6", *end, "--json")
    assert json.loads(run.out)["costs"]["Snapshot"]["tv"] > 0.01


def test_a_limit_for_each_step_points_to_the_one_for_all(gsbog):
    run = gsbog("solve", *FILES, "--capacity")
    assert "--costs.total true" in run.err
    assert "flow in a step, over capacity; all mass is 100" in lines(run.out)["max_load"]


def test_trips_keep_their_destinations(gsbog):
    run = gsbog("solve", "roads.csv", "--supply=trips.csv", "--edge_cost=1", "--out=run")
    assert "0 to 'Bonn', 1 to 'Ulm'" in run.err and "marginals" not in run.err
    expected = {("007", "Ulm"): 10, ("007", "Bonn"): 5, ("NA", "Bonn"): 3}
    assert flows("run/coupling.csv") == pytest.approx(expected)
    gsbog("export", "run/bridge.pt", "coupling", "ulm.csv", "--commodity=1")
    assert flows("ulm.csv") == pytest.approx({("007", "Ulm"): 10})
    assert "Pass 0 to 1" in gsbog("report", "run/bridge.pt", "--commodity=2", status=1).err

    gsbog("solve", "roads.csv", "--supply=trips.csv", "--commodities=false", "--out=mixed")
    assert flows("mixed/coupling.csv")["NA", "Ulm"] > 0.1
    assert "no commodities" in gsbog("report", "mixed/bridge.pt", "--commodity=0", status=1).err
    assert "needs trips" in gsbog("solve", *FILES, "--commodities", status=1).err


def test_tntp_trips_are_commodities_on_request(gsbog):
    Path("roads.csv").write_text("from,to\n1,3\n1,4\n2,3\n2,4\n")
    Path("trips.tntp").write_text("<NUMBER OF ZONES> 4\nOrigin 1\n3 : 5;\nOrigin 2\n4 : 7;\n")
    run = gsbog("solve", "roads.csv", "--supply=trips.tntp", "--out=run")
    assert "--commodities" in run.err and len(flows("run/coupling.csv")) == 4
    gsbog("solve", "roads.csv", "--supply=trips.tntp", "--commodities", "--out=run")
    assert flows("run/coupling.csv") == pytest.approx({("1", "3"): 5, ("2", "4"): 7})
