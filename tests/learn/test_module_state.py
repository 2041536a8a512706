"""What torch and Lightning let a user do to any module: load, copy, cast and schedule it."""

import copy
import io
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import TQDMProgressBar
from pytorch_lightning.tuner import Tuner
from torch_geometric.nn import GraphSAGE

from tests.learn.conftest import fit, line
from tests.learn.test_lightning import QUIET, crowded
from torch_gsbog import ConvergenceWarning, GSBoG, Problem, ProblemDataModule
from torch_gsbog.costs import Congestion, EdgeCost
from torch_gsbog.learn.lightning.trainer import require_supported

pytestmark = pytest.mark.filterwarnings("ignore::torch_gsbog.ConvergenceWarning")


@pytest.fixture(scope="module")
def trained():
    return fit(crowded({15: 1}), iterations=50)[0]


def objective(model):
    return model.bridge().objective().item()


def test_a_state_dict_carries_the_bridge(trained):
    torch.save(trained.state_dict(), file := io.BytesIO())
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert all(isinstance(values, torch.Tensor) for values in state.values())
    for model in (fit(crowded({15: 1}), iterations=1)[0], GSBoG()):
        model.load_state_dict(state)
        assert objective(model) == pytest.approx(objective(trained), rel=1e-12)
    with pytest.raises(ValueError, match="Use the same rank"):
        fit(crowded({15: 1}), iterations=1, rank=2)[0].load_state_dict(state)


def test_weights_that_come_alone_or_edited_take_effect(problem):
    good, poor = (fit(problem, iterations=count)[0] for count in (50, 1))
    untrained, best = objective(poor), objective(good)
    assert untrained > 1.02 * best
    poor.load_state_dict({name: values.clone() for name, values in good.state_dict().items()})
    assert objective(poor) == pytest.approx(best, rel=2e-3)

    edited = good.state_dict()
    edited.update({name: 0 * values for name, values in edited.items() if "network" in name})
    good.load_state_dict(edited)
    assert objective(good) == pytest.approx(untrained, rel=2e-3)
    with pytest.raises(RuntimeError, match="without their problem"):
        GSBoG().load_state_dict(dict(edited))


def test_a_trainer_starts_from_weights_that_were_loaded(trained, problem):
    model = GSBoG()
    model.load_state_dict(trained.state_dict())
    Trainer(max_steps=1, **QUIET).fit(model, datamodule=ProblemDataModule(crowded({15: 1})))
    assert model.trainer.global_step == 1
    torch.testing.assert_close(model.state_dict(), trained.state_dict(), atol=0.02, rtol=0)

    model.load_state_dict(model.state_dict())
    with pytest.warns(UserWarning, match="drops the weights that were loaded"):
        Trainer(max_steps=1, **QUIET).fit(model, datamodule=ProblemDataModule(problem))


def test_a_copy_gives_the_same_bridge_and_trains_on_its_own():
    costs = [EdgeCost(torch.ones(8, requires_grad=True)), Congestion(50.0)]
    problem = Problem(line(5), {0: 1}, {4: 1}, steps=9, costs=costs)
    model, bridge = fit(problem, trainer={"max_steps": 5})
    twin, before = copy.deepcopy(model), copy.deepcopy(model.state_dict())
    assert twin.bridge().marginals().equal(bridge.marginals())
    Trainer(max_steps=20, **QUIET).fit(twin, datamodule=ProblemDataModule(problem))
    assert objective(twin) < objective(model)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize(
    "network", [lambda: None, lambda: GraphSAGE(-1, 8, 1)], ids=["own", "sage"]
)
@pytest.mark.parametrize("precision", ["64-true", "default", "bf16-mixed"])
def test_other_precisions_train(precision, network):
    def run(**trainer):
        data = line(5, x=torch.arange(5.0))
        problem = Problem(data, {0: 1}, {4: 1}, steps=6, costs=[Congestion(20.0)])
        torch.manual_seed(0)
        return objective(fit(problem, network=network(), iterations=4, trainer=trainer)[0])

    single = run()
    if precision != "default":
        assert run(precision=precision) == pytest.approx(single, rel=0.02)
        return
    torch.set_default_dtype(torch.float64)
    try:
        assert run() == pytest.approx(single, rel=0.02)
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize(("limit", "steps"), [({"min_steps": 33}, 33), ({"min_epochs": 2}, 50)])
def test_a_least_length_is_trained_to(problem, limit, steps):
    assert fit(problem, iterations=5, trainer=limit)[0].trainer.global_step == steps


@pytest.mark.parametrize("limit", ["max_steps", "max_epochs", "limit_train_batches"])
def test_a_trainer_that_takes_no_step_warns(problem, limit):
    with pytest.warns(ConvergenceWarning, match="after 0 iterations"):
        Trainer(**{limit: 0}, **QUIET).fit(GSBoG(), datamodule=ProblemDataModule(problem))


class Rates(Callback):
    """The embeddings' rate at each step."""

    def __init__(self):
        self.seen = []

    def on_before_optimizer_step(self, trainer, model, optimizer):
        self.seen.append(optimizer.param_groups[0]["lr"])


def test_a_resumed_run_takes_a_new_learning_rate():
    path = Path(__file__).with_name("version1.ckpt")
    saved, seen = GSBoG.load_from_checkpoint(path), []
    for rate in (0.1, 0.02):
        trainer = {"ckpt_path": path, "max_steps": 27, "callbacks": (rates := Rates())}
        fit(saved.bridge().problem, trainer=trainer, **{**saved.hparams, "learning_rate": rate})
        seen.append(rates.seen[0])
    assert 0 < seen[0] <= 0.1 and seen[1] == pytest.approx(seen[0] / 5)


def test_a_scheduler_multiplies_the_schedule(problem):
    class Halving(GSBoG):
        def configure_optimizers(self):
            optimiser = super().configure_optimizers()
            scheduler = torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.5)
            return [optimiser], [{"scheduler": scheduler, "interval": "step"}]

    Halving().fit(problem, max_steps=3, callbacks=(rates := Rates()), enable_progress_bar=False)
    assert rates.seen == pytest.approx([0.01, 0.02 / 2, 0.03 / 4])


def test_what_cannot_work_is_refused(problem):
    with pytest.raises(ValueError, match="several values of learning_rate"):
        Tuner(Trainer(**QUIET)).lr_find(GSBoG(), datamodule=ProblemDataModule(problem))
    with pytest.raises(ValueError, match="too coarse"):
        fit(problem, trainer={"precision": "bf16-true"})
    on_a_mac = SimpleNamespace(strategy=SimpleNamespace(root_device=torch.device("mps")))
    with pytest.raises(ValueError, match='accelerator="cpu"'):
        require_supported(on_a_mac)


def test_an_own_progress_bar_takes_the_place_of_the_line(problem, capsys):
    GSBoG(iterations=2).fit(problem, callbacks=[TQDMProgressBar()])
    shown = "".join(capsys.readouterr())
    assert "Epoch 0" in shown and "Iteration" not in shown
