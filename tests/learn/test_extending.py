"""A researcher's own loss and potential."""

import pytest
import torch
from torch import nn

from tests.learn.conftest import fit, terminal_tv
from torch_gsbog import GSBoG, load, solve
from torch_gsbog.learn.losses import td_loss
from torch_gsbog.learn.potential.protocol import tabulate

cut_short = pytest.mark.filterwarnings("ignore::torch_gsbog.ConvergenceWarning")


class MLP(nn.Module):
    def __init__(self, nodes, sparse=False):
        super().__init__()
        self.embedding = nn.Embedding(nodes, 16, sparse=sparse)
        self.layers = nn.Sequential(nn.Linear(17, 32), nn.SiLU(), nn.Linear(32, 2))

    def forward(self, time, node):
        return self.layers(torch.cat([self.embedding(node), time[:, None]], dim=1))


def fit_with(loss_terms, problem, **options):
    torch.manual_seed(0)
    model = type("Own", (GSBoG,), {"loss_terms": loss_terms})(**options)
    return model, model.fit(problem, enable_progress_bar=False)


@cut_short
@pytest.mark.parametrize("own_potential", [False, True])
def test_autograd_takes_the_steps_of_the_fused_kernel(problem, own_potential):
    def options():
        torch.manual_seed(1)
        return {"iterations": 8, "potential": MLP(12) if own_potential else None}

    fused = fit(problem, **options())[1]
    plain = fit_with(lambda *given: GSBoG.loss_terms(*given), problem, **options())[1]
    torch.testing.assert_close(plain.marginals(), fused.marginals(), atol=1e-4, rtol=0)


@cut_short
def test_an_added_loss_is_trained_and_logged(problem):
    def loss_terms(self, rollouts, other):
        assert rollouts.node.equal(other.node) and (rollouts.step + other.step == 8).all()
        torch.testing.assert_close(rollouts.mass, other.other_mass)
        hops = rollouts.log_prob.exp() * (rollouts.move < problem.num_edges)
        return {
            "td": td_loss(rollouts),
            "hops": 30 * hops @ rollouts.mass[rollouts.tail].double(),
        }

    model, lazy = fit_with(loss_terms, problem, iterations=25)
    logged = model.trainer.callback_metrics
    torch.testing.assert_close(logged["loss"], logged["td"] + logged["hops"])
    assert lazy.edge_flow().sum() < 0.8 * solve(problem).edge_flow().sum()


@pytest.mark.parametrize(
    "returned",
    [lambda r: td_loss(r), lambda r: {"y": r.weight}, lambda r: {"y": r.log_normaliser.sum()}],
)
def test_a_loss_of_the_wrong_form_is_explained(problem, returned):
    with pytest.raises(ValueError, match="finite scalar tensors"):
        fit_with(lambda self, rollouts, other: returned(rollouts), problem)


@cut_short
@pytest.mark.parametrize(("prior", "iterations", "tol"), [(True, 75, 0.02), (False, 200, 0.05)])
def test_an_own_potential_learns_and_is_saved(problem, prior, iterations, tol, tmp_path):
    torch.manual_seed(0)
    model, bridge = fit(
        problem, potential=MLP(12, sparse=prior), prior=prior, iterations=iterations
    )
    assert bridge.objective().item() == pytest.approx(solve(problem).objective().item(), rel=tol)
    assert terminal_tv(bridge) < tol

    bridge.save(tmp_path / "bridge.pt")
    assert load(tmp_path / "bridge.pt").marginals().equal(bridge.marginals())
    model.trainer.save_checkpoint(path := tmp_path / "run.ckpt")
    opened = GSBoG.load_from_checkpoint(path, potential=MLP(12))
    torch.testing.assert_close(opened.bridge().marginals(), bridge.marginals())
    with pytest.raises(RuntimeError, match="potential"):
        GSBoG.load_from_checkpoint(path)


def test_both_potentials_see_forward_time():
    class Clock(nn.Linear):
        def forward(self, time, node):
            return (time + node)[:, None].expand(-1, 2)

    forward, backward = tabulate(Clock(1, 1), torch.eye(5, 2).bool())
    assert forward[1].tolist() == [1, 1.25, 1.5, 1.75]
    assert backward[1].tolist() == [2, 1.75, 1.5, 1.25]


def test_a_potential_of_the_wrong_form_is_explained(problem):
    narrow = MLP(12)
    narrow.layers[-1] = nn.Linear(32, 1)
    for potential in (narrow, MLP(3), nn.Linear(2, 2)):
        with pytest.raises(ValueError, match=r"potential\(time, node\) must turn"):
            fit(problem, potential=potential)
    with pytest.raises(ValueError, match="rank has no effect beside a potential"):
        GSBoG(potential=narrow, rank=4)
