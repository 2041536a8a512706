import ast
import copy
from pathlib import Path

import pytest
import torch
from pytorch_lightning import Trainer
from torch_geometric.data import Data
from torch_geometric.nn import GraphSAGE

import torch_gsbog.learn
from tests.learn.conftest import line, terminal_tv
from torch_gsbog import ConvergenceWarning, GSBoG, Problem, ProblemDataModule, load, solve
from torch_gsbog.costs import (
    Capacity,
    Congestion,
    ConvexCost,
    EdgeCost,
    NodeCost,
    Snapshot,
    TerminalCost,
)
from torch_gsbog.datasets import city, towns
from torch_gsbog.learn.family import rounds

SMALL = {"size": 7, "steps": 14, "congestion": 250.0}
FAMILY, UNSEEN = list(towns(15, **SMALL)), list(towns(3, seed=1, **SMALL))


def trainer(**options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return Trainer(accelerator="cpu", enable_model_summary=False, **quiet | options)


def train(model, problems=FAMILY, ckpt_path=None, epochs=-1, **data):
    torch.manual_seed(0)
    fitting = trainer(max_epochs=epochs)
    fitting.fit(model, datamodule=ProblemDataModule(problems, **data), ckpt_path=ckpt_path)
    return fitting


def true_gap(bridge):
    return (bridge.objective() / solve(bridge.problem, tol=1e-5).objective()).item() - 1


def like(problem, **changes):
    kept = {"target": problem.target, "steps": problem.steps, "costs": problem.costs}
    return Problem(problem.data, problem.source, **kept | changes)


@pytest.fixture(scope="module")
def model():
    train(model := GSBoG(iterations=30))
    return model


@pytest.fixture(scope="module")
def untrained():
    train(model := GSBoG(), epochs=0)
    return model


def test_training_is_what_solves_unseen_problems(model, untrained):
    weights = copy.deepcopy(model.state_dict())
    for problem in [*UNSEEN, towns(1, size=10, steps=24, congestion=400.0, seed=2)[0]]:
        bridge = model.predict(problem)
        assert 0 <= true_gap(bridge) < 0.03
        assert terminal_tv(bridge) < 1e-3
    with pytest.warns(ConvergenceWarning, match="the optimum may be as low as"):
        assert true_gap(untrained.predict(UNSEEN[0])) > 0.1
    torch.testing.assert_close(model.state_dict(), weights, rtol=0, atol=0)


def test_the_learned_solver_imports_nothing_exact():
    for path in Path(torch_gsbog.learn.__file__).parent.rglob("*.py"):
        imports = [
            n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ImportFrom)
        ]
        assert not [n for n in imports if n.module in ("torch_gsbog", "torch_gsbog.exact")]


OTHERS = {
    "fixed costs": lambda p: like(
        p, costs=[*p.costs, NodeCost(torch.rand(14, 49)), EdgeCost(torch.rand(p.num_edges))]
    ),
    "a free end": lambda p: like(p, target=None, costs=[*p.costs, TerminalCost(-30 * p.target)]),
    "two convex costs": lambda p: like(
        p, costs=[Congestion(100), ConvexCost(lambda u, _: 0.3 * u + 20 * u**3, on="node")]
    ),
    "durations": lambda p: like(p, steps=20, durations=(1 + (torch.rand(p.num_edges) < 0.2)) / 20),
    "changing rates": lambda p: like(p, rates=p.rate * (0.5 + torch.rand(14, p.num_edges))),
    "heavy congestion": lambda p: like(p, costs=[Congestion(1e5)]),
    "a narrow corridor": lambda _: Problem(line(60), {25: 1}, {29: 1}, 12, costs=Congestion(90)),
}


@pytest.mark.parametrize("name", OTHERS)
def test_far_from_training_the_gap_is_true_and_a_poor_policy_warns(
    model, name, recwarn, monkeypatch
):
    monkeypatch.setattr(rounds, "_FEW_CELLS", 0)
    torch.manual_seed(0)
    problem = OTHERS[name](UNSEEN[0])
    bridge, answer = model.predict(problem), model._answer(problem, 0.03)
    objective, optimum = bridge.objective().item(), solve(problem, tol=1e-5).objective().item()
    assert answer.objective == pytest.approx(objective, rel=1e-4)
    bound = objective - bridge.report(particles=1).gap
    assert answer.bound - 1e-3 <= bound <= optimum + 1e-4
    warned = any(warning.category is ConvergenceWarning for warning in recwarn)
    assert warned == (name == "heavy congestion")
    assert warned or objective - optimum <= 0.03 * max(abs(optimum), 1)


def test_mass_gets_a_detour_that_it_would_not_take_unpriced(model, monkeypatch):
    monkeypatch.setattr(rounds, "_FEW_CELLS", 0)
    edge_index = torch.tensor([[0, 1, 0, 2], [1, 3, 2, 3]])
    costs = [Congestion(80), EdgeCost(torch.tensor([0.0, 0, 7, 0]))]
    problem = Problem(Data(edge_index=edge_index, num_nodes=4), {0: 1}, {3: 1}, 4, costs=costs)
    assert rounds.Rounds(model.network, problem, 0.01).last.region.nodes.tolist() == [0, 1, 3]
    answer = model._answer(problem, 0.03)
    assert answer.bridge.edge_flow()[2] > 0.01
    assert answer.bound <= solve(problem).objective() <= answer.objective


