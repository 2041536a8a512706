"""What a chemist asks of a bridge, the hint on coarse steps, and the command."""

import csv
import json
import math

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from torch_geometric.data import Data

from tests.continuous.dense import Dense, close, noise, on_ring
from torch_gsbog import Problem, solve
from torch_gsbog.applications import Folding, MarkovModel
from torch_gsbog.cli import main
from torch_gsbog.costs import Congestion, NodeCost, TerminalCost

RATES = np.array([[-4, 3, 1, 0], [0, -4, 0, 4], [0, 0, -4, 4], [0, 0, 0, 0.0]])
# It takes two jumps, each at a rate of 4.
OPTIMUM = -math.log(1 - 5 * math.exp(-4))


@pytest.mark.parametrize("form", [np.array, torch.tensor, scipy.sparse.csr_array])
def test_a_rate_matrix_goes_in_with_its_own_unit_of_time(form):
    bridge = solve(Problem(form(1e9 * RATES), {0: 1}, {3: 1}, horizon=1e-9, continuous=True))
    close(bridge.objective(), OPTIMUM)
    assert 1e-10 < bridge.simulate(20, seed=0).time.max() <= 1e-9


def test_folding_takes_a_stiff_model():
    model = MarkovModel([[-1e-3, 1e-3, 0], [1e6, -2e6, 1e6], [0, 1e-3, -1e-3]])
    problem = Folding(model.graph([0], [2]), steps=4, horizon=1e3, continuous=True)
    bridge = solve(problem)
    close(bridge.objective(), -math.log(-math.expm1(-1) / 2))
    close(problem.score(bridge, 10).fold_rate, 1)


def test_the_first_arrival(method):
    problem = on_ring([NodeCost(noise(7))])
    bridge, dense = solve(problem, tol=1e-10), Dense(problem)
    closed = Dense(
        on_ring(
            [
                NodeCost(noise(7).index_fill(0, torch.tensor([3, 4]), torch.inf)),
                TerminalCost(0 * noise(7)),
            ],
            target=None,
        )
    )
    avoiding = [
        dense.behind[0] @ np.linalg.matrix_power(closed.steps[0], k) @ dense.ahead[k]
        for k in range(5)
    ]
    close(bridge.first_arrival(), 1 - np.array(avoiding))
    assert bridge.first_arrival()[2] > bridge.marginals()[2, 3:5].sum() + 0.05
    close(bridge.first_arrival({1: 1})[0], 0.25)


def test_the_first_arrival_in_whole_steps():
    bridge = solve(on_ring(steps=12, continuous=False))
    paths = bridge.sample(20_000, seed=0)
    close(
        bridge.first_arrival(),
        ((paths == 3) | (paths == 4)).cummax(1).values.double().mean(0),
        0.012,
    )
    with pytest.raises(ValueError, match="no target"):
        solve(on_ring([TerminalCost(noise(7))], target=None)).first_arrival()


@pytest.mark.parametrize("fast", [1.0, 1e15])
def test_pathways_see_through_fast_exchange(fast):
    edges = torch.tensor([[0, 0, 1, 2, 2, 3], [1, 3, 2, 1, 4, 4]])
    rates = torch.tensor([3, 1, fast, fast, 2, 1], dtype=torch.float64)
    bridge = solve(
        Problem(
            Data(edge_index=edges, num_nodes=5),
            {0: 1},
            {4: 1},
            2,
            100,
            rates=rates,
            continuous=True,
        )
    )
    nodes, shares = zip(*bridge.pathways(), strict=True)
    assert nodes == ([0, 1, 2, 4], [0, 3, 4])
    close(shares, [0.75, 0.25], 1e-6)


@pytest.mark.parametrize("costs", [[], [Congestion(1)]])
def test_the_report_says_when_steps_are_coarse(costs):
    def hint(steps, **options):
        return solve(Problem(RATES, {0: 1}, {3: 1}, steps, costs=costs, **options)).report(1).hint

    assert f"but {OPTIMUM:.4g} for the continuous-time chain" in hint(8)
    assert hint(400) is None
    assert hint(8, continuous=True) is None


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scipy.io.mmwrite("rates.mtx", scipy.sparse.coo_array(RATES))
    solving = ["solve", "rates.mtx", "--source=1", "--target=4", "--out=.", "--steps=8"]
    assert main(solving) == 0
    assert "pass --continuous" in capsys.readouterr().out
    assert main([*solving, "--continuous", "--json"]) == 0
    close(json.loads(capsys.readouterr().out)["objective"], OPTIMUM)
    assert main(["export", "bridge.pt", "routing", "routing.csv"]) == 0
    with open("routing.csv", encoding="utf-8-sig") as file:
        first, second, *_ = csv.DictReader(file)
    close(float(first["rate"]) / float(second["rate"]), 3, 1e-4)
