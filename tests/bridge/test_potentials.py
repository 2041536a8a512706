"""The paper's Y and Ŷ, and the likelihood of paths."""

import itertools

import numpy as np
import pytest
import torch

from tests import reference
from tests.cases import as_problem, random_case, reference_bridge
from tests.convex import Convex
from torch_gsbog import solve
from torch_gsbog.ops import checkpoints


def potentials(bridge):
    times = range(bridge.problem.steps + 1)
    return [torch.stack([bridge.log_potential(k, back) for k in times]) for back in (False, True)]


@pytest.mark.parametrize("cells", [0, 2**26])
def test_both_potentials_are_the_references(cells, monkeypatch):
    monkeypatch.setattr(checkpoints, "MOST_TABLE_CELLS", cells)
    case = random_case(1, costs=("node", "edge"), per_step=True)
    (ahead, behind), solution = potentials(solve(as_problem(case), 1e-11)), reference.solve(case)
    own_cost = np.vstack([case.node_cost / case.steps, np.zeros(8)])
    shift = (solution.log_potential[-1][case.target > 0] - ahead[-1].numpy()[case.target > 0])[0]
    np.testing.assert_allclose(ahead + shift, solution.log_potential - own_cost, atol=1e-7)
    np.testing.assert_allclose(behind - shift, solution.log_backward_potential, atol=1e-7)


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("exact", [True, False])
def test_they_sum_to_the_log_marginal(exact):
    bridge = reference_bridge(random_case(0, steps=5, costs=("congestion",)))[0]
    bridge = solve(Convex(0, ("edge", "snapshot"), terminals=2).problem()) if exact else bridge
    torch.testing.assert_close(sum(potentials(bridge)).exp(), bridge.marginals())


@pytest.mark.parametrize(("commodities", "cells"), [(None, 0), (2, 2**26)])
def test_the_chances_of_all_paths_give_the_marginals(commodities, cells, monkeypatch):
    monkeypatch.setattr(checkpoints, "MOST_TABLE_CELLS", cells)
    bridge = solve(Convex(0, ("node",), commodities, nodes=5, steps=4, terminals=3).problem())
    paths = torch.tensor(list(itertools.product(range(5), repeat=5)))
    chance = bridge.log_prob(paths).exp()
    marginals = torch.stack([torch.bincount(nodes, chance) for nodes in paths.T])
    torch.testing.assert_close(marginals, bridge.marginals())


@pytest.mark.parametrize(
    ("paths", "message"),
    [([[0, 1]], r"shape \[particles, 11\]"), ([[8] * 11], "0 to 7"), ([[0.5] * 11], "whole")],
)
def test_bad_paths(paths, message):
    with pytest.raises(ValueError, match=message):
        solve(as_problem(random_case(0))).log_prob(paths)
