"""`GSBoG` in continuous time."""

import pytest
import torch

from tests.continuous.dense import close, noise, on_ring
from torch_gsbog import GSBoG, load, solve
from torch_gsbog.costs import Congestion, NodeCapacity, NodeCost


def test_a_learned_chain_is_near_the_optimum_and_opens_again(tmp_path):
    torch.manual_seed(0)
    problem = on_ring([NodeCost(3 * noise(7)), Congestion(10)], steps=20)
    model = GSBoG(iterations=100)
    bridge = model.fit(problem, enable_progress_bar=False)
    report, optimum = bridge.report(10), solve(problem).objective().item()
    assert bridge.problem is problem
    assert report.terminal_tv < 0.01
    assert report.lower_bound <= optimum + 1e-6
    assert report.objective == pytest.approx(optimum, rel=0.02)
    close(bridge.coupling().to_dense().sum(0), bridge.marginals()[-1])
    close(bridge.marginals()[3] @ bridge.kernel(3).to_dense(), bridge.marginals()[4])
    jumps = bridge.simulate(4000, seed=0)
    close(
        len(jumps.node) / 4000 - 1,
        bridge.edge_flow()[problem.data.edge_index.diff(dim=0)[0] != 0].sum(),
        0.03,
    )

    bridge.save(tmp_path / "bridge.pt")
    close(load(tmp_path / "bridge.pt").objective(), report.objective)
    again = GSBoG()
    again.load_state_dict(model.state_dict())
    close(again.bridge().objective(), report.objective)


def test_what_cannot_be_learned_is_refused():
    with pytest.raises(ValueError, match=r"too stiff to learn.*1,000"):
        GSBoG().fit(on_ring(horizon=1e6))
    with pytest.raises(ValueError, match="not NodeCapacity"):
        GSBoG().fit(on_ring([NodeCapacity(torch.ones(7))]))
