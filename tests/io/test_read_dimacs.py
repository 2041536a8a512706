import bz2
import gzip
import lzma
import math

import pytest

from tests.io.files import named_edges, write
from torch_gsbog import memory
from torch_gsbog.io import read_graph

pytestmark = pytest.mark.filterwarnings("error")

FLOW = "c Köln\np min 4 3\nn 1 5\nn 3 -5\na 2 3 0 0 -7\na 1 2 0 inf 1.5\na 1 2 0 9 2\n"


@pytest.mark.parametrize(
    "content",
    [
        FLOW,
        FLOW.rstrip(),
        FLOW.replace(" ", "\t"),
        FLOW.replace("\n", "\r\n"),
        FLOW.replace("\n", "\r"),
        FLOW.replace("\n", " \n\nc a 1 2 0 1 1\nc\n  "),
        FLOW.replace("n 3 -5\n", "") + "n 3 -5\n",
        FLOW.upper(),
        *(FLOW.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(module.compress(FLOW.encode()) for module in (gzip, bz2, lzma)),
    ],
    ids=lambda _: "",
)
def test_every_spelling_of_a_flow_problem_reads_the_same(tmp_path, content):
    data = read_graph(write(tmp_path, content, "misnamed.csv"))
    assert named_edges(data) == [(2, 3), (1, 2), (1, 2)]
    assert data.num_nodes == 4
    assert data.capacity.tolist() == [0, math.inf, 9]
    assert data.cost.tolist() == [-7, 1.5, 2]
    assert data.supply.tolist() == [5, 0, -5, 0]
    assert (data.source.tolist(), data.target.tolist()) == ([5, 0, 0, 0], [0, 0, 5, 0])


def test_an_assignment_sends_one_unit_from_each_listed_node(tmp_path):
    data = read_graph(write(tmp_path, "p asn 4 2\nn 1\nn 3\na 1 2 8\na 3 4 9\n"))
    assert data.supply.tolist() == [1, -1, 1, -1]
    assert (data.cost.tolist(), data.capacity.tolist()) == ([8, 9], [1, 1])


def test_lower_bounds_and_no_supply_get_a_message(tmp_path):
    with pytest.warns(UserWarning, match="line 7: this arc has a lower bound"):
        data = read_graph(write(tmp_path, FLOW.replace("0 9 2", "3 9 2")))
    assert data.min_flow.tolist() == [0, 0, 3]
    with pytest.warns(UserWarning, match="no node has a supply"):
        assert "source" not in read_graph(write(tmp_path, "p min 2 1\na 1 2 0 1 1"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0 9 2", "0 9", "line 7: 'a 1 2 0 9' cannot be read"),
        ("0 9 2", "0 9 2 4", "line 7: .* cannot be read"),
        ("1.5", "1,5", "line 6: .* a point for decimals"),
        ("1.5", "nan", "line 6: 'cost' is nan"),
        ("a 2 3", "a 2.5 3", "line 5: .* whole numbers"),
        ("a 2 3", "a 0 3", "line 5: 'from' is 0. .* 1 to 4"),
        ("a 2 3", "a 2 5", "line 5: 'to' is 5"),
        ("0 9 2", "0 -1 2", "line 7: 'capacity' is -1"),
        ("n 3", "n 1", "line 4: 'node' is 1. It has an n line already"),
        ("n 3 -5", "x 3", "line 4: 'x 3' does not belong"),
        ("n 3 -5", "p min 4 3", "line 4: .* does not belong"),
        ("p min 4 3\n", "", "no p line"),
        ("p min", "p max", "line 2: this is a DIMACS 'max' problem"),
        ("4 3", "4 1000000000000", "line 2: the p line promises 1,000,000,000,000 arcs"),
        ("4 3", "1000000000000 3", "line 2: .* the limit is 1 to 2,147,483,647"),
        ("n 3", "n\0 3", "line 4: there is a zero byte"),
    ],
)
def test_a_broken_file_gets_its_line_and_the_cause(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        read_graph(write(tmp_path, FLOW.replace(old, new)))


def test_a_header_beyond_memory_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 10**9)
    with pytest.raises(ValueError, match=r"2,000,000,000 nodes .* the limit is the 1\.0 GB"):
        read_graph(write(tmp_path, "p min 2000000000 0"))


def test_a_gzip_bomb_and_a_cut_archive_are_refused(tmp_path):
    with pytest.raises(ValueError, match="over 200 times its size, the limit"):
        read_graph(write(tmp_path, gzip.compress(b"\n" * 2**22) * 2500))  # 10 GB
    with pytest.raises(ValueError, match="cut or damaged"):
        read_graph(write(tmp_path, gzip.compress(FLOW.encode())[:-12]))


@pytest.mark.parametrize(
    "content",
    [
        "3\n0 -1000000 500000\n2 3000000 0\n1 2000000 1500000\n1\n0 1\n2.5 3.5 41\n",
        "c\np aux sp co 3\nv 1 -1000000 500000\nv 3 3000000 0\nv 2 2000000 1500000\n",
        "id,lon,lat\n1,-1,0.5\n3,3,0\n2,2,1.5\n",
    ],
    ids=["tiger", "co", "csv"],
)
def test_coordinates_are_joined_by_id(tmp_path, content):
    graph = write(tmp_path, "p sp 3 2\na 1 2 7\na 2 3 8\n")
    data = read_graph(graph, nodes=write(tmp_path, content, "nodes"))
    assert data.pos.tolist() == [[-1, 0.5], [2, 1.5], [3, 0]]
