"""Tables, maps and pictures of commodities, and of a batch whose graphs have their own totals."""

import json

import pytest
import torch
from torch_geometric.data import Batch, Data

from tests.cli.conftest import rows_of
from torch_gsbog import Problem, io, plot, solve


def line(**attributes):
    edges = torch.tensor([[0, 1, 1, 2], [1, 2, 0, 1]])
    pos = torch.tensor([[7.0, 50], [7.1, 50], [7.2, 50.1]])
    return Data(edge_index=edges, num_nodes=3, **{"pos": pos, **attributes})


@pytest.fixture(scope="module")
def opposed():
    """In two steps, 30 go east and 10 go west."""
    return solve(Problem(line(), [{0: 30}, {2: 10}], [{2: 30}, {0: 10}], steps=2))


def table(write, bridge, folder, *columns):
    write(bridge, folder / "table.csv")
    rows = rows_of(folder / "table.csv")
    return [tuple(round(float(row[name]), 6) for name in columns) for row in rows]


def test_tables_tell_commodities_apart(opposed, tmp_path):
    assert table(io.write_flows, opposed, tmp_path, "flow") == [(30,), (30,), (10,), (10,)]
    assert table(io.write_flows, opposed[1], tmp_path, "flow") == [(0,), (0,), (10,), (10,)]
    columns = "commodity", "from", "to", "flow"
    assert table(io.write_coupling, opposed, tmp_path, *columns) == [(0, 0, 2, 30), (1, 2, 0, 10)]
    # Together they would seem to part at node 1 by chance.
    assert table(io.write_routing, opposed, tmp_path, *columns, "probability") == [
        (0, 0, 1, 30, 1),
        (0, 1, 2, 30, 1),
        (1, 2, 1, 10, 1),
        (1, 1, 0, 10, 1),
    ]
    assert {*table(io.write_paths, opposed, tmp_path, "commodity", "step_2")} == {(0, 2), (1, 0)}
    assert {*table(io.write_paths, opposed[1], tmp_path, "step_0", "step_2")} == {(2, 0)}


def test_maps_and_charts_add_commodities_up(opposed, tmp_path):
    io.write_geojson(opposed, tmp_path / "map.geojson")
    features = json.loads((tmp_path / "map.geojson").read_text())["features"]
    points = [one["properties"] for one in features if one["geometry"]["type"] == "Point"]
    assert [(p["supply"], p["arrived"]) for p in points] == [
        pytest.approx((30, 10)),
        pytest.approx((10, 30)),
    ]
    for bridge, flows in ((opposed, [10, 10, 30, 30]), (opposed[0], [30, 30])):
        lines = next(one for one in plot.flow(bridge).axes[0].collections if one.get_zorder() == 2)
        assert lines.get_array().tolist() == pytest.approx(flows)
    assert plot.coupling(opposed).axes[0].images[0].get_array().ravel().tolist() == pytest.approx(
        [0, 30, 10, 0]
    )
    assert plot.occupancy(opposed).axes[0].images[0].get_array().max() == pytest.approx(40)
    plot.animate(opposed, tmp_path / "mass.gif", frames=2, pos=torch.full((3, 2), torch.nan))
    assert (tmp_path / "mass.gif").stat().st_size


def test_each_graph_of_a_batch_keeps_its_own_total(tmp_path):
    ends = [torch.tensor([total, 0.0, 0.0]) for total in (3.0, 50.0)]
    batch = Batch.from_data_list([line(source=end, target=end.flip(0)) for end in ends])
    bridge = solve(Problem(batch, "source", "target", steps=2, per_graph=True))
    assert table(io.write_flows, bridge, tmp_path, "flow")[::4] == [(3,), (50,)]
    assert table(io.write_coupling, bridge, tmp_path, "flow") == [(3,), (50,)]
    assert {*table(io.write_routing, bridge, tmp_path, "flow")} == {(3,), (50,)}
