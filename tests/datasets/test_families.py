import pickle

import pytest
import torch
from torch_geometric.data import Data

from torch_gsbog import InfeasibleError, Problem
from torch_gsbog.costs import Congestion
from torch_gsbog.datasets import city, random_depots, towns


def test_a_town_is_a_grid_without_a_fifth_of_its_streets():
    problem = towns(1)[0]
    assert (problem.num_nodes, problem.num_edges, problem.steps) == (144, 2 * (264 - 53), 40)
    assert problem.source.count_nonzero() == problem.target.count_nonzero() == 3
    assert problem.costs == (Congestion(200.0),)


def test_a_problem_depends_only_on_the_seed_and_its_index():
    family = towns(5, size=5)
    again = pickle.loads(pickle.dumps(towns(9, size=5)[3:]))[1]
    assert family[-1].source.equal(again.source)
    assert family[-1].data.edge_index.equal(again.data.edge_index)
    others = [*family, *towns(5, size=5, seed=1)]
    assert len({tuple(problem.source.tolist()) for problem in others}) == 10


def test_random_depots_keep_all_else_and_are_drawn_until_feasible():
    given = Problem(city(8), {0: 5}, {1: 5}, steps=5, costs=[Congestion(9)], rates="capacity")
    for problem in random_depots(given, 4, depots=1, shops=2):
        assert problem.rate.equal(given.rate) and problem.costs == given.costs
        assert (problem.steps, problem.total) == (5, pytest.approx(5))
        assert problem.target.count_nonzero() == 2 and not problem.source.equal(given.source)


def test_impossible_families_are_refused_at_once(monkeypatch):
    monkeypatch.setattr("torch_gsbog.datasets.families._MOST_DRAWS", 3)
    apart = Data(edge_index=torch.tensor([[0], [1]]), num_nodes=40)
    with pytest.raises(InfeasibleError, match="None of 3 random choices"):
        random_depots(apart, 5, steps=4)
    with pytest.raises(ValueError, match="6 depots and shops do not fit on 4 nodes"):
        towns(5, size=2)
