import csv
import gzip
import io
import math
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.io.files import named_edges, write
from torch_gsbog import Problem
from torch_gsbog.io import read_graph
from torch_gsbog.io.tables import packed

pytestmark = pytest.mark.filterwarnings("error")

ROADS = "from,to,capacity,cost\nKöln,007,1200,2.5\n007,NA,30,-1234.75\n7,Köln,0,0.125\n"
EUROPEAN = ROADS.replace(",", ";").replace(".", ",")
EDGES = [("Köln", "007"), ("007", "NA"), ("7", "Köln")]


@pytest.mark.parametrize(
    "content",
    [
        ROADS,
        EUROPEAN,
        "sep=;\n" + EUROPEAN,
        EUROPEAN.replace("1200", "1.200").replace("-1234", "−1 234"),
        EUROPEAN.replace(",", "."),
        EUROPEAN.replace(";", "\t"),
        *(ROADS.replace(",", separator) for separator in ("\t", "|", "  ", " , ")),
        *(ROADS.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le")),
        gzip.compress(ROADS.encode()),
        ROADS.replace("1200", '"1,200"').replace("-1234.75", '"($1,234.75)"'),
        ROADS.replace("2.5", "２．５"),
        ROADS.replace("from,to,capacity,cost", "SOURCE, Target ,Capacity (t/day),cost_per_ton"),
        ROADS.replace("from,to", "From node,city_to"),
        'Roads from A to B,,,\n"As of\nMay"\n\n' + ROADS,
        "Costs of the north\nA 1 and others\n" + ROADS,
        "a 2024 survey\n" + ROADS,
        "<draft>\n" + ROADS,
        ROADS.replace("\n", "\r\n,,,\r\n\r\n  \r\n# a remark\r\n"),
        ROADS.replace("5\n", "5,,\n"),
        "".join(f",{line}\n" for line in ROADS.splitlines()),
    ],
    ids=lambda _: "",
)
def test_every_spelling_of_an_edge_list_reads_the_same(tmp_path, content):
    data = read_graph(write(tmp_path, content))
    assert named_edges(data) == EDGES
    assert data.node_id == ["Köln", "007", "NA", "7"]
    assert data.capacity.tolist() == [1200, 30, 0]
    assert data.cost.tolist() == [2.5, -1234.75, 0.125]


NAMES = st.text('ab07 ,;"#\t.öЖ', min_size=1, max_size=4).map(str.strip).filter(bool)
NUMBERS = st.floats(allow_nan=False)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(NAMES, NAMES, NUMBERS), min_size=1, max_size=5), st.sampled_from(",;\t"))
def test_what_the_csv_module_writes_comes_back_exactly(tmp_path_factory, rows, separator):
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows([("from", "to", "cost"), *rows])
    data = read_graph(write(tmp_path_factory.getbasetemp(), text.getvalue()), decimal=".")
    assert named_edges(data) == [row[:2] for row in rows]
    assert data.cost.tolist() == pytest.approx([row[2] for row in rows], rel=1e-14)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("10,2\n2,30", ["2", "10", "30"]),
        ("10,2\n2,010", ["2", "10", "010"]),
        ("10,2\n2,+10", ["10", "2", "+10"]),
        ("10,2\n2,1e1", ["10", "2", "1e1"]),
        ("1.1,2\n2,1.10", ["1.1", "2", "1.10"]),
        ("10,2\n2,30.0", ["10", "2", "30.0"]),
        ("10,2\n2,9007199254740993", ["2", "10", "9007199254740993"]),
        ("True,nan\nnan,null", ["True", "nan", "null"]),
    ],
)
def test_names_that_look_like_values_stay_as_typed(tmp_path, text, names):
    assert read_graph(write(tmp_path, "from,to\n" + text)).node_id == names


@pytest.mark.parametrize("length", [3, 4, 31, 32, 200])
def test_long_names_that_differ_at_the_end_stay_apart(tmp_path, length):
    names = ["ö" * length + end for end in "ab"]
    text = "from,to\n" + "a,b\n" * 200 + ",".join(names)
    assert read_graph(write(tmp_path, text)).node_id == ["a", "b", *names]


@pytest.mark.parametrize(
    "ids", [[3, 0, 10, 2], [9876543210123, 5, 10**18 - 1, 70], [10**19, 1, 2, 3]]
)
def test_numbered_nodes_keep_their_numbers(tmp_path, ids):
    edges = list(pairwise(map(str, [*ids, ids[0]])))
    data = read_graph(write(tmp_path, "from,to\n" + "\n".join(map(",".join, edges))))
    assert named_edges(data) == edges
    assert data.node_id == list(map(str, sorted(ids) if max(ids) < 10**18 else ids))


