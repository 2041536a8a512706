"""Tables as planners have them: which column is what, and which way each row runs."""

import math
from contextlib import nullcontext

import networkx
import pytest
from torch_geometric.data import Batch

from tests.io.files import named_edges, write
from torch_gsbog import Problem, load, solve
from torch_gsbog.io import describe, read_graph
from torch_gsbog.problem.description import label_of, unit_of

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def read(tmp_path):
    """Read a table whose rows are parted by slashes with spaces around."""

    def from_text(text, **options):
        return read_graph(write(tmp_path, text.replace(" / ", "\n"), "lanes.csv"), **options)

    return from_text


def arcs(data, value="cost"):
    edges = ["".join(ends) for ends in named_edges(data)]
    return list(zip(edges, data[value].tolist(), strict=True)) if value in data else edges


@pytest.mark.parametrize(
    ("header", "cells", "role", "expected"),
    [
        ("Rate (EUR/pallet)", "3", "cost", 3),
        ("Rate", "$3", "cost", 3),
        ("rate per tonne", "3", "cost", 3),
        ("km,Freight Rate", "50,3", "cost", 3),
        ("km,transportCost", "50,3", "cost", 3),
        ("km,Price", "50,3", "cost", 3),
        ("km,EUR/t", "50,3", "cost", 3),
        ("km,Cost centre", "50,3", "cost", 50),
        ("km,Cost", "50,", "cost", 50),
        ("Rate (1/s)", "3", "rate", 3),
        ("km,Cost per km", "50,3", "cost", 150),
        ("length_m,Cost (€/100 km)", "5000,40", "cost", 2),
        ("Distance (km),Rate per mile", "16.09344,2", "cost", 20),
        ("miles,USD/ton-mile", "7,2", "cost", 14),
        ("km,min/km", "7,2", "length", 7),
        ("Lanes,Capacity (veh/h/lane)", "2,900", "capacity", 1800),
        ("num_lanes,cap_per_lane", "2,900", "capacity", 1800),
        ("Max load (t)", "24", "capacity", 24),
        ("Transit time (days),km", "2,900", "cost", 2),
        ("km,Departure time", "9,8:30", "cost", 9),
        ("hours,minutes", "1,15", "time", 75),
        ("Time (h),Time (min),Time (s)", "1,1,1", "time", 3661),
        ("hours,minutes", "1.25,75", "time", 75),
        ("duration", "1:15", "time", 75),
        ("duration", '"1 day, 0:00:30"', "time", 1440.5),
        ("Time (h)", "1:15", "time", 1.25),
        ("Time (mm:ss)", "1:15", "time", 1.25),
        ("time", "1h 15m", "time", 75),
        ("distance", "300 m", "length", 0.3),
        ("length,capacity", '"[1.5, 2]","[9, 4]"', "length", 3.5),
        ("length,capacity", '"[1.5, 2]","[9, 4]"', "capacity", 4),
        ("time,alpha,beta", "1,0.5,3", "bpr_power", 3),
    ],
)
def test_a_value_is_found_by_what_its_header_and_cells_mean(read, header, cells, role, expected):
    data = read(f"from,to,{header} / a,b,{cells}")
    assert data[role].item() == pytest.approx(expected)
    assert role == "rate" or "rate" not in data


