import pytest
import torch
from scipy.sparse.csgraph import connected_components
from torch_geometric.utils import to_scipy_sparse_matrix

from torch_gsbog.datasets.city import city


def components(edge_index, nodes):
    matrix = to_scipy_sparse_matrix(edge_index, num_nodes=nodes)
    return connected_components(matrix, connection="strong")


@pytest.mark.parametrize(
    ("size", "bridges", "seed"), [(6, 1, 0), (7, 3, 1), (20, 3, 2), (31, 5, 3)]
)
def test_only_the_bridges_join_depots_to_shops(size, bridges, seed):
    data = city(size, bridges, depots=3, shops=2, seed=seed)
    assert components(data.edge_index, size * size)[0] == 1
    assert data.is_bridge.sum() == 2 * bridges
    _, bank = components(data.edge_index[:, ~data.is_bridge], size * size)
    assert not set(bank[data.source > 0]) & set(bank[data.target > 0])
    assert ((data.source > 0).sum(), (data.target > 0).sum()) == (3, 2)
    assert data.source.sum().item() == pytest.approx(data.target.sum().item())


def test_the_seed_decides_the_city():
    assert torch.equal(city(seed=1).pos, city(seed=1).pos)
    assert not torch.equal(city(seed=1).pos, city(seed=2).pos)


def test_too_many_bridges_are_refused():
    with pytest.raises(ValueError, match=r"bridges is 9\. Pass at most 4"):
        city(size=8, bridges=9)