def test_names_stay_apart_even_if_their_hashes_collide(tmp_path, monkeypatch):
    monkeypatch.setattr(packed, "_MIXER", packed._MIXER - packed._MIXER)
    monkeypatch.setattr(packed, "_BLOCK", 3)
    assert named_edges(read_graph(write(tmp_path, ROADS))) == EDGES


@pytest.mark.parametrize("row", [2**17 - 2, 2**17 - 1])
def test_a_long_table_is_checked_to_its_end(tmp_path, row):
    """The second of these rows starts a block."""
    lines = ["from,to,cost,capacity", *["a,b,1.5,2"] * (2**17 + 2)]
    lines[row + 1] = "b,c,$7,3"
    data = read_graph(write(tmp_path, "\n".join(lines)))
    assert (data.node_id, data.cost[row - 1 : row + 2].tolist()) == (["a", "b", "c"], [1.5, 7, 1.5])
    lines[row + 1] = "b,c,1,200,3"
    with pytest.raises(ValueError, match=f"line {row + 2}: the row has more cells"):
        read_graph(write(tmp_path, "\n".join(lines)))


def test_names_are_keys_of_source_and_target(tmp_path):
    problem = Problem(read_graph(write(tmp_path, ROADS)), {"Köln": 1, "007": 1}, {"NA": 2}, steps=4)
    assert (problem.source.tolist(), problem.target.tolist()) == ([0.5, 0.5, 0, 0], [0, 0, 1, 0])


def test_a_code_page_is_guessed_aloud_or_given(tmp_path):
    with pytest.warns(UserWarning, match="line 2: this is not UTF-8"):
        assert named_edges(read_graph(write(tmp_path, ROADS.encode("cp1252")))) == EDGES
    with pytest.warns(UserWarning, match="line 5: this is not UTF-8"):
        mixed = read_graph(write(tmp_path, ROADS.encode() + "Köln,7,1,1".encode("cp1252")))
    assert mixed.node_id == ["Köln", "007", "NA", "7"]
    russian = write(tmp_path, "from,to\nОмск,Томск".encode("cp1251"))
    assert read_graph(russian, encoding="cp1251").node_id == ["Омск", "Томск"]


@pytest.mark.parametrize(
    ("text", "by_point", "by_comma"),
    [("from;to;cost\na;b;1.200", 1.2, 1200), ('from,to,cost\na,b,"1,200"', 1200, 1.2)],
)
def test_a_mark_that_could_be_either_is_not_guessed(tmp_path, text, by_point, by_comma):
    path = write(tmp_path, text)
    with pytest.raises(ValueError, match=r"line 2: 'cost' is '1.200'.* decimal="):
        read_graph(path)
    assert read_graph(path, decimal=".").cost.item() == by_point
    assert read_graph(path, decimal=",").cost.item() == by_comma


def test_columns_names_headers_in_any_language(tmp_path):
    path = write(tmp_path, "Von;Nach;Minuten;Rate;Spuren;Straße\na;b;2,5;3;2;A1")
    data = read_graph(path, columns={"from": "von", "to": "Nach", "time": "Minuten", "rate": None})
    assert (named_edges(data), data.time.item(), data.spuren.item()) == ([("a", "b")], 2.5, 2)
    assert "rate" not in data
    with pytest.raises(ValueError, match="'Maut', but no table has it"):
        read_graph(path, columns={"from": "Von", "to": "Nach", "cost": "Maut"})


def test_bare_pairs_need_no_header(tmp_path):
    data = read_graph(write(tmp_path, "# a citation graph\n5\t3\n3\t9\n"))
    assert named_edges(data) == [("5", "3"), ("3", "9")]


@pytest.mark.parametrize(
    ("text", "two_way", "back"),
    [
        ("from,to\na,b\nb,c", True, ["ba", "cb"]),
        ("from,to\na,b\nb,a\nb,c\nc,c", True, ["cb"]),
        ("from,to,Two-way\na,b,Yes\nb,c,", None, ["ba"]),
        ("from,to,oneway\na,b,TRUE\nb,c,0", True, ["cb"]),
        ("from,to,direction\na,b,one-way\nb,c,Both", None, ["cb"]),
    ],
)
def test_two_way_roads_run_back_after_the_files_own(tmp_path, text, two_way, back):
    data = read_graph(write(tmp_path, text), two_way=two_way)
    assert ["".join(edge) for edge in named_edges(data)[text.count("\n") :]] == back


def test_roads_listed_once_get_a_hint_if_that_cuts_a_node_off(tmp_path):
    roads = write(tmp_path, "from,to\na,b\nc,b")
    supply = write(tmp_path, "node,supply\na,1\nc,-1", "supply")
    with pytest.warns(UserWarning, match=r"'c'.* two_way=True"):
        read_graph(roads, supply=supply)
    read_graph(roads, supply=supply, two_way=False)


