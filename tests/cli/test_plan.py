import json
import re
import shlex
from pathlib import Path

import pytest

from tests.applications.networks import cheapest_cost
from tests.cli.conftest import rows_of
from torch_gsbog.io import read_graph

ROOT = Path(__file__).parents[2]


def test_the_first_command_of_the_readme(gsbog, folder):
    line = re.search(r"^gsbog (.*)", (ROOT / "README.md").read_text("utf-8"), re.MULTILINE)
    command, network = shlex.split(line[1], comments=True)
    run, data = gsbog(command, ROOT / network), read_graph(ROOT / network)
    flows = [float(row["flow"]) for row in rows_of("outputs/run_1/flows.csv")]
    assert data.cost.numpy() @ flows == pytest.approx(cheapest_cost(data))
    assert (data.capacity.numpy() >= flows).all()
    assert re.search(r"Leverkusen +Köln +150 +150 +\d+\n", run.out)
    assert "Leverkusen" in (folder / "outputs/run_1/plan.html").read_text("utf-8")


def test_the_tutorial_shows_what_the_commands_say(gsbog, folder):
    page = (ROOT / "docs/tutorial.md").read_text("utf-8")
    for name, table in zip(
        ("roads", "depots"), re.findall(r"(?s)```csv\n(.*?)```", page), strict=True
    ):
        (folder / f"{name}.csv").write_text(table)
    sessions = re.findall(r"(?s)```console\n\$ gsbog (.*?)\n(.*?)```", page)
    assert sessions
    for command, shown in sessions:
        run = gsbog(*command.split(), status=int("error:" in shown))
        for part in shown.split("...\n"):
            assert " ".join(part.split()) in " ".join((run.err + run.out).split())
    exec(re.search(r"(?s)```python\n(.*?)```", page)[1])


def test_named_ends_and_names_that_stay_text(gsbog, folder):
    (folder / "odd.csv").write_text("from,to,cost\n@A,<script>,5\nB,<script>,2\n")
    run = gsbog(
        "plan", "odd.csv", "--source", "@A,B", "--target", "<script>=4", "--out=o", "--json"
    )
    assert json.loads(run.out)["cost"] == 8
    assert [(row["from"], row["flow"]) for row in rows_of("o/flows.csv")] == [
        ("'@A", "0.0"),
        ("B", "4.0"),
    ]
    assert "B → <script>" not in (folder / "o/plan.html").read_text("utf-8")


def test_a_timetable_is_not_left_beside_a_later_plan(gsbog, folder):
    (folder / "t.csv").write_text("from,to,hours,capacity\nA,B,2,9\n")
    command = "plan", "t.csv", "--source=A=9", "--target=B", "--out=o"
    gsbog(*command, "--deadline=120min", "--spread=1%")
    assert [(row["leaves"], row["flow"]) for row in rows_of("o/timetable.csv")] == [("0.0", "9.0")]
    gsbog(*command)
    assert rows_of("o/timetable.csv") == []


def test_an_impossible_plan_writes_nothing(gsbog, folder):
    run = gsbog("plan", "roads.csv", "--supply", "depots.csv", status=1)
    assert "the shortfall is 30" in run.err
    assert not (folder / "outputs").exists()


def test_an_input_is_never_replaced(gsbog, folder):
    (folder / "roads.csv").rename("routes.csv")
    run = gsbog("plan", "routes.csv", "--supply", "depots.csv", "--out", ".", status=1)
    assert "would replace" in run.err
