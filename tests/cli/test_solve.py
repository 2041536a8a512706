import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from torch_geometric.data import Data
from torch_geometric.utils import grid

import torch_gsbog
from tests.cli.conftest import FILES, rows_of
from torch_gsbog import Problem, load, solve
from torch_gsbog.cli.options import parser_of
from torch_gsbog.costs import Capacity, Congestion, EdgeCost
from torch_gsbog.io import read_graph


def corners(side: int = 3) -> Problem:
    edge_index, pos = grid(side, side)
    return Problem(Data(edge_index=edge_index, pos=pos), {0: 1}, {side**2 - 1: 1}, steps=6)


def delivered(folder):
    totals = {}
    for row in rows_of(folder / "coupling.csv"):
        totals[row["to"]] = totals.get(row["to"], 0) + float(row["flow"])
    return totals


def test_a_first_run_leaves_a_plan_and_a_picture(gsbog, folder):
    printed = gsbog("solve", *FILES)
    run = folder / "outputs" / "run_1"
    tables = {"paths.csv", "flows.csv", "coupling.csv"}
    assert {path.name for path in run.iterdir()} == {
        "bridge.pt",
        "report.json",
        "flow.png",
        *tables,
    }
    assert delivered(run) == pytest.approx({"Bonn": 40, "Ulm": 60}, abs=1e-3)
    assert {row["step_0"] for row in rows_of(run / "paths.csv")} == {"007"}
    assert f"{load(run / 'bridge.pt').objective():.6g}" in printed.out


def test_a_plan_that_overloads_a_road_points_to_the_option_that_forbids_it(gsbog):
    assert "--capacity makes" in gsbog("solve", *FILES, "--steps", 3).err
    assert "--capacity makes" not in gsbog("solve", *FILES, "--steps", 30).err
    assert "--capacity makes" not in gsbog("solve", *FILES, "--steps", 4, "--capacity").err


def test_options_state_the_problem_that_python_would(gsbog, folder):
    options = "--two-way --steps 8 --rates cost --congestion 5 --edge_cost 0.5 --capacity"
    printed = gsbog("solve", "--json", *FILES, *options.split(), "--out", "plan")
    data = read_graph("roads.csv", supply="depots.csv", two_way=True)
    costs = [Congestion(5), EdgeCost("cost", 0.5), Capacity()]
    expected = solve(Problem(data, "source", "target", 8, costs=costs, rates="cost"))
    report = json.loads(printed.out)
    assert report["objective"] == pytest.approx(expected.objective().item())
    assert report == json.loads((folder / "plan" / "report.json").read_text())
    assert "peak_toll" in rows_of(folder / "plan" / "flows.csv")[0]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--source 007 --target Bonn,Ulm", {"Bonn": 0.5, "Ulm": 0.5}),
        ("--source 007,NA --target Bonn=3,Ulm=5", {"Bonn": 3, "Ulm": 5}),
        ("--supply depots.csv --target Köln", {"Köln": 100}),
        ("--supply depots.csv --source 007=10 --balance", {"Bonn": 4, "Ulm": 6}),
    ],
)
def test_nodes_can_be_named_on_the_command_line(gsbog, folder, options, expected):
    gsbog("solve", "roads.csv", *options.split(), "--out", ".")
    assert delivered(folder) == pytest.approx(expected, abs=1e-3)


def test_a_config_can_name_a_function_and_serves_both_solvers(gsbog, folder):
    config = f"problem: {{class_path: {__name__}.corners}}\nmodel: {{rank: 4}}\ntrainer: {{}}\n"
    (folder / "grid.yaml").write_text(config)
    gsbog("solve", "-c", "grid.yaml", "--problem.side", 4, "--out", ".")
    assert load("bridge.pt").problem.num_nodes == 16
    assert "--problem.NAME" in gsbog("solve", "-c", "grid.yaml", "--steps", 9, status=1).err


def test_saved_bridges_can_be_reported_sampled_exported_and_drawn(gsbog, folder):
    (folder / "places.csv").write_text(
        "node,lon,lat\n007,6,50\nNA,6,51\nKöln,7,51\nBonn,7,50\nUlm,10,48\n", encoding="utf-8"
    )
    solved = gsbog("solve", *FILES, "--nodes", "places.csv", "--json", "--out", ".")
    assert gsbog("report", "bridge.pt", "--json").out == solved.out
    gsbog("sample", "bridge.pt", "few.csv", "--particles", 7)
    assert rows_of("few.csv") == rows_of("paths.csv")[:7]
    gsbog("export", "bridge.pt", "geojson", "again.geojson")
    assert (folder / "again.geojson").read_bytes() == (folder / "flows.geojson").read_bytes()
    gsbog("export", "bridge.pt", "routing", "routing.csv")
    assert rows_of("routing.csv")[0]["from"] == "007"
    gsbog("plot", "bridge.pt", "occupancy", "new/crowd.svg")
    assert "<svg" in (folder / "new" / "crowd.svg").read_text(encoding="utf-8")
    gsbog("plot", "bridge.pt", "animation", "mass.gif")
    assert (folder / "mass.gif").read_bytes().startswith(b"GIF")