def test_doubtful_cells_get_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="line 3: an empty capacity is read as no limit"):
        assert read_graph(write(tmp_path, ROADS.replace(",30,", ",,"))).capacity[1] == math.inf
    with pytest.warns(UserWarning, match="line 4: 'KÖLN' and 'Köln' differ only in case"):
        read_graph(write(tmp_path, ROADS.replace("7,Köln", "7,KÖLN")))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('Title\n\nfrom,to,cost,note\na,b,1,"two\nlines"\n\nb,c,5 km,', "line 7: 'cost' is '5 km'"),
        (ROADS.replace("2.5", "2,5"), "line 2: the row has more cells"),
        (ROADS.replace("0.125", "0,125"), "line 4: the row has more cells"),
        (ROADS.replace("2.5", ""), "line 2: 'cost' is empty"),
        (ROADS.replace("2.5", "nan"), "line 2: 'cost' is 'nan'"),
        (ROADS.replace(",30,", ",-30,"), "line 3: 'capacity' is '-30'"),
        (ROADS.replace("NA", ""), "line 3: 'to' is empty"),
        (ROADS.replace("NA", '"NA'), "line 3: a quote opens"),
        ('from,to\na,"b\nb,c"\n', "line 2: .* Is a quote left open"),
        (ROADS + ROADS, "line 5: .* The header is repeated"),
        (ROADS.replace("capacity", "Cost (€)"), "line 1: both 'Cost .*' and 'cost'"),
        (EUROPEAN.replace("0,125", "0.125"), "line 4: .* The decimal mark here is ','"),
        (ROADS.replace("from,to", "Von,Nach"), "line 1: 'Von,Nach,.* columns="),
        ("from,to,oneway\na,b,-1", "line 2: 'oneway' is '-1'"),
        ("from,to\n", "line 1: there are no rows"),
        (" \n", "the file is empty"),
    ],
    ids=lambda _: "",
)
def test_a_broken_table_gets_its_line_and_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read_graph(write(tmp_path, content))


@pytest.mark.parametrize(
    "content",
    [
        "node,supply\nKöln,1500.5\nNA,-1500\n007,-0.5",
        "Supply, 2024\n\nDepot;Supply (t);Demand (t)\nKöln;1.500,5;\nNA;;1500\n007;-;0,5\nBonn;0;",
        "Lager\tdemand\nKo\u0308ln\t-1000\nNA\t1500\n007\t0.5\nKöln\t-500.5",
        "id,name,supply\n1,Köln,1500.5\n2,NA,-1500\n7,007,-0.5",
    ],
    ids=["signed", "two columns", "repeated rows", "id and name"],
)
def test_every_spelling_of_a_supply_table_reads_the_same(tmp_path, content):
    data = read_graph(write(tmp_path, ROADS), supply=write(tmp_path, content, "supply"))
    assert data.supply.tolist() == [1500.5, -0.5, -1500, 0]
    assert (data.source.tolist(), data.target.tolist()) == ([1500.5, 0, 0, 0], [0, 0.5, 1500, 0])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("node,supply\nNA,-1\nKoln,1", "line 3: 'node' is 'Koln'.* Did you mean 'Köln'"),
        ("node,supply\nNA,n/a", "line 2: 'supply' is 'n/a'"),
        ("node,supply,demand\nKöln,1,\nNA,,-1", "line 3: 'demand' is '-1'"),
        ("id,name,supply\nNA,7,1", "line 1: both 'id' and 'name' name nodes"),
        ("node,tons\nNA,1", "line 1: .* columns="),
        ("node,x,y\nNA,1,1", "no table here has a column of nodes, and supply"),
    ],
)
def test_a_broken_supply_table_gets_its_line_and_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read_graph(write(tmp_path, ROADS), supply=write(tmp_path, content, "supply"))


def test_supplies_without_a_demand_get_a_warning(tmp_path):
    supply = write(tmp_path, "node,supply,kind\nKöln,1,plant\nNA,1,shop", "supply")
    with pytest.warns(UserWarning, match="no node has a demand"):
        read_graph(write(tmp_path, ROADS), supply=supply)


def test_one_table_of_nodes_gives_supplies_coordinates_and_more(tmp_path):
    roads = write(tmp_path, "from,to\na,b")
    nodes = write(tmp_path, "name,Latitude,Longitude,supply,rent\nb,1,2,-3,9\na,4,5,3,8", "nodes")
    for data in (read_graph(roads, nodes=nodes), read_graph(roads, supply=nodes)):
        assert data.pos.tolist() == [[5, 4], [2, 1]]
        assert (data.supply.tolist(), data.rent.tolist()) == ([3, -3], [8, 9])
    with pytest.warns(UserWarning, match="no coordinates for node 1 .named 'b'"):
        assert "pos" not in read_graph(roads, nodes=write(tmp_path, "id,x,y\na,1,2", "nodes"))
