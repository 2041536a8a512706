import json
import signal

import pytest
import torch
import yaml
from pytorch_lightning import Callback

from tests.cli.conftest import FILES, rows_of
from torch_gsbog import load
from torch_gsbog.costs import Congestion, EdgeCost

FIT = ("fit", *FILES, "--congestion=20")
CONFIG = """
graph: ../roads.csv
supply: ../depots.csv
steps: 6
costs:
  - {class_path: torch_gsbog.costs.Congestion, init_args: {weight: 1e1}}
  - {class_path: EdgeCost, init_args: {values: cost, weight: 0.5}}
model: {td_weight: 0.5}
trainer: {max_steps: 50}
"""

pytestmark = pytest.mark.filterwarnings("ignore::torch_gsbog.ConvergenceWarning")


class Watch(Callback):
    """Notes the gradient norm at each optimiser step, and can raise a signal after some step."""

    def __init__(self, name: str = "SIGINT", after: int = -1):
        self.name, self.after = name, after
        Watch.norms = []

    def on_train_batch_end(self, trainer, module, *_):
        gradients = [p.grad.to_dense().flatten() for p in module.parameters() if p.grad is not None]
        Watch.norms.append(torch.cat(gradients).norm().item())
        if trainer.global_step == self.after:
            if self.name == "crash":
                raise RuntimeError("the power went off")
            signal.raise_signal(signal.Signals[self.name])


def watch(**options):
    spec = {"class_path": f"{__name__}.Watch", "init_args": options}
    return f"--trainer.callbacks+={json.dumps(spec)}"


def test_a_first_run_needs_no_tuning(gsbog, folder):
    learned = json.loads(gsbog(*FIT, "--json").out)
    exact = json.loads(gsbog("solve", *FIT[1:], "--json").out)
    assert learned["terminal_tv"] < 0.01
    assert learned["objective"] == pytest.approx(exact["objective"], rel=0.015)
    assert {path.name for path in folder.iterdir()} == {"roads.csv", "depots.csv", "outputs"}
    log = folder / "outputs/run_1/logs/version_0"
    for name in ("config.yaml", "training.png", "checkpoints/last.ckpt"):
        assert (log / name).is_file()
    assert {"ipf_loss", "td_loss", "terminal_tv"} <= set(rows_of(log / "metrics.csv")[0])


def test_a_config_takes_cost_classes_and_overrides(gsbog, folder):
    (folder / "configs").mkdir()
    (folder / "configs/plan.yaml").write_text(CONFIG)
    gsbog("fit", "-c", "configs/plan.yaml", "--trainer.max_steps=7", watch(), "--out=.")
    assert len(Watch.norms) == 7
    problem = load("bridge.pt").problem
    assert [type(cost) for cost in problem.costs] == [EdgeCost, Congestion]
    assert (problem.steps, problem.costs[1].weight) == (6, 10)
    assert problem.terms.edge[0].tolist() == (0.5 * problem.data.cost).tolist()


def test_a_printed_config_repeats_the_run_in_the_same_folder(gsbog, folder):
    run = (*FIT, "--model.td_weight=0.3", "--trainer.max_steps=4", "--out=plan", "--json")
    printed = gsbog(*run, "--print_config").out
    assert yaml.safe_load(printed)["model"]["td_weight"] == 0.3
    assert not (folder / "plan").exists()
    (folder / "printed.yaml").write_text(printed)
    assert gsbog(*run).out == gsbog("fit", "--config=printed.yaml").out
    assert sorted(path.name for path in folder.glob("plan/logs/*")) == ["version_0", "version_1"]


def test_gradients_are_clipped(gsbog):
    gsbog(*FIT, "--trainer.max_steps=3", "--trainer.gradient_clip_val=1e-4", watch())
    assert max(Watch.norms) == pytest.approx(1e-4, rel=0.02)


def test_early_stopping_ends_training(gsbog, folder):
    stop = "--trainer.callbacks+=EarlyStopping --trainer.callbacks.monitor=objective"
    gsbog(*FIT, *stop.split(), "--trainer.callbacks.stopping_threshold=1e9", "--out=.")
    assert {row["epoch"] for row in rows_of("logs/version_0/metrics.csv")} == {"0"}


@pytest.mark.parametrize("setting", ["every_n_epochs=1", "save_last=true"])
def test_a_checkpoint_of_ones_own_leaves_the_last_one(gsbog, folder, no_pictures, setting):
    own = ("--trainer.callbacks+=ModelCheckpoint", f"--trainer.callbacks.{setting}")
    gsbog(*FIT, *own, "--trainer.max_steps=3", "--out=.")
    saved = folder / "logs/version_0/checkpoints"
    assert sorted(path.name for path in saved.iterdir()) == ["epoch=0-step=3.ckpt", "last.ckpt"]


@pytest.mark.parametrize(("name", "status"), [("crash", 1), ("SIGINT", 130), ("SIGTERM", 130)])
def test_a_broken_run_resumes_to_the_same_end(gsbog, folder, name, status):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    run = (*FIT, "--trainer.max_steps=35")
    gsbog(*run, "--out=whole")
    gsbog(*run, watch(name=name, after=28), "--out=broken", status=status)
    assert load("broken/bridge.pt").report().terminal_tv < 0.05

    log = "broken/logs/version_0"
    resume = (f"--config={log}/config.yaml", f"--ckpt_path={log}/checkpoints/last.ckpt")
    gsbog("fit", *resume, "--trainer.callbacks=[]", watch())
    assert 0 < len(Watch.norms) <= 10
    assert torch.equal(load("broken/bridge.pt").marginals(), load("whole/bridge.pt").marginals())
