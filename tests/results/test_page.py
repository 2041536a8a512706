"""The HTML page, as a reader meets it in Chromium."""

import io
import math

import numpy as np
import pytest
import scipy.sparse
import torch
from PIL import Image
from torch_geometric.data import Data

from benchmarks.browser import CHROMIUM, chromium
from torch_gsbog.plot.page import Table, write_page

NAMES = ["<script>", "</script><img src=x onerror=alert(1)>", "Köln $title & <!--", "Bonn"]
RED, BLUE = (217, 56, 43), (90, 162, 214)
FLOW, CAPACITY = [40.0, 10.0, 2.5, 0.0], [40.0, 100.0, math.inf, 5.0]


def square(**attributes):
    """Its edges run along the north, east, south and west side."""
    edges = torch.tensor([[0, 1, 2, 3], [1, 2, 3, 0]])
    pos = torch.tensor([[0.0, 1.0], [1.0, 1.0], [1.0, 0.0], [0.0, 0.0]])
    return Data(edge_index=edges, node_id=NAMES, num_nodes=4, **{"pos": pos, **attributes})


@pytest.fixture(scope="module")
def tab():
    if CHROMIUM is None:
        pytest.skip("needs Chromium on the PATH")
    with chromium() as browser:
        yield browser.new_page(viewport={"width": 1000, "height": 600}, offline=True)


@pytest.fixture
def show(tab, tmp_path):
    """Opens a page, and fails if it errs, runs a name as code, or asks for any other file."""
    path, events = tmp_path / "plan.html", []
    listeners = {
        "pageerror": lambda error: events.append(str(error)),
        "console": lambda message: events.append(message.text),
        "dialog": lambda dialog: (events.append("dialog"), dialog.dismiss()),
        "request": lambda request: events.append(request.url),
    }
    for name, listener in listeners.items():
        tab.on(name, listener)

    def opened(*arguments, **options):
        write_page(path, *arguments, **options)
        tab.goto(path.as_uri())
        return tab

    yield opened
    for name, listener in listeners.items():
        tab.remove_listener(name, listener)
    assert set(events) == {path.as_uri()}


def spot(page, node, towards=None, along=0.3):
    """A node's place on the screen, or a point on its way to another."""
    script = "(node) => map.latLngToContainerPoint(at(node))"
    ends = [page.evaluate(script, one) for one in (node, node if towards is None else towards)]
    corner = page.locator("#map").bounding_box()
    return [corner[axis] + (1 - along) * ends[0][axis] + along * ends[1][axis] for axis in "xy"]


def hover(page, *where):
    page.mouse.move(*spot(page, *where))
    return page.locator(".leaflet-tooltip").last.inner_text().split("\n")


def pixels(page, colour, *where):
    """How many pixels have this colour in a square of 20 around a spot."""
    x, y = spot(page, *where)
    shot = page.screenshot(clip={"x": x - 10, "y": y - 10, "width": 20, "height": 20})
    return (np.asarray(Image.open(io.BytesIO(shot)).convert("RGB")) == colour).all(axis=2).sum()


def test_names_stay_text_everywhere(show):
    table = Table(NAMES[0], NAMES[:2], [NAMES[1:3]], note=NAMES[1])
    texts = {"title": NAMES[1], "totals": {NAMES[0]: NAMES[2]}, "notes": [NAMES[1]]}
    page = show(square(), FLOW, tables=[table], details={NAMES[0]: [7, 0, 0, 0]}, **texts)
    assert page.title() == page.inner_text("h1") == NAMES[1]
    assert page.locator("dt, dd, th, td, aside p").all_inner_texts() == [
        NAMES[i] for i in (0, 2, 1, 1, 0, 1, 1, 2)
    ]
    assert [hover(page, node) for node in range(4)] == [[name] for name in NAMES]
    assert hover(page, 0, 1) == [f"{NAMES[0]} → {NAMES[1]}", "flow 40", "<script> 7"]
    assert page.locator("img").count() == 0


def test_width_is_flow_and_colour_is_load(show):
    page = show(square(), FLOW, capacity=CAPACITY, supply=[1234.5678, 0, 0, 0])
    assert pixels(page, RED, 0, 1) > 2.5 * pixels(page, BLUE, 1, 2) > 0
    assert pixels(page, RED, 3, 0) == pixels(page, BLUE, 3, 0) == 0
    assert hover(page, 1, 2)[1:] == ["flow 10", "load 10% of 100"]
    assert hover(page, 2, 3)[1:] == ["flow 2.5"]
    assert hover(page, 0) == ["<script>", "supply 1,235"]


