"""Problems of one step on a sparse graph have a method of their own."""

import numpy as np
import pytest
import torch
from scipy.special import logsumexp
from torch_geometric.data import Data

from torch_gsbog import Problem, solve
from torch_gsbog.costs import EdgeCost, TerminalCost
from torch_gsbog.exact import one_step


def bipartite(size, weight, seed=0):
    """Each source reaches three random targets. The demands are those of some plan."""
    rng = np.random.default_rng(seed)
    tail, head = np.repeat(np.arange(size), 3), size + rng.integers(size, size=3 * size)
    flow, cost = rng.uniform(0.1, 1, (2, 3 * size))
    source, target = (np.bincount(end, flow, 2 * size) for end in (tail, head))
    data = Data(edge_index=torch.tensor(np.stack([tail, head])), num_nodes=2 * size)
    costs = [EdgeCost(cost, weight), TerminalCost(rng.uniform(0, 1, 2 * size))]
    return Problem(data, source, target, steps=1, costs=costs), weight * cost


def test_it_agrees_with_plain_sinkhorn():
    problem, cost = bipartite(30, 2.0)
    log_flow = -cost
    for _ in range(2000):
        for end, mass in zip(
            problem.data.edge_index, (problem.source, problem.target), strict=True
        ):
            same = (end[:, None] == end).numpy()
            log_flow = log_flow + mass[end].log().numpy() - np.log(same @ np.exp(log_flow))
    assert logsumexp(log_flow) == pytest.approx(0, abs=1e-12)
    assert solve(problem, tol=1e-10).edge_flow().numpy() == pytest.approx(
        np.exp(log_flow), abs=1e-7
    )


def test_a_random_graph_converges_without_being_factorised_whole(monkeypatch):
    calls = []
    iterate = one_step.conjugate_gradients
    monkeypatch.setattr(one_step, "conjugate_gradients", lambda *a: calls.append(1) or iterate(*a))
    report = solve(bipartite(1500, 1e3)[0], tol=1e-9, max_iterations=200).report(particles=1)
    assert calls
    assert report.terminal_tv < 1e-9
    assert abs(report.gap) < 1e-3
