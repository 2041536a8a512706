import math

import pytest

from tests.io.files import named_edges, write
from torch_gsbog import Problem
from torch_gsbog.io import read_graph

pytestmark = pytest.mark.filterwarnings("error")

BIG = "9007199254740993"  # no float64 holds it
STREETS = f"""<?xml version='1.0' encoding='utf-8'?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="x" for="node" attr.name="x"/><key id="y" for="node" attr.name="y"/>
<key id="l" for="edge" attr.name="length"/><key id="n" for="edge" attr.name="name"/>
<key id="a" for="edge" attr.name="lanes"><default>1</default></key>
<key id="c" for="edge" attr.name="capacity"/>
<graph edgedefault="directed">
<edge source="Köln" target="{BIG}"><data key="l">[1.5, 2]</data><data key="n">Rose</data></edge>
<node id="{BIG}"><data key="x">-122.25</data><data key="y">37.5</data></node>
<node id="Köln"><data key="x">7</data><data key="y">51</data></node>
<edge source="{BIG}" target="{BIG}"><data key="l">4</data><data key="a">['3', '2']</data></edge>
<edge source="Köln" target="{BIG}"><data key="l">5</data><data key="c">9</data></edge>
</graph></graphml>
"""
EDGES = [("Köln", BIG), (BIG, BIG), ("Köln", BIG)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "iso-8859-1", "cp850"])
def test_strings_lists_loops_and_parallel_edges(tmp_path, encoding):
    data = read_graph(write(tmp_path, STREETS.replace("utf-8", encoding).encode(encoding)))
    assert named_edges(data) == EDGES
    assert data.length.tolist() == data.cost.tolist() == [3.5, 4, 5]
    assert data.lanes.tolist() == [1, 2, 1]
    assert data.capacity.tolist() == [math.inf, math.inf, 9]
    assert data.pos.tolist() == [[-122.25, 37.5], [7, 51]]
    assert "x" not in data and "y" not in data  # PyG's features and labels
    assert Problem(data, {"Köln": 1}, {int(BIG): 1}, steps=2).target.tolist() == [1, 0]


def test_undirected_edges_run_back_after_the_files_own(tmp_path):
    data = read_graph(write(tmp_path, STREETS.replace('"directed"', '"undirected"')))
    assert named_edges(data) == [*EDGES, (BIG, "Köln"), (BIG, "Köln")]
    assert data.length.tolist() == [3.5, 4, 5, 3.5, 5]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("</graph></graphml>\n", "", "line 13: the XML is broken or cut short"),
        (">4<", ">far<", "line 11: 'length' is 'far'"),
        ('<data key="l">4</data>', "", "line 11: 'length' is missing"),
        ('id="Köln"', 'id="Bonn"', "line 8: the edge names 'Köln', which has no <node>"),
        ('id="Köln"', f'id="{BIG}"', "line 10: .* declared twice"),
        ('id="Köln"', "", "line 10: this element has no attribute 'id'"),
        ("</graph>", "</graph><graph/>", "line 13: a second graph"),
        ("<graphml ", "<osm ", "line 2: this is XML of the kind <osm>"),
        ("Rose", "<b>" * 1000, "line 8: .* the limit of 200"),
        ("?>", '?><!DOCTYPE g [<!ENTITY a "a"><!ENTITY b "&a;&a;">]>', "limit is no entities"),
    ],
    ids=lambda _: "",
)
def test_a_broken_file_gets_its_line_and_the_cause(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        read_graph(write(tmp_path, STREETS.replace(old, new)))
