"""Distance matrices, transport tableaux and Matrix Market."""

import pytest
import scipy.io
import scipy.sparse

from tests.io.files import named_edges, write
from tests.io.test_read_workbook import workbook
from torch_gsbog.io import read_graph

pytestmark = pytest.mark.filterwarnings("error")

DISTANCES = ",u,v,007\nu,0,4.5,9\nv,5,0,-\n007,8,3,0\n"
TABLEAU = "From \\ To,North,South,Supply\nMill,4,0,30\nMine,M,3,20\nDemand,15,35,50\n"
MARKET = "%%MatrixMarket matrix coordinate real general\n% a remark\n4 4 2\n1 2 0.5\n3 1 7\n"


def valued(data, name="cost"):
    return dict(zip(named_edges(data), data[name].tolist(), strict=True))


@pytest.mark.parametrize(
    "content",
    [
        DISTANCES,
        "City" + DISTANCES.replace("0,4", ",4").replace("-", "inf"),
        "As of May\n\n" + DISTANCES + "\nSource: an atlas\n",
        DISTANCES.replace(",", ";").replace(".", ","),
        DISTANCES[1:].replace(",", " "),
        "".join(f",{line}\n" for line in DISTANCES.splitlines()),
        ",u,v,007\n007,8,3,0\nv,5,0\nu,1,4.5,9\n",
    ],
    ids=lambda _: "",
)
def test_every_spelling_of_a_distance_matrix_reads_the_same(tmp_path, content):
    expected = {("u", "v"): 4.5, ("u", "007"): 9, ("v", "u"): 5, ("007", "u"): 8, ("007", "v"): 3}
    assert valued(read_graph(write(tmp_path, content))) == expected


@pytest.mark.parametrize(("start", "role"), [("km", "length"), ("Travel times (h)\n", "time")])
def test_the_corner_or_a_title_says_what_the_entries_are(tmp_path, start, role):
    data = read_graph(write(tmp_path, start + DISTANCES))
    assert data[role].tolist() == data.cost.tolist() == [4.5, 9, 5, 8, 3]


def test_one_triangle_runs_both_ways_and_a_zero_is_no_edge(tmp_path):
    path = write(tmp_path, ",a,b,c,d\na,,,,\nb,2,,,\nc,0,3,,\nd,,,,\n")
    with pytest.warns(UserWarning, match="line 4: a 0"), pytest.warns(match="two_way=False"):
        data = read_graph(path)
    assert valued(data) == {("b", "a"): 2, ("c", "b"): 3, ("a", "b"): 2, ("b", "c"): 3}
    assert data.node_id == list("abcd")


def test_a_tableau_has_supplies_and_demands(tmp_path):
    rows = [
        [int(c) if c.isdigit() else c for c in line.split(",")] for line in TABLEAU.splitlines()
    ]
    for path in (write(tmp_path, TABLEAU), workbook(tmp_path, plan=rows)):
        data = read_graph(path)
        assert valued(data) == {("Mill", "North"): 4, ("Mill", "South"): 0, ("Mine", "South"): 3}
        assert data.supply.tolist() == [30, 20, -15, -35]


def test_a_tableau_may_number_both_its_sides_from_one(tmp_path):
    data = read_graph(write(tmp_path, ",1,2,Capacity\n1,4,6,30\n2,5,3,20\nRequired,25,25"))
    assert data.node_id == ["from 1", "from 2", "to 1", "to 2"]
    assert (data.cost.tolist(), data.supply.tolist()) == ([4, 6, 5, 3], [30, 20, -25, -25])


def test_a_workbook_may_keep_the_margins_on_sheets_of_their_own(tmp_path):
    path = workbook(
        tmp_path,
        costs=[[None, "p", "q"], ["a", 1, 2]],
        plants=[["Plant", "Capacity"], ["a", 9]],
        shops=[["Customer", "Demand"], ["p", 4], ["q", 5]],
    )
    with pytest.warns(UserWarning, match="'Capacity' is taken as the supply"):
        data = read_graph(path)
    assert (data.cost.tolist(), data.supply.tolist()) == ([1, 2], [9, -4, -5])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (DISTANCES.replace("4.5", "4x"), "line 2: .* '4x'"),
        (TABLEAU.replace("Mine", "Mill"), "line 3: .* has a row already"),
        (",Von,Nach\n0,1,2\n1,2,3", "is not the start of"),
        ("0 4 9 1 1\n4 0 3 1 1\n9 3 0 1 1", "is not the start of"),
        (MARKET.replace("4 4 2", "4 4 3"), "Matrix Market file is broken"),
        (MARKET.replace("3 1 7", "5 1 7"), "Matrix Market file is broken"),
        (MARKET.replace("4 4 2", "4 4 9000000000"), "more than the file can hold"),
        (MARKET.replace("4 4 2", "9000000000 9000000000 2"), "the limit"),
        (MARKET.replace("real", "complex"), "complex"),
    ],
    ids=lambda _: "",
)
def test_what_is_no_matrix_or_a_broken_one_is_refused(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read_graph(write(tmp_path, content))


def test_matrix_market_entries_are_weights_until_they_are_given_a_role(tmp_path):
    path = write(tmp_path, MARKET.replace("% a remark\n", "% a remark\n" * 300))
    data = read_graph(path)
    assert (data.num_nodes, valued(data, "weight")) == (4, {(1, 2): 0.5, (3, 1): 7})
    assert "cost" not in data and "rate" not in data
    assert read_graph(path, columns={"cost": "weight"}).cost.tolist() == [0.5, 7]


@pytest.mark.parametrize(
    ("matrix", "name", "expected"),
    [
        ([[5, 2], [2, 0]], "weight", {(1, 1): 5, (2, 1): 2, (1, 2): 2}),
        ([[-2, 2], [3, -3]], "rate", {(1, 2): 2, (2, 1): 3}),
        ([[0, 4]], "weight", {("row 1", "column 2"): 4}),
    ],
)
@pytest.mark.parametrize("dense", [False, True])
def test_what_scipy_writes_comes_back(tmp_path, matrix, name, expected, dense):
    sparse = scipy.sparse.coo_array(matrix)
    scipy.io.mmwrite(tmp_path / "matrix.mtx", sparse.toarray() if dense else sparse)
    assert valued(read_graph(tmp_path / "matrix.mtx"), name) == expected
