"""Files of every format version keep opening. Never write these again: add files for a new one."""

import json
from pathlib import Path

import pytest

from torch_gsbog import load

SAVED = Path(__file__).with_name("saved")
EXPECTED = json.loads((SAVED / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_an_old_file_gives_the_paths_and_the_objective_that_it_did(name):
    bridge = load(SAVED / name)
    assert bridge.sample(4, seed=7).tolist() == EXPECTED[name]["paths"]
    assert bridge.objective().sum().item() == pytest.approx(EXPECTED[name]["objective"], rel=1e-6)
    names = [name.removeprefix("0:") for name in bridge.problem.data.node_id[:5]]  # of a batch
    assert names == ["007", "NA", "Köln", "Bonn", "Ulm"]
    assert bridge.problem.total == 100