@pytest.mark.parametrize(
    ("table", "warning", "role", "expected", "settled"),
    [
        ("km,cost / 4,0", "'cost' is 0 throughout", "cost", 4, {"cost": "cost"}),
        ("km,Fuel cost / 4,2", "'Fuel cost' is taken as the cost", "cost", 2, {"cost": None}),
        ("cost,unit cost / 4,0", "For 'unit cost'", "cost", 4, {"cost": "unit cost"}),
        ("km,rate / 4,2", "'rate' .* If it is a price", "rate", 2, {"cost": "rate"}),
        ("Cost/km / 2", "'Cost/km' is not for the whole edge", "cost", 2, {"cost": "Cost/km"}),
        ("length,Cost/km / 4,2", "'length', which states no unit", "cost", 8, {"cost": "Cost/km"}),
        ("minutes,Cost/h / 30,8", "'Cost/h' is multiplied", "cost", 4, {"cost": "Cost/h"}),
        ("cost,Min flow / 1,2", "'Min flow' is a lower bound", "min_flow", 2, {"min_flow": None}),
        ("cost,Fixed cost / 1,90", "'Fixed cost' plays no part", "cost", 1, None),
        ("cost,closed / 1,yes", "'closed' plays no part", "cost", 1, None),
    ],
)
def test_a_guess_gets_a_warning_that_an_option_settles(
    read, table, warning, role, expected, settled
):
    text = "from,to," + table.replace(" / ", " / a,b,")
    with pytest.warns(UserWarning, match=warning):
        assert read(text)[role].item() == expected
    if settled:
        read(text, columns=settled)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("source,target,cost / a,b,1 / b,c,-1", "line 3: a negative 'cost' .* pgRouting"),
        ("from,to,cost / a,b,$1 / b,c,€2", r"'cost' has both \$ and €"),
        ("from,to,length,unit / a,b,1,km / b,c,2,mi", "'unit' has 2 values"),
        ("a,b,1 / b,c,2", "it has no header"),
    ],
)
def test_rows_that_may_not_mean_what_they_seem_get_a_warning(read, text, warning):
    with pytest.warns(UserWarning, match=warning):
        assert read(text).num_edges == 2


def test_a_column_that_gains_a_role_keeps_its_own_name_too(read):
    data = read("from,to,Shipping Cost / a,b,3")
    assert data.shipping_cost.item() == data.cost.item() == 3


def test_a_bare_number_among_clock_times_is_not_guessed(read):
    with pytest.raises(ValueError, match=r"line 3: 'duration' is '2'.* Give it one too"):
        read("from,to,duration / a,b,0:45 / b,c,2")


def test_attributes_mean_what_headers_do(tmp_path):
    graph = networkx.DiGraph([("a", "b", {"length_km": 20, "cost_per_km": 3, "Maut": 1})])
    networkx.write_graphml(graph, tmp_path / "roads")
    assert read_graph(graph).cost.item() == read_graph(tmp_path / "roads").cost.item() == 60
    assert read_graph(tmp_path / "roads", columns={"cost": "Maut"}).cost.item() == 1


@pytest.mark.parametrize(
    "header",
    [
        "source,origin,destination",
        "note,Ship from,Ship to",
        "id,o_zone_id,d_zone_id",
        "cost,Plant,Store",
    ],
)
def test_the_ends_are_a_pair(read, header):
    assert named_edges(read(f"{header} / 5,a,b")) == [("a", "b")]