def test_stopping_short_fails_and_keeps_the_best_bridge(gsbog, folder):
    options = "--congestion 500 --tol 1e-12 --max_iterations 1 --out plan"
    printed = gsbog("solve", *FILES, *options.split(), status=1)
    assert "unconverged.pt" in printed.err
    assert [path.name for path in (folder / "plan").iterdir()] == ["unconverged.pt"]


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("solve", 1, "There is no graph"),
        ("solve gone.csv", 2, "gone.csv"),
        ("solve depots.csv", 1, "depots.csv"),
        ("solve roads.csv", 1, "--supply"),
        ("solve roads.csv --source 007 --target Rom", 1, "'Rom'"),
        ("solve roads.csv --source 007=x --target Ulm", 1, "A=30,B=70"),
        ("solve roads.csv --source 007=1 --target Ulm=2", 1, "--balance"),
        ("solve roads.csv --source 007 --target Ulm --steps 1", 1, "steps"),
        ("solve roads.csv --source Ulm --target 007", 1, "--two_way"),
        ("solve roads.csv --steps many", 2, "steps"),
        ("solve roads.csv --stepz 3", 2, "--stepz"),
        ("solve roads.csv --supply depots.csv --out roads.csv", 1, "roads.csv"),
        ("solve -c depots.csv", 2, "config"),
        ("fit roads.csv --supply depots.csv --ckpt_path gone.ckpt", 1, "gone.ckpt"),
        ("fit roads.csv --supply depots.csv --ckpt_path roads.csv", 1, "not a whole checkpoint"),
        ("fit roads.csv --model.rank high", 2, "model.rank"),
        ("report roads.csv", 1, "not a saved bridge"),
        ("report gone.pt", 1, "gone.pt: No such file"),
        ("sample roads.csv roads.csv", 1, "would replace"),
    ],
)
def test_a_mistake_gets_one_short_message(gsbog, folder, command, status, message):
    printed = gsbog(*command.split(), status=status)
    (error,) = (line for line in printed.err.splitlines() if line.startswith("error: "))
    assert message in error
    assert len(printed.err) < 600
    assert not printed.out
    assert not (folder / "outputs").exists()


def test_results_never_replace_an_input(gsbog, folder):
    (folder / "roads.csv").rename(folder / "flows.csv")
    printed = gsbog("solve", "flows.csv", "--supply", "depots.csv", "--out", ".", status=1)
    assert "would replace" in printed.err


@pytest.mark.parametrize("command", ["fit", "solve", "report", "sample", "export", "plot"])
def test_each_command_has_help(gsbog, command):
    assert command in gsbog().out
    assert f"usage: gsbog {command}" in gsbog(command, "--help").out


def test_a_command_first_says_what_it_read(gsbog, folder, no_pictures):
    (folder / "town").mkdir()
    header = "From,To,Carrier,Fuel's cost,Crew cost"
    (folder / "town/lanes.csv").write_text(f"{header}\nA,B,x,1,2\nB,C,y,3,1")
    (folder / "town/sites.csv").write_text("Site,Supply\nA,5\nC,-5")
    said = gsbog("solve", "town", "--out", ".").err
    assert said.startswith("Read lanes.csv: 3 nodes and 2 edges, all one-way")
    assert "Ignored: 'Carrier', 'Crew cost'" in said and "node = 'Site'" in said
    remedy = shlex.split(re.search(r"warning: .* pass (--columns .*)\.", said)[1])
    gsbog("solve", "town", *remedy, "--out", ".")
    assert load("bridge.pt").problem.data.cost.tolist() == [2, 1]
    assert "read as part of" in gsbog("solve", "town", "--out", "town", status=1).err
    assert gsbog("report", "bridge.pt").err.startswith(
        "Read bridge.pt: a bridge for Problem(nodes=3"
    )


def test_a_road_without_capacity_carries_nothing(gsbog, folder, no_pictures):
    (folder / "shut.csv").write_text("from,to,minutes,capacity\nA,B,1,0\nA,C,8,5\nC,B,8,5")
    options = "--source A --target B --rates time --edge_cost 1 --out ."
    assert "Closed: 1 edge" in gsbog("solve", "shut.csv", *options.split()).err
    assert [float(row["flow"]) for row in rows_of("flows.csv")] == pytest.approx([0, 1, 1])


def test_too_few_steps_for_the_cheapest_route_get_a_warning(gsbog, folder, no_pictures):
    lanes = "".join(f"{at},{at + 1},1\n" for at in range(12))
    (folder / "chain.csv").write_text(f"from,to,minutes\n0,12,90\n{lanes}")
    run = (
        "solve",
        "chain.csv",
        *["--source", "0", "--target", "12", "--edge_cost", "1", "--out", "."],
    )
    assert "has 12 hops, so in 10 steps nothing can take it. Pass --steps 24" in gsbog(*run).err
    assert "hops" not in gsbog(*run, "--steps", 24).err
    assert float(rows_of("flows.csv")[0]["flow"]) < 1e-6


def test_help_and_mistakes_need_no_torch():
    script = """if True:
        import sys
        from torch_gsbog.cli import main
        from torch_gsbog.cli.options import COMMANDS
        assert [main([name, "--help"]) for name in COMMANDS] == [main([])] * len(COMMANDS)
        for wrong in "--stepz 3", "gone.csv", "--model.rank high", "--trainer.max_stepz=1":
            assert main(["fit", "--costs+", "Congestion", "--costs.weight=1", *wrong.split()]) == 2
        assert "torch" not in sys.modules
    """
    root = Path(torch_gsbog.__file__).parents[1]
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, cwd=root)


def test_the_help_of_fit_lists_the_options_and_defaults_that_it_has(gsbog):
    real = yaml.safe_load(gsbog("fit", "--print_config").out)
    outline = parser_of("fit", outline=True).get_defaults().as_dict()
    for key in ("model", "trainer"):
        assert outline[key] == real[key]


def test_edges_take_time_and_a_missed_deadline_names_the_shortest(gsbog, folder, no_pictures):
    timed = "solve", *FILES, "--durations", "cost", "--horizon"
    assert "deadline that would do is 3" in gsbog(*timed, 2, status=1).err
    assert "Each step lasts 1" in gsbog(*timed, 5, "--out", "run").err
    assert "007 → Köln" in {row["step_1"] for row in rows_of(folder / "run" / "paths.csv")}
