import zipfile

import openpyxl
import pytest

from tests.io.files import named_edges, write
from torch_gsbog.io import read_graph

pytestmark = pytest.mark.filterwarnings("error")

ROADS = [
    ["Roads"],
    [],
    [None, "From", "To", "km"],
    [None, "Köln", 7, 1.234],
    [],
    [None, 7, "NA", 2],
]
SHEET = "xl/worksheets/sheet1.xml"


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "book")
    return folder / "book"


def edited(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert old in parts[SHEET]
    parts[SHEET] = parts[SHEET].replace(old, new)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return path


def test_each_sheet_is_told_by_its_header(tmp_path):
    path = workbook(
        tmp_path,
        notes=[["Ask Operations before changing these"]],
        depots=[["Depot", "Supply"], ["Köln", 5]],
        roads=ROADS,
        customers=[["Customer", "Demand"], ["7", 2], ["NA", "3"]],
        places=[["Town", "Lon", "Lat"], [7, 3, 4], ["Köln", 1, 2], ["NA", 5, 6]],
    )
    data = read_graph(path, two_way=True)
    assert named_edges(data) == [("Köln", "7"), ("7", "NA"), ("7", "Köln"), ("NA", "7")]
    assert data.length.tolist() == [1.234, 2, 1.234, 2]
    assert data.supply.tolist() == [5, -2, -3]
    assert data.pos.tolist() == [[1, 2], [3, 4], [5, 6]]

    other = write(tmp_path, "node,supply\nKöln,1\nNA,-1", "supply")
    assert read_graph(path, supply=other).supply.tolist() == [1, 0, -1]
    roads = write(tmp_path, "from,to\nKöln,NA\nNA,7")
    assert read_graph(roads, supply=path).supply.tolist() == [5, -3, -2]


def test_a_number_shown_with_leading_zeros_keeps_them(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["from", "to"])
    book.active.append([7, 7])
    book.active["A2"].number_format = "000"
    book.save(tmp_path / "book")
    assert read_graph(tmp_path / "book").node_id == ["007", "7"]


def test_two_sheets_of_edges_need_a_choice(tmp_path):
    path = workbook(tmp_path, summer=ROADS, winter=ROADS[:4])
    with pytest.raises(ValueError, match=r"\['summer', 'winter'\]. Choose one with sheet="):
        read_graph(path)
    assert read_graph(path, sheet="Winter").num_edges == 1


def test_a_formula_gives_its_stored_value_and_is_never_taken_for_a_blank(tmp_path):
    path = workbook(tmp_path, depots=[["node", "supply"], ["Köln", "=2+3"], [7, -5]], roads=ROADS)
    with pytest.raises(ValueError, match=r"sheet 'depots', row 2: 'supply' is '=2\+3'"):
        read_graph(path)
    assert read_graph(edited(path, b"</f>", b"</f><v>5</v>")).supply.tolist() == [5, -5, 0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"<sheetData>", b"<sheetData>" + b" " * 2**25, "over 200 times its size, the limit"),
        (b"<worksheet", b'<!DOCTYPE w [<!ENTITY a "a">]><worksheet', "declares an entity"),
        (b'<row r="6"', b'<row r="1000000000000"', "the limit of 1,048,576 rows"),
        (b"</sheetData>", b"", "not a whole .xlsx workbook"),
    ],
    ids=["zip bomb", "entity", "far row", "cut XML"],
)
def test_bombs_and_damage_are_refused(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        read_graph(edited(workbook(tmp_path, roads=ROADS), old, new))


def test_the_old_binary_format_gets_a_remedy(tmp_path):
    with pytest.raises(ValueError, match=r"Save it as \.xlsx"):
        read_graph(write(tmp_path, b"\xd0\xcf\x11\xe0" + bytes(500)))