@pytest.mark.parametrize(
    ("table", "two_way", "expected"),
    [
        ("from,to,directed / a,b, / b,c,", None, ["ab", "bc"]),
        ("from,to,oneway / a,b,no / b,c,", False, ["ab", "bc", "ba"]),
        ("from,to,two_way / a,b,no / b,c,", True, ["ab", "bc", "cb"]),
        ("from,to,oneway / a,b,yes / b,c,-1", None, ["ab", "cb"]),
        ("from,to,oneway / a,b,F / b,c,T / c,d,B", None, ["ab", "cb", "cd", "dc"]),
        ("Source,Target,Type / a,b,Undirected / b,c,Directed", None, ["ab", "bc", "ba"]),
        ("from,to,type / a,b,rail / b,c,both", None, ["ab", "bc"]),
        ("a_node,b_node,direction / a,b,0 / b,c,1 / c,d,-1", None, ["ab", "bc", "dc", "ba"]),
        ("% sym unweighted / % 2 3 3 / 1 2 / 2 3", None, ["12", "23", "21", "32"]),
        ("% sym unweighted / 1 2", False, ["12"]),
        ("# Undirected graph / # FromNodeId\tToNodeId / 1\t2", None, ["12", "21"]),
        ("from,to,oneway,time / a,b,no,3 / b,a,yes,40", None, [("ab", 3), ("ba", 40), ("ba", 3)]),
        (
            "from,to,km / a,b,3 / a,b,40 / b,a,40",
            True,
            [("ab", 3), ("ab", 40), ("ba", 40), ("ba", 3)],
        ),
        ("u,v,oneway,length,time / a,b,False,9,1 / b,a,False,9,2", None, [("ab", 1), ("ba", 2)]),
        (
            "source,target,cost,reverse_cost / a,b,1,2 / b,c,-1,3 / c,d,4,-1 / d,e,-1,-1",
            None,
            [("ab", 1), ("cb", 3), ("cd", 4), ("ba", 2)],
        ),
        (
            "a_node,b_node,direction,time_ab,time_ba / a,b,0,1,2 / b,c,-1,,3 / c,d,1,4,4",
            None,
            [("ab", 1), ("cb", 3), ("cd", 4), ("ba", 2)],
        ),
        ("from,to,Time,Return time / a,b,1,2 / b,c,3,", None, [("ab", 1), ("bc", 3), ("ba", 2)]),
    ],
    ids=lambda _: "",
)
def test_each_row_runs_the_way_that_the_file_says(read, table, two_way, expected):
    assert arcs(read(table, two_way=two_way)) == expected


@pytest.mark.parametrize(
    ("table", "two_way", "warning", "expected"),
    [
        ("from,to,oneway / a,b,x / b,c,", None, "line 3: .* two_way=False", ["ab", "bc", "cb"]),
        ("from,to,directed / a,b,true / b,c,", None, "line 3: .* two_way=True", ["ab", "bc"]),
        ("from,to,direction / a,b,0 / b,c,1", None, "0 is read as both ways", ["ab", "bc", "ba"]),
        ("from,to,km / a,b,3 / b,a,4", True, "two ways of one road", [("ab", 3), ("ba", 4)]),
        (
            "from,to,km,two_way / a,b,3,yes / b,a,4,yes",
            None,
            "read as two roads",
            [("ab", 3), ("ba", 4), ("ba", 3), ("ab", 4)],
        ),
    ],
    ids=lambda _: "",
)
def test_a_guessed_direction_gets_a_warning(read, table, two_way, warning, expected):
    with pytest.warns(UserWarning, match=warning):
        assert arcs(read(table, two_way=two_way)) == expected


def test_each_edge_knows_its_row_and_its_own_direction_s_values(read):
    data = read("from,to,cost,reverse_cost,cap,cap_ba / a,b,-1,-1,1,1 / b,c,1,2,5,inf / c,d,3,,6,")
    assert data.edge_row.tolist() == [1, 2, 1]
    assert data.capacity.tolist() == [5, 6, math.inf]


@pytest.mark.parametrize(
    "text", ["% asym / 1 2 7 / 2 3 4.5", "1,2,7,1999 / 2,3,4.5,2001", "1;2;7 / 2;3;4,5"]
)
def test_a_third_column_without_a_header_is_a_weight(read, text):
    assert (
        read(text).weight.tolist()
        == read(text, columns={"cost": "weight"}).cost.tolist()
        == [7, 4.5]
    )
    assert "columns={'cost': 'weight'}" in describe(read(text))


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("7", "7.0"),
        ("Gießen Süd", "Gießen Su\u0308d"),
        ("Köln", "KÃ¶ln"),
        ("St Ives", "St\xa0 Ives"),
    ],
)
def test_what_programs_do_to_a_name_does_not_make_two_nodes(read, tmp_path, one, other):
    with pytest.warns(UserWarning, match="line 3: .* are read as one node"):
        assert read(f"from,to / a,{other} / {one},b").node_id == ["a", one, "b"]
    supply = write(tmp_path, f"node,supply\na,1\n{other},-1", "supply")
    assert read(f"from,to / a,{one}", supply=supply).supply.tolist() == [1, -1]


