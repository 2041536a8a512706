"""The HTML page of Washington in Chromium without a GPU, beside Leaflet's own lines on a canvas."""

import statistics
import tempfile
from pathlib import Path

import torch

from benchmarks.browser import chromium
from benchmarks.instances import road
from benchmarks.measure import show_table, timed
from torch_gsbog import solve
from torch_gsbog.plot.page import write_page

# The same page, with a Leaflet layer for each arc in place of our canvases.
_PEER = """() => {
  map.off("mousemove click").eachLayer((layer) => layer.remove());
  const renderer = L.canvas({ padding: 0.15 }), used = new Set(shown.used);
  for (const edge of edges) {
    const flow = { color: classOf(edge).colour, weight: widthOf(plan.flow[edge]) };
    const style = used.has(edge) ? flow : { color: ROAD, weight: 1 };
    L.polyline([at(tail[edge]), at(head[edge])], { renderer, ...style }).addTo(map);
  }
}"""
# The milliseconds from each action to the next frame. At 60 frames a second the least is 17.
_FRAMES = """async (action) => {
  const frame = () => new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
  const pane = document.querySelector("canvas"), times = [];
  const mouse = (type, clientX, buttons = 0) => pane.dispatchEvent(
    new MouseEvent(type, { clientX, clientY: 450, buttons, bubbles: true }));
  const act = {
    drag: (i) => mouse("mousemove", 900 + 5 * i, 1),
    hover: (i) => mouse("mousemove", 850 + 10 * i),
    zoom: (i) => map.setZoom(wholeZoom + (i + 1) % 2, { animate: false }),
  }[action];
  showAll();
  await frame();
  await frame();
  if (action === "drag") mouse("mousedown", 890, 1);
  for (let i = 0; i < 15; i++) {
    const began = performance.now();
    act(i);
    await frame();
    times.push(performance.now() - began);
  }
  if (action === "drag") mouse("mouseup", 900);
  map.stop();
  return times;
}"""
_ACTIONS = {"drag": "A frame of a drag", "hover": "A frame of a hover", "zoom": "A new zoom"}


def main() -> None:
    problem = road().problem()
    data, flow = problem.data, problem.total * solve(problem).edge_flow()
    flows = {"a bridge": flow, "on every arc": flow.max() * (0.01 + torch.rand(len(flow)) ** 8)}
    ends = {"supply": data.source, "demand": data.target}
    rows = []
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        path, page = Path(folder) / "plan.html", browser.new_page()
        page.set_viewport_size({"width": 1400, "height": 850})
        for name, values in flows.items():
            write_page(path, data, values, capacity=data.capacity, **ends)
            opening = timed(lambda: page.goto(path.as_uri()), repeats=3)
            rows.append([name, f"Opening {path.stat().st_size / 1e6:.1f} MB", opening, "", ""])
            ours = [page.evaluate(_FRAMES, action) for action in _ACTIONS]
            page.evaluate(_PEER)
            theirs = [page.evaluate(_FRAMES, action) for action in _ACTIONS]
            for label, *both in zip(_ACTIONS.values(), ours, theirs, strict=True):
                mine, peer = map(statistics.median, both)
                rows.append(
                    [name, label, f"{mine:.0f} ms", f"{peer:.0f} ms", f"{peer / mine:.1f}×"]
                )
    show_table("page", ["Flow", "Work", "Ours", "A layer for each arc", "Ratio"], rows)


if __name__ == "__main__":
    main()