def test_a_quick_pointer_gets_the_name_of_where_it_stops(show):
    page = show(square(), FLOW)
    script = """(spots) => spots.forEach(([clientX, clientY]) => {
        const move = new MouseEvent("mousemove", { clientX, clientY, bubbles: true });
        document.elementFromPoint(clientX, clientY).dispatchEvent(move);
    })"""
    page.evaluate(script, [spot(page, node) for node in range(4)])
    assert page.inner_text(".leaflet-tooltip") == NAMES[3]


def test_the_map_pans_and_zooms(show):
    page = show(square(), FLOW, capacity=CAPACITY)
    (west, _), (east, _) = spot(page, 0), spot(page, 1)
    page.click(".leaflet-control-zoom-out")
    page.wait_for_function("() => map.getZoom() < wholeZoom - 0.9 && !map._animatingZoom")
    assert spot(page, 1)[0] - spot(page, 0)[0] == pytest.approx((east - west) / 2, abs=2)
    x, y = spot(page, 0)
    page.mouse.move(x, y)
    page.mouse.down()
    page.mouse.move(x + 60, y + 40, steps=2)
    page.wait_for_timeout(100)  # or the map would glide on
    page.mouse.up()
    assert spot(page, 0) == pytest.approx([x + 60, y + 40], abs=2)
    assert pixels(page, RED, 0, 1) > 0


def test_a_row_or_a_name_is_found_on_the_map(show):
    rows = [["east", 10.0], ["south", 0.000123456]] + [["more", None]] * 600
    table = Table("Links", ["Link", "Flow"], rows, [[1], [2]] + [[]] * 600)
    page = show(square(), FLOW, tables=[table])
    assert page.inner_text("summary") == "Links the first 500 of 602"
    assert page.locator("td.number").nth(1).inner_text() == "0.0001235"
    middle = spot(page, 0, 2, 0.5)
    page.click("text=east")
    assert spot(page, 1, 2, 0.5) == pytest.approx(middle, abs=2)
    assert pixels(page, (255, 223, 61), 1, 2) > 0
    page.fill("[type=search]", "koln")
    page.keyboard.press("Enter")
    assert spot(page, 2) == pytest.approx(middle, abs=2)
    assert page.locator("#clock").is_hidden()


@pytest.mark.parametrize("form", [torch.Tensor.to_sparse, scipy.sparse.coo_array])
def test_the_slider_shows_what_is_under_way(show, form):
    departures = torch.tensor([[40.0, 0, 0, 0], [0, 0, 0, 0], [0, 10, 2.5, 0]])
    clock = {"times": ["8:00", "8:30", "<b>9:00"], "durations": [2, 1, 1, 1]}
    page = show(square(), FLOW, capacity=CAPACITY, timetable=form(departures), **clock)
    assert page.inner_text("#time") == "The whole plan"
    page.fill("#period", "1")
    assert page.inner_text("#time") == "8:30"
    assert hover(page, 0, 1)[1] == "leaving now 0, under way 40"
    assert pixels(page, RED, 0, 1) > 0 == pixels(page, BLUE, 1, 2)
    page.click("#play")
    assert page.inner_text("#time") == "<b>9:00"
    assert pixels(page, BLUE, 1, 2) > 0 == pixels(page, RED, 0, 1)


@pytest.mark.parametrize("pos", [None, torch.full((4, 2), math.nan)])
def test_a_graph_without_coordinates_is_laid_out(show, pos):
    page = show(square(pos=pos), FLOW, supply=[5, 0, 0, 0], demand=[0, 0, 5, 0])
    assert "no coordinates" in page.inner_text("#key")
    assert spot(page, 0)[0] + 200 < spot(page, 2)[0]
    assert hover(page, 3) == ["Bonn"]


def test_nothing_to_draw_is_no_error(show):
    pos = torch.tensor([[1.0, 1.0], [1.0, 1.0], [math.nan, 0.0], [1.0, 1.0]])
    page = show(square(pos=pos), [0] * 4, tables=[Table("Bottlenecks", ["Link"], [])])
    assert page.inner_text("summary") == "Bottlenecks 0"


def test_figures_of_the_wrong_length_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"capacity has shape \[2\]. Give it shape \[4\]"):
        write_page(tmp_path / "plan.html", square(), FLOW, capacity=[1, 2])
    with pytest.raises(ValueError, match=r"timetable has shape \[2, 4\].*\[1, 4\]"):
        write_page(tmp_path / "plan.html", square(), FLOW, timetable=np.ones((2, 4)), times=["a"])
    assert not list(tmp_path.iterdir())
