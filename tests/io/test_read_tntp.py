import gzip
import math
import zipfile

import pytest

from tests.io.files import named_edges, write
from torch_gsbog.io import read_graph

pytestmark = pytest.mark.filterwarnings("ignore:.*two marginals")

NET = """<NUMBER OF ZONES> 2
<NUMBER OF NODES> 4
<FIRST THRU NODE> 3\t\t
<NUMBER OF LINKS> 3
<END OF METADATA>

~\tinit_node\tterm_node\tcapacity\tlength\tfree_flow_time\tb\ttype\t;
\t3\t2\t10\t5\t0\t0.15\troad\t;
\t1\t3\t20\t6\tinf\t0.15\troad\t;
\t2\t1\t30\t7\t1.5\t0.15\t1;
"""
TRIPS = """<NUMBER OF ZONES> 2
<TOTAL OD FLOW> 7.5
<END OF METADATA>
Origin 2

Origin \t1
  1 : 0.5;  2:7 ;
"""


def test_a_network_is_read_with_the_files_beside_it(tmp_path):
    write(tmp_path, gzip.compress(TRIPS.encode()), "Town_trips.tntp.gz")
    write(tmp_path, "Node X Y ;\n2 3 4;\n1 1 2;\n3 5 6;\n4 7 8;", "town_node.tntp")
    write(tmp_path, "not this one", "Old_Town_trips.tntp")
    with pytest.warns(UserWarning, match="reduced to their two marginals"):
        data = read_graph(write(tmp_path, NET, "Town_net.tntp"))
    assert named_edges(data) == [(3, 2), (1, 3), (2, 1)]
    assert (data.capacity.tolist(), data.length.tolist()) == ([10, 20, 30], [5, 6, 7])
    assert data.time.tolist() == data.cost.tolist() == [0, math.inf, 1.5]
    assert data.through.tolist() == [False, False, True, True]
    assert (data.source.tolist(), data.target.tolist()) == ([7.5, 0, 0, 0], [0.5, 7, 0, 0])
    assert data.pos.tolist() == [[1, 2], [3, 4], [5, 6], [7, 8]]
    assert (data.trip_index.tolist(), data.trips.tolist()) == ([[0, 0], [0, 1]], [0.5, 7])


def test_files_are_found_under_longer_names_and_in_zip_archives(tmp_path):
    write(tmp_path, NET, "Coast_Network_2016_01.tntp")
    write(tmp_path, "NodeID\tXcoord\tYcoord\n1 1 2\n2 3 4\n3 5 6", "Coast_Nodes_2016_01.tntp")
    trips = tmp_path / "Coast_Trips_2016_01.tntp.zip"
    with zipfile.ZipFile(trips, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("trips.tntp", TRIPS)
        archive.writestr("__MACOSX/._trips.tntp", "")
    data = read_graph(tmp_path)
    assert (data.trips.tolist(), data.pos[1].tolist()) == ([0.5, 7], [3, 4])
    with zipfile.ZipFile(trips, "a") as archive:
        archive.writestr("other.tntp", TRIPS)
    with pytest.raises(ValueError, match="an archive of 2 files"):
        read_graph(tmp_path)


def test_the_curves_tolls_and_factors_of_links_are_kept(tmp_path):
    text = (
        "<TOLL FACTOR> 2e-001\n<DISTANCE FACTOR> 0.5\n<END OF METADATA>\n1 2 9 4 3 0.15 4 60 10 1 ;"
    )
    data = read_graph(write(tmp_path, text))
    assert [data[key].item() for key in ("bpr_b", "bpr_power", "toll", "cost")] == [0.15, 4, 10, 7]


def test_an_empty_time_closes_its_link_aloud(tmp_path):
    with pytest.warns(UserWarning, match="line 8: an empty 'time' is read as a closed link"):
        data = read_graph(write(tmp_path, NET.replace("\t5\t0\t", "\t5\t\t")))
    assert (data.time.tolist(), data.bpr_b.tolist()) == ([math.inf, math.inf, 1.5], [0.15] * 3)


@pytest.mark.parametrize("header", ["", "Node \tX \tY \t;\n"])
@pytest.mark.parametrize("line", ["{0} {0} 9\n", "{0}  \t{0} \t \t9 \t \t; \n"])
def test_a_node_file_needs_no_header_and_any_spaces_will_do(tmp_path, header, line):
    write(tmp_path, header + "".join(map(line.format, range(1, 5))), "Town_node.tntp")
    write(tmp_path, NET, "Town_net.tntp")
    assert read_graph(tmp_path).pos.tolist() == [[at, 9] for at in range(1, 5)]


def test_a_broken_node_file_does_not_block_the_network_beside_it(tmp_path):
    write(tmp_path, "to be surveyed", "Town_node.tntp")
    with pytest.warns(UserWarning, match=r"Town_node.tntp, line 1: .* without coordinates"):
        assert read_graph(write(tmp_path, NET, "Town_net.tntp")).num_edges == 3


def test_huge_sparse_ids_take_no_room_and_are_not_rounded(tmp_path):
    huge = 2**62 + 1
    network = write(tmp_path, NET.replace("\t3\t", f"\t{huge}\t"))
    data = read_graph(network, supply=write(tmp_path, TRIPS, "od"))
    assert data.node_id.tolist() == [1, 2, huge]
    assert named_edges(data)[0] == (huge, 2)
    assert data.target.tolist() == [0.5, 7, 0]


def test_the_heading_may_put_the_columns_in_another_order(tmp_path):
    data = read_graph(write(tmp_path, NET.replace("capacity\tlength", "Length (ft)\tCapacity")))
    assert data.capacity.tolist() == [5, 6, 7]


def test_trips_that_miss_their_total_get_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="line 2: the header's total is 9"):
        read_graph(write(tmp_path, NET), supply=write(tmp_path, TRIPS.replace("7.5", "9"), "od"))


@pytest.mark.parametrize(
    ("network", "trips", "message"),
    [
        (NET.replace("\t20\t6", "\t20"), TRIPS, "line 9: .* cannot be read"),
        (NET.replace("\t30", "\t-30"), TRIPS, "line 10: 'capacity' is -30"),
        (NET.replace("LINKS> 3", "LINKS> 4"), TRIPS, "line 4: the header promises 4 links"),
        (NET.replace("NODES> 4", "NODES> 1000000000000"), TRIPS, "line 2: .* the limit"),
        (NET.replace("NODE> 3", "NODE> three"), TRIPS, "line 3: <FIRST THRU NODE> is 'three'"),
        (NET, TRIPS.replace("2:7", "9:7"), "line 7: zone 9 has trips"),
        (NET, TRIPS.replace("2:7", "2:-7"), "line 7: .* cannot be read"),
        (NET, TRIPS.replace("2:7", "2 7"), "line 7: .* cannot be read"),
        (TRIPS, TRIPS, "this is a trips file"),
    ],
    ids=lambda _: "",
)
def test_a_broken_file_gets_its_line_and_the_cause(tmp_path, network, trips, message):
    with pytest.raises(ValueError, match=message):
        read_graph(write(tmp_path, network), supply=write(tmp_path, trips, "od"))