@pytest.mark.parametrize(("name", "warning"), [("Koln", "in accents"), ("1.23E+11", "has rounded")])
def test_a_name_that_may_be_damaged_gets_a_warning(read, name, warning):
    with pytest.warns(UserWarning, match=warning):
        assert read(f"from,to / Köln,{name}").num_nodes == 2


@pytest.mark.parametrize(
    ("table", "warning"),
    [
        ("zone,node,supply\n2,1,6\n1,3,-6\n3,8,", None),
        ("Site,Weekly supply,Weekly demand\n1,6,\n3,,6", None),
        ("1 6\n3 -6", None),
        ("node,start,end,supply\n1,8:00,9:00,6\n3,8:00,9:00,-6", None),
        ("Site,Stock,Demand\n1,6,\n3,,6", "'Stock' is taken as the supply"),
        ("node,product,supply\n1,tea,2\n1,rice,4\n3,tea,-6", "'product' has 2 values"),
        ("node,Supply (kg)\n1,6\n3,-6", r"'Cap \(t\)' and 'Supply \(kg\)' state different"),
    ],
    ids=lambda _: "",
)
def test_supplies_go_to_the_right_nodes(read, tmp_path, table, warning):
    with pytest.warns(UserWarning, match=warning) if warning else nullcontext():
        data = read("from,to,Cap (t) / 1,2,9 / 2,3,9", supply=write(tmp_path, table, "supply"))
    assert data.supply.tolist() == [6, 0, -6]


def test_the_description_outlives_batching_and_saving(read, tmp_path):
    data = read("Origin,Destination,Carrier,Rate (USD/t) / a,b,x,1 / b,c,y,9", two_way=True)
    assert describe(data).splitlines() == [
        "Read lanes.csv: 3 nodes and 4 edges, from 2 rows: 2 two-way.",
        "  Columns: from = 'Origin', to = 'Destination', cost = 'Rate (USD/t)'.",
        "  Ignored: 'Carrier'.",
    ]
    assert describe(Batch.from_data_list([data, data])) == "\n".join([describe(data)] * 2)
    solve(Problem(data, {"a": 1}, {"c": 1}, steps=3)).save(tmp_path / "bridge.pt")
    kept = load(tmp_path / "bridge.pt").problem.data
    assert (describe(kept), kept.edge_row.tolist()) == (describe(data), [0, 1, 0, 1])
    assert (label_of(kept, "cost"), unit_of(kept, "cost")) == ("Rate (USD/t)", "USD/t")


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("from,to,status / A,B,open / A,C,Closed", "line 3: 'status' is 'Closed'"),
        ("from,to,allowed / A,B,no / A,C,yes", "line 2: 'allowed' is 'no'"),
        ("from,to,min,max / A,B,2,9", "'min' is not enforced"),
        ("from,to,cost per truck / A,B,200", "State the supplies in trucks"),
    ],
)
def test_what_would_change_the_plan_is_not_passed_by_in_silence(read, text, warning):
    with pytest.warns(UserWarning, match=warning):
        read(text)


@pytest.mark.parametrize(
    ("header", "note"),
    [
        ("km,speed_kmh", "'speed_kmh' gives no times"),
        ("km,impedance", "columns={'cost': 'impedance'}"),
        ("cost,toll", "'toll' is not part of the cost"),
        ("km,profit", "add its negative"),
    ],
)
def test_another_fair_cost_is_named(read, header, note):
    assert note in describe(read(f"from,to,{header},state / A,B,5,9,Ohio"))


def test_names_that_differ_in_leading_zeros_are_pointed_out(read):
    assert "'02' and '2' are two nodes" in describe(read("from,to / 1,02 / 2,3"))


