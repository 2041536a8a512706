"""Every script and config in examples/ runs, with its training cut to a few steps."""

import json
import runpy
import sys
from pathlib import Path

import pytest
from pytorch_lightning import Trainer

from torch_gsbog import load
from torch_gsbog.cli import main

EXAMPLES = Path(__file__).parents[1] / "examples"
STEPS = 3

pytestmark = pytest.mark.filterwarnings("ignore::torch_gsbog.ConvergenceWarning")


@pytest.fixture
def example(request, tmp_path, monkeypatch):
    path = request.param
    if "GSBOG_DATA" in path.read_text(encoding="utf-8"):
        request.getfixturevalue("data_folder")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(path)])
    return path


def each(pattern):
    paths = sorted(EXAMPLES.glob(pattern))
    return pytest.mark.parametrize("example", paths, indirect=True, ids=lambda path: path.name)


@each("*.py")
def test_a_script_runs_and_writes_only_to_outputs(example, tmp_path, monkeypatch, capsys):
    build = Trainer.__init__

    def build_brief(self, **options):
        build(self, **(options | {"max_steps": STEPS}))

    monkeypatch.setattr(Trainer, "__init__", build_brief)
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out
    assert {path.name for path in tmp_path.iterdir()} <= {"outputs"}


@each("configs/*.yaml")
def test_a_config_trains(example, capsys):
    assert main(["fit", f"-c={example}", f"--trainer.max_steps={STEPS}", "--out=.", "--json"]) == 0
    objective = json.loads(capsys.readouterr().out)["objective"]
    assert load("bridge.pt").objective().item() == pytest.approx(objective)
