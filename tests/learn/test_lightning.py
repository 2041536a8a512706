"""`GSBoG` as a Lightning module: `fit`, a user's trainer, checkpoints and interruptions."""

import signal
from pathlib import Path

import pytest
import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint

from benchmarks.instances import grid_graph, random_graph
from tests.learn.conftest import fit, line, terminal_tv
from torch_gsbog import ConvergenceWarning, GSBoG, Problem, ProblemDataModule, solve
from torch_gsbog.costs import Capacity, Congestion, TerminalCost
from torch_gsbog.learn.lightning import module
from torch_gsbog.learn.potential import corridor

cut_short = pytest.mark.filterwarnings("ignore::torch_gsbog.ConvergenceWarning")
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


def test_fit_shows_progress_stops_and_leaves_nothing(
    problem, tmp_path, monkeypatch, capsys, recwarn
):
    monkeypatch.chdir(tmp_path)
    model = GSBoG()
    model.fit(problem)
    assert "terminal TV" in capsys.readouterr().err
    assert model.trainer.global_step < 500
    assert not list(tmp_path.iterdir())
    assert [str(warning.message) for warning in recwarn if warning.category is UserWarning] == []


def test_a_run_that_has_not_converged_says_by_how_much():
    problem = Problem(line(60), {0: 1}, {59: 1}, steps=62)
    with pytest.warns(ConvergenceWarning, match=r"after 25 iterations: terminal TV is [01]"):
        fit(problem, prior=False, iterations=25)


def test_the_warning_judges_the_finished_policy_and_not_the_noise_of_training(recwarn):
    problem = random_graph(300, 1500, steps=20, terminals=4).problem([Congestion(3000)])
    optimum = solve(problem, 1e-4).objective()

    model, bridge = fit(problem, iterations=25)
    assert bridge.objective() - optimum < 0.5
    assert model.trainer.callback_metrics["estimated_gap"] > 2
    assert not [warning for warning in recwarn if warning.category is ConvergenceWarning]

    with pytest.warns(ConvergenceWarning, match="above the optimum"):
        _, bridge = fit(problem, iterations=25, learning_rate=1e-4)
    assert bridge.objective() - optimum > 2


@cut_short
def test_the_global_seed_governs(problem):
    first, again, other = (fit(problem, seed, particles=8, iterations=10)[1] for seed in (0, 0, 1))
    assert first.marginals().equal(again.marginals())
    assert not first.marginals().equal(other.marginals())


@cut_short
def test_a_users_trainer_and_its_limits(problem):
    model, trainer = GSBoG(), Trainer(max_steps=37, **QUIET)
    trainer.fit(model, datamodule=ProblemDataModule(problem))
    assert trainer.global_step == 37
    assert {"loss", "ipf_loss", "td_loss", "terminal_tv", "objective"} <= set(
        trainer.callback_metrics
    )
    assert terminal_tv(model.bridge()) < 0.01

    stopping = EarlyStopping("terminal_tv", stopping_threshold=1.0)
    assert fit(problem, trainer={"callbacks": stopping})[0].trainer.global_step == 25


@cut_short
@pytest.mark.parametrize("local_from", [0, 10**6], ids=["sparse", "dense"])
@pytest.mark.parametrize("algorithm", ["norm", "value"])
def test_gradients_are_clipped(problem, monkeypatch, algorithm, local_from):
    monkeypatch.setattr(module, "_LOCAL_FROM", local_from)
    options = {"max_steps": 3, "gradient_clip_val": 1e-4, "gradient_clip_algorithm": algorithm}
    model, _ = fit(problem, trainer=options)
    gradient = torch.cat([parameter.grad.to_dense().flatten() for parameter in model.parameters()])
    assert gradient.norm(2 if algorithm == "norm" else torch.inf) == pytest.approx(1e-4, rel=1e-2)


def crowded(target):
    data = grid_graph(4)
    data.capacity = torch.full((data.num_edges,), 0.2)
    costs = [Congestion(30.0), Capacity(), TerminalCost(data.pos.sum(1) * -2)]
    return Problem(data, {0: 1}, target, steps=9, costs=costs)


