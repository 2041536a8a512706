import pytest
import torch
from torch_geometric.data import Data

from tests.cases import as_problem, random_case
from torch_gsbog import GSBoG, Problem


def fit(problem, seed=0, trainer=None, **options):
    torch.manual_seed(seed)
    model = GSBoG(**options)
    return model, model.fit(problem, enable_progress_bar=False, **(trainer or {}))


def terminal_tv(bridge):
    return 0.5 * (bridge.marginals()[-1] - bridge.problem.target).abs().sum()


def line(nodes, **attributes):
    ahead = torch.stack([torch.arange(nodes - 1), torch.arange(1, nodes)])
    edge_index = torch.cat([ahead, ahead.flip(0)], dim=1)
    return Data(edge_index=edge_index, num_nodes=nodes, **attributes)


@pytest.fixture
def problem() -> Problem:
    return as_problem(random_case(1, nodes=12, steps=8, costs=("node", "congestion")))
