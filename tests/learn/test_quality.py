"""With its defaults, the learned bridge is near the optimum on every kind of problem."""

import numpy as np
import pytest
import torch
from torch_geometric.data import Data

from benchmarks.instances import grid_graph, random_graph
from tests import reference
from tests.cases import as_problem, random_case
from tests.learn.conftest import fit, line, terminal_tv
from torch_gsbog import Problem, solve
from torch_gsbog.costs import Capacity, Congestion, EdgeCost, NodeCost
from torch_gsbog.learn.lightning import module
from torch_gsbog.ops import native

pytestmark = pytest.mark.filterwarnings("error::torch_gsbog.ConvergenceWarning")


def assert_near(bridge, optimum, share=0.015):
    assert bridge.objective().item() == pytest.approx(float(optimum), rel=share, abs=5e-3)
    assert bridge.problem.target is None or terminal_tv(bridge) <= 0.01


@pytest.mark.parametrize(
    ("seed", "costs", "per_step"),
    [
        (0, ("node",), False),
        (1, ("node",), False),
        (2, ("node", "edge"), True),
        (3, ("congestion",), False),
        (4, ("terminal", "node", "congestion"), False),
    ],
)
def test_random_directed_graphs(seed, costs, per_step):
    case = random_case(seed, nodes=16, steps=12, costs=costs, per_step=per_step)
    assert_near(fit(as_problem(case))[1], reference.solve(case).objective)


def test_the_scatter_kernels_learn_too():
    case = random_case(5, nodes=8, steps=4, costs=("node",))
    with native.scatter_kernels():
        assert_near(fit(as_problem(case), iterations=50)[1], reference.solve(case).objective)


def wall(cost):
    data, costs = grid_graph(6), torch.zeros(16, 36)
    costs[:10, (data.pos[:, 0] == 3) & (data.pos[:, 1] > 0)] = cost
    return Problem(data, {18: 1}, {29: 1}, steps=16, costs=[NodeCost(costs)])


def ring(rate, **attributes):
    edge_index = torch.tensor([[0, 1, 2, 3, 0, 0, 1, 2], [1, 2, 3, 0, 2, 1, 1, 4]])
    return Data(edge_index=edge_index, rate=torch.tensor(rate), num_nodes=6, **attributes)


RATES = [2.0, 3.0, 1.0, 2.0, 1.0, 1.0, 1.0, 1.0]
ORDINARY = {
    "one node": lambda: Problem(
        Data(edge_index=torch.zeros(2, 0).long(), num_nodes=1), {0: 1}, {0: 1}, 3
    ),
    "one step": lambda: Problem(line(3), {1: 1}, {0: 0.3, 2: 0.7}, steps=1),
    "exactly enough steps": lambda: Problem(line(9), {0: 1}, {8: 1}, steps=8),
    "source equal to target": lambda: Problem(line(5), {1: 1, 3: 2}, {1: 1, 3: 2}, steps=6),
    "loops, dead ends, isolated nodes": lambda: Problem(ring(RATES), {0: 2, 5: 1}, {4: 2, 5: 1}, 6),
    "rates of 1e-30": lambda: Problem(
        ring([1e-30, 3, 1, 2, 1e-30, 1e-30, 1, 1]), {0: 1}, {3: 1}, 6
    ),
    "nodes that cannot wait": lambda: Problem(
        line(5, rate=torch.tensor([6.0, 3, 3, 3, 3, 3, 3, 6])), {0: 1}, {2: 0.5, 4: 0.5}, steps=6
    ),
    "huge, infinite and negative costs": lambda: Problem(
        ring(RATES),
        {0: 1},
        {3: 1},
        steps=6,
        costs=[
            EdgeCost(torch.tensor([torch.inf, -2, 0, 0, 1e6, 0, 0, 0])),
            NodeCost(torch.tensor([0, -5, 1e3, 0, torch.inf, 0])),
        ],
    ),
    "a closure that lifts": lambda: wall(torch.inf),
    "a huge cost that lifts": lambda: wall(1e6),
    "dense marginals": lambda: Problem(
        grid_graph(7), torch.arange(1.0, 50), torch.arange(1.0, 50).flip(0), steps=10
    ),
    "a user's function": lambda: Problem(
        line(6), {0: 1}, {5: 1}, steps=12, costs=[lambda t, p: 20 * p + t * torch.arange(6)]
    ),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_oddities(name):
    problem = ORDINARY[name]()
    assert_near(fit(problem)[1], solve(problem).objective())


def test_targets_that_share_a_column_each_get_their_mass():
    generator = torch.Generator().manual_seed(0)
    corner = torch.arange(512).repeat_interleave(9)
    cube = Data(edge_index=torch.stack([corner, corner ^ (1 << torch.arange(9).repeat(512))]))
    cube.num_nodes = 512
    target = torch.rand(512, generator=generator) * (torch.rand(512, generator=generator) < 0.3)
    costs = [NodeCost(40 * torch.randn(512, generator=generator))]
    problem = Problem(cube, {0: 1}, target / target.sum(), steps=14, costs=costs)
    assert_near(fit(problem)[1], solve(problem).objective())


def test_learned_tolls_keep_the_capacities():
    data = grid_graph(4)
    data.capacity = torch.full((data.num_edges,), 12.0)
    free = solve(Problem(data, {0: 100}, {15: 100}, steps=12))
    problem = Problem(data, {0: 100}, {15: 100}, steps=12, costs=[Capacity()])
    bridge = fit(problem)[1]
    assert 100 * free.edge_flow(per_step=True).max() > 1.5 * 12
    assert 100 * bridge.edge_flow(per_step=True).max() <= 1.05 * 12
    assert bridge.tolls().max() > 0.1
    assert_near(bridge, solve(problem).objective(), share=0.02)


def test_a_large_graph_learns_from_the_visited_part_of_its_corridor(monkeypatch):
    monkeypatch.setattr(module, "_LOCAL_FROM", 0)
    data = grid_graph(130)
    problem = Problem(data, {0: 1}, {4 * 130 + 4: 1}, steps=16, costs=[Congestion(100.0)])
    model, bridge = fit(problem)
    in_time = data.pos.sum(1) + (data.pos - 4).abs().sum(1) <= 16
    assert len(model.network.embeddings[0]) == in_time.sum()
    assert_near(bridge, solve(problem).objective())


def test_particles_that_never_meet_are_not_learned_by_heart():
    problem = random_graph(5000, 25000, steps=80, terminals=2).problem()
    _, bridge = fit(problem, particles=16, iterations=50, rank=4)
    assert_near(bridge, solve(problem).objective(), share=0.06)


def test_learning_runs_no_kernel_of_the_exact_solver(monkeypatch):
    case = random_case(6)

    def refuse(*_, **__):
        raise AssertionError("a sweep was run")

    call = native.call
    # "group" sorts the edges, and "scaling" balances the prior.
    allowed = {"push", "unite", "losses", "spread", "group", "scaling"}
    monkeypatch.setattr(native, "call", lambda k, *a: call(k, *a) if k in allowed else refuse())
    bridge = fit(as_problem(case))[1]
    monkeypatch.undo()
    np.testing.assert_allclose(bridge.marginals(), reference.solve(case).marginals, atol=0.02)