@cut_short
@pytest.mark.parametrize(("target", "stop", "local_from"), [({15: 1}, 25, 0), (None, 31, 10**6)])
def test_a_resumed_run_ends_where_an_unbroken_one_does(
    tmp_path, monkeypatch, target, stop, local_from
):
    monkeypatch.setattr(module, "_LOCAL_FROM", local_from)
    saver = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=stop, save_top_k=-1)
    options = {"particles": 32, "iterations": 60}
    unbroken, bridge = fit(crowded(target), trainer={"callbacks": [saver]}, **options)
    resume = {"ckpt_path": tmp_path / f"step={stop}.ckpt"}
    resumed, again = fit(crowded(target), seed=5, trainer=resume, **options)
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), rtol=0, atol=0)
    assert again.marginals().equal(bridge.marginals())


def test_a_checkpoint_opens_on_its_own_and_only_for_its_problem(problem, tmp_path):
    model, bridge = fit(problem)
    model.trainer.save_checkpoint(path := tmp_path / "last.ckpt")
    torch.load(path, weights_only=True)
    assert GSBoG.load_from_checkpoint(path).bridge().sample(50, 0).equal(bridge.sample(50, 0))
    assert fit(problem, trainer={"ckpt_path": path})[1].marginals().equal(bridge.marginals())
    with pytest.raises(ValueError, match="Resume with the same problem"):
        fit(crowded(None), trainer={"ckpt_path": path})


def test_a_checkpoint_of_version_1_opens_and_resumes():
    path = Path(__file__).with_name("version1.ckpt")
    model = GSBoG.load_from_checkpoint(path)
    problem = model.bridge().problem
    assert model.bridge().objective().item() == pytest.approx(1.6731, abs=1e-2)
    resumed, bridge = fit(problem, trainer={"ckpt_path": path}, **model.hparams)
    assert resumed.trainer.global_step > 25 and terminal_tv(bridge) < 0.01


def test_the_tolls_of_version_1_become_multipliers():
    path = Path(__file__).with_name("version1.ckpt")
    step, slot, log_weight = torch.load(path)["torch_gsbog"]["training"]["forward"]["tolls"]
    walk = GSBoG.load_from_checkpoint(path)._run.training.forward.walk
    torch.testing.assert_close(walk.log_weight[walk.weight_row[step], slot], log_weight)


def test_a_checkpoint_of_version_2_opens_and_resumes():
    path = Path(__file__).with_name("version2.ckpt")
    model = GSBoG.load_from_checkpoint(path)
    saved = model.bridge()
    assert saved.objective().item() == pytest.approx(4.1444, abs=1e-2)
    assert saved.multipliers("NodeCapacity").max() > 0 and len(list(saved)) == 2
    resumed, bridge = fit(saved.problem, trainer={"ckpt_path": path}, **model.hparams)
    optimum = solve(saved.problem).objective().item()
    assert resumed.trainer.global_step > 25
    assert bridge.objective().item() == pytest.approx(optimum, rel=0.02)


@cut_short
def test_a_run_that_had_weights_for_every_node_resumes_with_them(tmp_path, monkeypatch):
    problem = Problem(line(30), {0: 1}, {3: 1}, steps=6)
    model, _ = fit(problem, trainer={"max_steps": 2})
    model.trainer.save_checkpoint(path := tmp_path / "last.ckpt")
    monkeypatch.setattr(corridor, "_LARGE_GRAPH", 0)
    for options, rows in [({}, 5), ({"ckpt_path": path}, 30)]:
        assert (
            len(fit(problem, trainer={"max_steps": 3, **options})[0].network.embeddings[0]) == rows
        )


@cut_short
def test_ctrl_c_returns_the_best_bridge_so_far(problem):
    class Interrupt(Callback):
        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step == 30:
                raise KeyboardInterrupt

    handler = signal.getsignal(signal.SIGINT)
    model, bridge = fit(problem, trainer={"callbacks": [Interrupt()]})
    assert model.trainer.global_step == 30 and terminal_tv(bridge) < 0.01
    assert signal.getsignal(signal.SIGINT) is handler


@pytest.mark.parametrize(
    "options",
    [{"td_weight": -1}, {"particles": 0}, {"hops": -1}, {"learning_rate": 0}, {"network": "gcn"}],
)
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} is"):
        GSBoG(**options)


def test_a_missing_problem_is_explained():
    with pytest.raises(ValueError, match="needs a Problem"):
        GSBoG().fit(line(3))
    with pytest.raises(RuntimeError, match=r"Call fit\(problem\) first"):
        GSBoG().bridge()
