"""The examples in docstrings run, given the public names and a small city's bridge."""

import doctest
import importlib
import shutil
from pathlib import Path

import pytest
import torch
from pytorch_lightning import Trainer
from torch_geometric.data import Data

import torch_gsbog
from torch_gsbog import Problem, applications, costs, datasets, io, nn, plot, solve, tracking

ROOT = Path(__file__).parents[1]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted(ROOT.glob("torch_gsbog/**/*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.fixture(scope="module")
def names():
    modules = torch_gsbog, applications, costs, datasets, io, nn, tracking
    public = {name: getattr(module, name) for module in modules for name in module.__all__}
    problem = Problem(datasets.city(size=8), "source", "target", steps=40)
    others = {"torch": torch, "Data": Data, "Trainer": Trainer, "plot": plot}
    return public | others | {"problem": problem, "bridge": solve(problem)}


@pytest.mark.filterwarnings("ignore::torch_gsbog.ConvergenceWarning")
@pytest.mark.parametrize("module", MODULES)
def test_the_examples_run(module, names, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "examples" / "data", tmp_path / "data"))
    # Examples train until they converge. Two steps, in silence, show that they run.
    start, brief = Trainer.__init__, {"max_steps": 2, "enable_progress_bar": False}
    brief |= {"enable_model_summary": False, "callbacks": None}
    monkeypatch.setattr(Trainer, "__init__", lambda self, **given: start(self, **given | brief))
    given = names | {"data": datasets.city(size=8)}
    result = doctest.testmod(importlib.import_module(module), extraglobs=given)
    assert result.attempted and not result.failed
