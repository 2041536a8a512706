"""Tables of trips, and the folders that hold them beside a network."""

import pytest
from torch_geometric.data import Batch

from tests.io.files import named_edges, write
from tests.io.test_read_workbook import workbook
from torch_gsbog.io import describe, read_graph

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*two marginals")

ROADS = "from,to,minutes\na,b,5\nb,c,5\n"
TRIPS = "origin,destination,trips\na,c,10\nb,c,2.5\nc,a,0\n"
EXPECTED = [("a", "c", 10), ("b", "c", 2.5)]
GMNS = {
    "link.csv": "link_id,from_node_id,to_node_id,directed,length,free_speed,capacity,lanes,toll\n"
    "1,10,20,true,2,60,900,2,\n2,20,30,false,1.5,30,800,,3\n",
    "node.csv": "node_id,x_coord,y_coord,node_type,zone_id\n"
    "10,0,1,centroid,1\n20,2,3,,2\n30,4,5,centroid,2\n",
    "demand.csv": "o_zone_id,d_zone_id,volume\n1,2,40\n",
    "config.csv": "dataset_name,short_length,long_length,speed\ntown,meter,kilometer,kph\n",
    "movement.csv": "from,to\nnot,read\n",
}


def trips_of(data):
    names, pairs = data.node_id, data.trip_index.T.tolist()
    return [(names[a], names[b], n) for (a, b), n in zip(pairs, data.trips.tolist(), strict=True)]


def gmns(folder, old="", new=""):
    for name, content in GMNS.items():
        write(folder, content.replace(old, new), name)
    return folder


@pytest.mark.parametrize(
    "content",
    [
        TRIPS,
        "Order ID;From;To;Quantity (t)\n1;a;c;10\n2;b;c;2,5\n3;far;away;\n",
        "origin,destination,supply,demand\na,c,10,10\nb,c,2.5,2.5\n",
        ",a,b,c\na,0,0,10\nb,,0,2.5\nc,0,0,0\n",
        "O/D,a,b,c,Total\na,0,0,10,10\nb,0,0,2.5,2.5\nTotal,0,0,12.5,12.5\n",
    ],
    ids=lambda _: "",
)
def test_every_spelling_of_trips_keeps_the_pairs(tmp_path, content):
    with pytest.warns(UserWarning, match="two marginals"):
        data = read_graph(write(tmp_path, ROADS), supply=write(tmp_path, content, "trips"))
    assert trips_of(data) == EXPECTED
    assert (data.source.tolist(), data.target.tolist()) == ([10, 2.5, 0], [0, 0, 12.5])


def test_trips_have_columns_of_their_own(tmp_path):
    roads, trips = write(tmp_path, ROADS), write(tmp_path, "Von,Nach,am,pm\na,c,1,2", "od")
    ends = {"origin": "Von", "destination": "Nach"}
    with pytest.warns(UserWarning, match=r"'am' is taken as the trips.*'trips': 'pm'"):
        assert trips_of(read_graph(roads, supply=trips, columns=ends)) == [("a", "c", 1)]
    assert read_graph(roads, supply=trips, columns=ends | {"trips": "pm"}).trips.item() == 2
    with pytest.warns(UserWarning, match="each row is one trip"):
        assert read_graph(roads, supply=write(tmp_path, "from,to\na,c", "od")).trips.item() == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("b,c", "b,d", "line 3: 'destination' is 'd'"), ("2.5", "-2", "line 3: 'trips' is '-2'")],
)
def test_a_broken_trip_gets_its_line(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        read_graph(write(tmp_path, ROADS), supply=write(tmp_path, TRIPS.replace(old, new), "od"))


def test_a_folder_or_a_workbook_holds_a_network_and_its_trips(tmp_path):
    tables = {"one": ROADS, "two": TRIPS}
    for name, content in {**tables, "readme": "Ask before changing these"}.items():
        write(tmp_path, content, f"{name}.csv")
    sheets = {name: [line.split(",") for line in text.split()] for name, text in tables.items()}
    data = read_graph(tmp_path)
    assert trips_of(data) == trips_of(read_graph(workbook(tmp_path, **sheets))) == EXPECTED
    assert "Ignored readme.csv" in describe(data)
    assert Batch.from_data_list([data, data]).trip_index.tolist() == [[0, 1, 3, 4], [2, 2, 5, 5]]

    write(tmp_path, ROADS + "c,d,1", "winter.csv")
    with pytest.raises(ValueError, match=r"files with edges are \['one', 'winter'\]"):
        read_graph(tmp_path)
    assert read_graph(tmp_path, sheet="winter.csv").num_edges == 3


def test_other_supplies_replace_the_trips(tmp_path):
    data = read_graph(write(tmp_path, ROADS), supply=write(tmp_path, TRIPS, "od"))
    again = read_graph(data, supply=write(tmp_path, "node,supply\na,1\nb,-1", "supply"))
    assert "trips" not in again and "trips" in data


def test_a_gmns_folder_is_read_by_its_standard(tmp_path):
    data = read_graph(gmns(tmp_path))
    assert named_edges(data) == [("10", "20"), ("20", "30"), ("30", "20")]
    assert (data.capacity.tolist(), data.toll.tolist()) == ([1800, 800, 800], [0, 3, 3])
    assert data.time.tolist() == data.cost.tolist() == [2, 3, 3]
    assert trips_of(data) == [("10", "30", 40)]
    assert (data.through.tolist(), data.pos[2].tolist()) == ([False, True, False], [4, 5])
    with pytest.warns(UserWarning, match="Pass its folder"):
        assert read_graph(tmp_path / "link.csv").capacity.tolist() == [900, 800, 800]


def test_gmns_lengths_too_long_for_their_unit_get_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="read in its short_length, meter"):
        assert read_graph(gmns(tmp_path, "true,2,", "true,2000,")).time[0] == 2


def test_lima(data_folder):
    with pytest.warns(UserWarning, match="short_length, foot"):
        data = read_graph(data_folder / "gmns")
    assert (data.num_nodes, data.num_edges, data.trips.sum()) == (2232, 6095, 32041)
    assert data.time[0] == pytest.approx(277 / 5280 / 25 * 60)
