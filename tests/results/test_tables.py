import csv
import json

import numpy as np
import pytest
import torch
from openpyxl import load_workbook

from tests.results.conftest import NAMES
from torch_gsbog.io import write_table
from torch_gsbog.io.write_csv import write_coupling, write_flows, write_paths, write_routing
from torch_gsbog.io.write_geojson import write_geojson

IN_CSV = ["007", "NA", "Köln", "'=1+1", 'a, "b"\nc', "-5", "'@home", "$1 or $2^"]


def rows_of(path, **options):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file, **options))


def test_paths_are_the_sampled_ones_by_name(bridge, tmp_path):
    write_paths(bridge, tmp_path / "new" / "paths.csv", particles=50, seed=4)
    rows = rows_of(tmp_path / "new" / "paths.csv")
    written = [[IN_CSV.index(row[f"step_{k}"]) for k in range(11)] for row in rows]
    assert written == bridge.sample(50, seed=4).tolist()


def test_flows_follow_the_graphs_edges_in_the_users_unit(solved, tmp_path):
    bridge, solution = solved
    write_flows(bridge, tmp_path / "flows.tsv")
    rows = rows_of(tmp_path / "flows.tsv", delimiter="\t")
    ends = [[IN_CSV.index(row[end]) for row in rows] for end in ("from", "to")]
    assert ends == bridge.problem.data.edge_index.tolist()
    column = {key: [float(row[key]) for row in rows] for key in ("flow", "peak_flow", "load")}
    peak = 200 * solution.edge_flow.max(0)
    assert column["flow"] == pytest.approx(200 * solution.edge_flow.sum(0), abs=1e-6)
    assert column["peak_flow"] == pytest.approx(peak, abs=1e-6)
    assert column["load"] == pytest.approx([0, *peak[1:] / 10], abs=1e-6)


def test_following_the_routing_table_delivers_the_target(bridge, tmp_path):
    write_routing(bridge, tmp_path / "routing.csv", min_share=0)
    mass = np.zeros((11, 8))
    mass[0] = bridge.problem.source
    for row in rows_of(tmp_path / "routing.csv"):
        step, tail, head = int(row["step"]), IN_CSV.index(row["from"]), IN_CSV.index(row["to"])
        mass[step + 1, head] += mass[step, tail] * float(row["probability"])
        ends = bridge.problem.data.edge_index[:, int(row["edge"])] if row["edge"] else [head] * 2
        assert list(ends) == [tail, head]
    assert mass[-1] == pytest.approx(bridge.problem.target.numpy(), abs=1e-7)


def test_coupling_says_who_goes_where(solved, tmp_path):
    bridge, solution = solved
    write_coupling(bridge, tmp_path / "coupling.csv")
    plan = np.zeros((8, 8))
    for row in rows_of(tmp_path / "coupling.csv"):
        plan[IN_CSV.index(row["from"]), IN_CSV.index(row["to"])] = float(row["flow"])
    assert plan == pytest.approx(200 * solution.coupling, abs=1e-3)


def test_csv_is_marked_as_utf8_and_quotes_names(bridge, tmp_path):
    write_flows(bridge, tmp_path / "flows.csv")
    content = (tmp_path / "flows.csv").read_bytes()
    assert content.startswith(b"\xef\xbb\xbfedge,from,to,flow")
    assert b',"007",' in content


def test_a_workbook_holds_every_name_as_typed_and_as_text(bridge, tmp_path):
    write_flows(bridge, tmp_path / "flows.xlsx")
    _, *rows = load_workbook(tmp_path / "flows.xlsx").active.iter_rows()
    assert [row[1].value for row in rows] == [NAMES[n] for n in bridge.problem.data.edge_index[0]]
    assert {(row[1].data_type, row[3].data_type) for row in rows} == {("s", "n")}


def test_too_many_rows_for_a_worksheet_are_refused(bridge, tmp_path, monkeypatch):
    monkeypatch.setattr(write_table, "_SHEET_ROWS", 5)
    with pytest.raises(ValueError, match=r"limit.*\.csv"):
        write_flows(bridge, tmp_path / "flows.xlsx")
    assert not list(tmp_path.iterdir())


def test_geojson_is_strict_json_with_lines_and_terminals(bridge, tmp_path):
    data = bridge.problem.data
    data.pos[5] = torch.nan
    write_geojson(bridge, tmp_path / "map.geojson", min_share=0)
    text = (tmp_path / "map.geojson").read_text(encoding="utf-8")
    features = json.loads(text, parse_constant=pytest.fail)["features"]
    lines = [feature for feature in features if "edge" in feature["properties"]]
    assert len(lines) == int((bridge.edge_flow() > 0).sum())
    for line in lines:
        ends = data.edge_index[:, line["properties"]["edge"]]
        drawn = {"type": "LineString", "coordinates": data.pos[ends].tolist()}
        assert line["geometry"] == (None if 5 in ends else drawn)
        assert line["properties"]["from"] == NAMES[ends[0]]
    for key in ("supply", "arrived"):
        assert sum(f["properties"].get(key, 0) for f in features) == pytest.approx(200)


def test_geojson_wants_degrees(bridge, tmp_path):
    bridge.problem.data.pos *= 1000
    with pytest.warns(UserWarning, match="not in degrees"):
        write_geojson(bridge, tmp_path / "map.geojson")
    del bridge.problem.data.pos
    with pytest.raises(ValueError, match=r"data\.pos"):
        write_geojson(bridge, tmp_path / "map.geojson")