def test_a_total_cost_comes_before_its_parts(read):
    with pytest.warns(UserWarning, match="'total cost' is taken"):
        assert arcs(read("from,to,fuel cost,total cost / A,B,1,3 / A,C,2,2")) == [
            ("AB", 3),
            ("AC", 2),
        ]


def test_times_in_iso_8601_and_clocks_of_two_kinds(read):
    assert arcs(read("from,to,time / A,B,PT2H5M / A,C,P1DT30S")) == [("AB", 125), ("AC", 1440.5)]
    with pytest.raises(ValueError, match=r"line 3: 'time' is '45:00'.*h:mm:ss"):
        read("from,to,time / A,B,1:05:00 / A,C,45:00")


def test_coordinates_may_stand_beside_each_lane(read):
    header = "origin,destination,Origin Lat,Origin Lon,lat_dest,lon_dest"
    assert read(f"{header} / A,B,50,7,51,8 / C,B,52,9,,").pos.tolist() == [
        [7, 50],
        [8, 51],
        [9, 52],
    ]


@pytest.mark.parametrize(
    "text",
    [
        "node,type,quantity / 1,supply,10 / 2,, / 3,demand,10",
        "Site,Role,Amount (t) / 1,Plant,10 / 2,Hub,0 / 3,Customer,-10",
        "row,zone,code,supply / 1,8,1,10 / 2,2,3,-10",
    ],
)
def test_supplies_by_kind_of_node_or_by_code(read, tmp_path, text):
    supply = write(tmp_path, text.replace(" / ", "\n"))
    assert read("from,to / 1,2 / 2,3", supply=supply).supply.tolist() == [10, 0, -10]


def test_an_amount_that_is_not_used_is_said(read, tmp_path):
    supply = write(tmp_path, "node,type,qty\nA,plant,5\nB,hub,5\n")
    with pytest.raises(ValueError, match=r"line 3: 'type' is 'hub'. Write supply or demand"):
        read("from,to / A,B", supply=supply)
    write(tmp_path, "node,supply,demand_jan,demand_feb\nA,4,,\nB,,4,6\n")
    with pytest.warns(UserWarning, match=r"'demand_jan' alone.*'demand_feb'"):
        read("from,to / A,B", supply=supply)


@pytest.mark.parametrize("text", ["0,4,9 / 5,0,3 / 8,2,0", "0.0 4e0 9 / 5 0.0 3 / 8 2 0.0"])
def test_a_matrix_without_names_is_numbered(read, text):
    with pytest.warns(UserWarning, match="numbered from 1"):
        assert dict(arcs(read(text))) == {"12": 4, "13": 9, "21": 5, "23": 3, "31": 8, "32": 2}


def test_a_matrix_may_spell_a_place_otherwise_down_than_across(read):
    expected = [("ab", 1), ("ba", 2)]
    assert arcs(read(",a,b / A,0,1 / B,2,0")) == expected
    with pytest.warns(UserWarning, match="'Cx' has only a row, and 'C' only a column"):
        read(",A,B,C / A,0,1,1 / B,1,0,1 / Cx,1,1,0")
    with pytest.raises(ValueError, match="line 3: 'cost' is '#DIV/0!'"):
        read(",A,B / A,0,1 / B,#DIV/0!,0")


def test_a_last_row_of_totals_is_left_out_but_a_node_of_that_name_is_not(read, tmp_path):
    data = read("from,to,km / A,B,1.5 / B,Total,2 / Total,,3.5")
    assert arcs(data) == [("AB", 1.5), ("BTotal", 2)] and "holds totals" in describe(data)
    for last, supply in (("Total,9,9", [9, -9, 0]), ("Total,,4", [9, -9, -4])):
        depots = write(tmp_path, f"node,supply,demand\nA,9,\nB,,9\n{last}")
        assert read("from,to / A,B / B,Total", supply=depots).supply.tolist() == supply
