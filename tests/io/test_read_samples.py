"""Other people's files, against the facts that their authors publish."""

import networkx
import pytest
import torch
from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

from tests.io.files import named_edges
from torch_gsbog.io import read_graph

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(lower bound|closed link|two marginals|no node has a supply)"
)


def static_optimum(data):
    """The cost of the cheapest flow, with each lower bound sent first."""
    tail, head = data.edge_index
    forced = data.get("min_flow", torch.zeros_like(data.cost))
    supply = data.supply.index_add(0, tail, -forced).index_add(0, head, forced)
    solver = SimpleMinCostFlow()
    arcs = (tail, head, data.capacity - forced, data.cost)
    solver.add_arcs_with_capacity_and_unit_cost(*(column.long().numpy() for column in arcs))
    solver.set_nodes_supplies(range(data.num_nodes), supply.long().numpy())
    assert solver.solve() == solver.OPTIMAL
    return solver.optimal_cost() + forced @ data.cost


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("road/road_flow_01_DC_e.min", 93_872_880),
        ("dimacs/sample.min", 213),
        ("dimacs/ortools_example.asn", 84),
        ("dimacs/transport_40x30.min", 42_667),
        ("dimacs/assignment_5x5.min", 10),
        ("dimacs/netgen_8_08a.min", 142_274_536),
    ],
)
def test_the_published_optimum_follows_from_what_is_read(data_folder, name, optimum):
    assert static_optimum(read_graph(data_folder / name)) == optimum


@pytest.mark.parametrize(
    ("name", "nodes", "edges", "total", "zones"),
    [
        ("road/road_flow_01_DC_e.min", 9559, 29768, 6360, 0),
        ("dimacs/Network3.dmx", 61, 244, 10000, 0),
        ("dimacs/DowntimeCanCauseDelays.min", 17, 25, 1, 0),
        ("dimacs/circulation_100_0_10.min", 100, 990, 0, 0),
        ("tntp/Anaheim_net.tntp", 416, 914, 104694.4, 38),
        ("tntp/SiouxFalls_net.tntp", 24, 76, 360600, 0),
        ("tntp/Winnipeg_net.tntp", 1052, 2836, 64784, 147),
        ("tntp/Braess_net.tntp", 4, 5, 6, 0),
        ("tntp/Terrassa-Asym_net.tntp", 1609, 3264, 25225746.76, 55),
        ("tntp/friedrichshain-center_net.tntp", 224, 523, 11205.1, 23),
        ("tntp/munich_net.tntp", 742, 1872, 0, 0),
        ("osm/piedmont.graphml", 353, 948, 0, 0),
    ],
)
def test_sizes_and_totals(data_folder, name, nodes, edges, total, zones):
    data = read_graph(data_folder / name)
    assert (data.num_nodes, len(data.node_id), data.num_edges) == (nodes, nodes, edges)
    for side in ("source", "target"):
        assert data.get(side, torch.zeros(1)).sum().item() == pytest.approx(total)
    assert (~data.get("through", torch.tensor([True]))).sum() == zones


def test_the_roads_of_washington_are_short_on_its_map(data_folder):
    road = data_folder / "road"
    data = read_graph(road / "road_flow_01_DC_e.min", nodes=road / "DC.tmp")
    tail, head = data.pos[data.edge_index]
    assert data.pos[0].tolist() == [-77.1135, 38.93871]
    assert (tail - head).norm(dim=1).max() < 0.03  # degrees; ids off by one give 0.2


def test_an_osmnx_file_agrees_with_networkx(data_folder):
    path = data_folder / "osm/piedmont.graphml"
    data, graph = read_graph(path), networkx.read_graphml(path)
    ours = [
        (*ends, length)
        for ends, length in zip(named_edges(data), data.length.tolist(), strict=True)
    ]
    assert sorted(ours) == sorted((u, v, float(n)) for u, v, n in graph.edges(data="length"))
    assert data.pos.tolist() == [[float(graph.nodes[n][k]) for k in "xy"] for n in data.node_id]