def test_the_gradient_is_that_of_the_gap(model):
    def after_one_round(network):
        state = rounds.Rounds(network, UNSEEN[0], tol=1e-8)
        state.advance()
        answer = state.prove(state.last)
        return state, answer.objective - answer.bound

    network = copy.deepcopy(model.network)
    state, gap = after_one_round(network)
    bias = network.readouts[0].bias
    (slope,) = torch.autograd.grad(state.loss(with_path=True), bias)
    slope *= gap + rounds._SMALL_GAP * state.last.estimate[1]
    bias.data += 1e-3 * slope / slope.norm()
    assert after_one_round(network)[1] - gap == pytest.approx(1e-3 * slope.norm().item(), rel=0.1)


def test_with_no_price_to_learn_the_answer_is_exact_and_training_says_so(model):
    free = like(UNSEEN[0], costs=[])
    assert true_gap(model.predict(free)) == pytest.approx(0, abs=1e-4)
    with pytest.warns(UserWarning, match="teaches the network nothing"):
        train(GSBoG(iterations=1), [free])


def test_fit_starts_from_what_it_knows_and_forgets_nothing(model):
    problem, weights = OTHERS["two convex costs"](UNSEEN[1]), copy.deepcopy(model.state_dict())
    predicted = model.predict(problem, gap=0.02).objective()
    assert model.fit(problem, max_steps=1, enable_progress_bar=False).objective() <= predicted
    torch.testing.assert_close(model.state_dict(), weights, rtol=0, atol=0)


def test_fit_mends_what_predict_cannot(untrained):
    assert true_gap(untrained.fit(UNSEEN[0], enable_progress_bar=False, max_steps=15)) < 0.03


def test_validate_and_predict_under_a_trainer(model, tmp_path):
    data = ProblemDataModule(UNSEEN)
    (figures,) = trainer().validate(model, datamodule=data, verbose=False)
    bridges = trainer().predict(model, datamodule=data)
    assert [bridge.problem for bridge in bridges] == UNSEEN
    assert figures["val_gap"] < 0.01 and max(map(true_gap, bridges)) < 0.03
    bridges[0].save(tmp_path / "bridge.pt")
    assert load(tmp_path / "bridge.pt").objective() == pytest.approx(bridges[0].objective())


def test_a_checkpoint_holds_no_problem_and_resumes_exactly(tmp_path):
    path, few = tmp_path / "family.ckpt", {"problems": FAMILY[:4], "batch_size": 2}
    fitting = train(whole := GSBoG(iterations=4), validation=UNSEEN[:1], **few)
    assert fitting.global_step == 4 and "val_gap" in fitting.callback_metrics
    train(GSBoG(iterations=4), epochs=1, **few).save_checkpoint(path)
    assert "torch_gsbog" not in torch.load(path, weights_only=True)
    train(resumed := GSBoG(iterations=4), ckpt_path=path, **few)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)
    with pytest.raises(ValueError, match="The checkpoint is of a family"):
        GSBoG().fit(UNSEEN[0], ckpt_path=path, enable_progress_bar=False)


def test_a_version_1_checkpoint_still_predicts():
    model = GSBoG.load_from_checkpoint(Path(__file__).with_name("family_version1.ckpt"))
    assert true_gap(model.predict(towns(1, seed=3)[0])) < 0.01


@pytest.mark.parametrize("precision", ["64-true", "bf16-mixed"])
def test_a_dataset_trains_at_any_precision(precision):
    fitting, data = trainer(max_steps=2, precision=precision), ProblemDataModule(towns(2, **SMALL))
    fitting.fit(model := GSBoG(), datamodule=data)
    assert all(layer.weight.any() for layer in model.network.readouts)
    assert fitting.validate(model, datamodule=data, verbose=False)[0]["val_gap"] > 0


def test_a_network_of_ones_own(tmp_path):
    def layers():
        return GraphSAGE(-1, 16, num_layers=1)

    train(model := GSBoG(layers(), iterations=15)).save_checkpoint(tmp_path / "own.ckpt")
    with pytest.raises(ValueError, match="Pass those again, as network"):
        GSBoG.load_from_checkpoint(tmp_path / "own.ckpt")
    again = GSBoG.load_from_checkpoint(tmp_path / "own.ckpt", network=layers())
    assert all(weights.grad.any() for weights in model.network.own.parameters())
    assert again.predict(UNSEEN[0], 0.05).objective() == model.predict(UNSEEN[0], 0.05).objective()


@pytest.mark.parametrize(
    "cost",
    [
        Capacity(1.0),
        ConvexCost(lambda u, _: u**2, on="edge"),
        lambda t, p: p,
        Snapshot(15, [1.0] * 64),
    ],
)
def test_other_costs_are_refused(model, cost):
    with pytest.raises(ValueError, match="The shared network cannot take"):
        model.predict(Problem(city(8), "source", "target", 30, costs=[cost]))


def test_mistakes_are_named(model):
    with pytest.raises(ValueError, match="has not been trained on a family"):
        GSBoG().predict(UNSEEN[0])
    with pytest.raises(ValueError, match="is empty"):
        train(GSBoG(), [])
    with pytest.raises(ValueError, match="needs a Problem, but got Data"):
        train(GSBoG(), [city(8)])
    twice = [end.repeat(2, 1) for end in (UNSEEN[0].source, UNSEEN[0].target)]
    with pytest.raises(ValueError, match="cannot take commodities"):
        train(GSBoG(), [*FAMILY, Problem(UNSEEN[0].data, *twice, 14)])
    with pytest.raises(ValueError, match="validation is for a family"):
        train(GSBoG(), UNSEEN[0], validation=UNSEEN)
    with pytest.warns(UserWarning, match="no use for particles"):
        train(fresh := GSBoG(particles=9, iterations=1))
    with pytest.raises(RuntimeError, match=r"Call predict\(problem\)"):
        fresh.bridge()
