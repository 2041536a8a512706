"""Every script and config in examples/ runs, with its training and its cells cut short."""

import json
import runpy
import sys
from pathlib import Path

import pytest
from pytorch_lightning import Trainer

from torch_gsbog import load
from torch_gsbog.cli import main
from torch_gsbog.datasets import EMT

EXAMPLES = Path(__file__).parents[1] / "examples"
STEPS = 3
# One step of L-BFGS is its whole training, so it reaches the published estimate.
SAYS = {"borlange.py": "Log-likelihood: -6,302.93\nA minute costs 2.494"}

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
    monkeypatch.setattr(EMT, "get", lambda self, _: self._data.apply(lambda rows: rows[::10]))
    runpy.run_path(str(example), run_name="__main__")
    assert SAYS.get(example.name, "\n") in capsys.readouterr().out
    assert {path.name for path in tmp_path.iterdir()} <= {"outputs"}


@each("configs/*.yaml")
def test_a_config_trains(example, capsys):
    is_family = "family:" in example.read_text(encoding="utf-8")
    brief = [f"--trainer.max_steps={STEPS}"] + [f"--trainer.val_check_interval={STEPS}"] * is_family
    assert main(["fit", f"-c={example}", *brief, "--out=.", "--json"]) == 0
    figures = json.loads(capsys.readouterr().out)
    if is_family:
        assert figures["val_gap"] > 0
        assert Path("model.ckpt").exists()
    else:
        assert load("bridge.pt").objective().item() == pytest.approx(figures["objective"])
