import json
from pathlib import Path

import pytest

from tests.cli.conftest import FILES, rows_of
from torch_gsbog import load, solve

ROOT = Path(__file__).parents[2]
TRAINED = ROOT / "tests/learn/family_version1.ckpt"
TOWNS = ("-c", ROOT / "examples/configs/towns.yaml", "--family.size=5", "--family.count=8")

pytestmark = pytest.mark.usefixtures("no_pictures")


def test_a_family_from_a_config_resumes_from_its_own_log(gsbog, folder):
    options = "--held_out=2", "--batch_size=3", "--trainer.val_check_interval=1", "--out=run"
    first = gsbog(
        "fit", *TOWNS, *options, "--model.iterations=4", "--trainer.max_steps=2", "--json"
    )
    assert "Training on 6 problems" in first.err
    log = folder / "run/logs/version_0"
    resume = "-c", log / "config.yaml", "--ckpt_path", log / "checkpoints/last.ckpt"
    second = gsbog("fit", *resume, "--trainer.max_steps=-1")
    rows = rows_of(folder / "run/logs/version_1/metrics.csv")
    assert [row["step"] for row in rows if row["val_gap"]][-2:] == ["2", "3"]
    assert json.loads(second.out)["val_gap"] < json.loads(first.out)["val_gap"]


def test_train_on_random_depots_and_predict_for_ones_own(gsbog, folder):
    problem = *FILES, "--two_way", "--congestion=60"
    trained = gsbog("fit", *problem, "--random_depots=10", "--model.iterations=10", "--out=run")
    assert "val_gap" in trained.out
    gsbog("predict", "run/model.ckpt", *problem, "--gap=0.01", "--out=plan")
    bridge = load(folder / "plan/bridge.pt")
    assert 1 <= bridge.objective() / solve(bridge.problem).objective() + 1e-6 < 1.01
    assert rows_of(folder / "plan/flows.csv")


def test_a_poor_prediction_is_written_with_a_warning(gsbog):
    answer = gsbog("predict", TRAINED, *FILES, "--two_way", "--congestion=1e7", "--json")
    assert "warning: The shared network's policy may be poor" in answer.err
    assert json.loads(answer.out)["gap"] > 0


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (("fit", *TOWNS, "--congestion=3"), "Both family and congestion"),
        (("fit", *TOWNS), "--held_out 20 leaves none"),
        (("fit", *FILES, "--held_out=2"), "--held_out is for a family"),
        (("fit", *FILES, "--ckpt_path", TRAINED), "Use `gsbog predict`"),
        (("predict", "roads.csv", *FILES), "not a whole checkpoint"),
        (("predict", ROOT / "tests/learn/version1.ckpt", *FILES), "trained on one problem"),
        (("predict", TRAINED, *FILES, "--capacity"), "cannot take this Capacity"),
    ],
)
def test_mistakes_are_named(gsbog, args, message):
    assert message in gsbog(*args, status=1).err
