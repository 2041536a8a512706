// The map and what the reader can do with it. Names enter the page as text alone, never as markup.

const byId = (id) => document.getElementById(id);
const at = (node) => [y[node], x[node]];

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function number(value) {
  const digits = Math.abs(value) < 1000 ? { maximumSignificantDigits: 4 } : {};
  return (Math.abs(value) < 1000 ? value : Math.round(value)).toLocaleString("en", digits);
}

// The key and the clock take their room before the map is measured.
showPeriod(-1);
const kinds = new Set(shown.used.map(classOf));
if (timetable) {
  byId("clock").hidden = false;
  byId("period").max = timetable.times.length - 1;
}
writeKey();

const map = L.map("map", {
  crs: L.extend({}, L.CRS.Simple, {
    distance: (from, to) => plan.metres * L.CRS.Simple.distance(from, to),
  }),
  minZoom: -16,
  maxZoom: 4,
  zoomSnap: 0.05,
  attributionControl: false,
});
const bounds = L.latLngBounds(nodes.map(at));
const margin = Math.min(plan.located ? 60 : 130, map.getSize().x / 7);
const showAll = () => map.fitBounds(bounds, { padding: [margin, 45], animate: false });
showAll();
const wholeZoom = map.getZoom();
// Close enough to tell the nodes apart: about 30 of them are in view.
const closeZoom = wholeZoom + Math.max(0, Math.log2(nodes.length / 30) / 2);
map.setMinZoom(wholeZoom - 2);
new Sheet(paintRoads).addTo(map);
const flows = new Sheet(paintFlows).addTo(map);
if (plan.metres) L.control.scale().addTo(map);
new ResizeObserver(() => map.invalidateSize()).observe(byId("map"));

function writeKey() {
  const entry = (label, style, className = "") => {
    const mark = Object.assign(element("i"), { className });
    Object.assign(mark.style, style);
    return element("span", mark, label);
  };
  const widest = { background: NO_LIMIT.colour, height: `${WIDEST}px` };
  const entries = [element("b", "Width"), entry(`a flow of ${number(shown.top)}`, widest)];
  if (capacity?.some((limit) => limit !== null)) {
    entries.push(element("b", timetable && shown.period < 0 ? "Peak load" : "Load"));
    for (const kind of [...LOADS, NO_LIMIT]) {
      const always = kind.below < 1.5;
      if (always || kinds.has(kind)) entries.push(entry(kind.label, { background: kind.colour }));
    }
  }
  entries.push(entry("unused", { background: ROAD, height: "2px" }));
  if (supply.some(Boolean)) entries.push(entry("supply", { background: SUPPLY }, "supply"));
  if (demand.some(Boolean)) entries.push(entry("demand", { background: DEMAND }, "demand"));
  if (!plan.located) entries.push(element("small", "A diagram: the file has no coordinates."));
  byId("key").replaceChildren(...entries);
}

// Names and figures under the pointer.

function describeNode(node) {
  const amounts = [["supply", supply[node]], ["demand", demand[node]]].filter(([, one]) => one > 0);
  return [names[node], ...amounts.map(([label, amount]) => `${label} ${number(amount)}`)];
}

function describeEdge(edge) {
  const { period, flow, peak, leaving } = shown;
  const lines = [`${names[tail[edge]]} → ${names[head[edge]]}`];
  if (period < 0) lines.push(`flow ${number(flow[edge] ?? 0)}`);
  else lines.push(`leaving now ${number(leaving[edge])}, under way ${number(flow[edge])}`);
  if (timetable && period < 0) lines.push(`at most ${number(peak[edge])} in a period`);
  if (loadOf(edge) !== null) {
    lines.push(`load ${number(Math.round(100 * loadOf(edge)))}% of ${number(capacity[edge])}`);
  }
  for (const [label, values] of plan.details) {
    if (values[edge] !== null) lines.push(`${label} ${number(values[edge])}`);
  }
  return lines;
}

function nearest(candidates, distance, reach) {
  let best = null;
  for (const one of candidates) {
    const away = distance(one);
    if (away < reach) [best, reach] = [one, away];
  }
  return best;
}

/** Terminals come before other nodes, and edges with a flow before the rest. */
function describeAt({ lng, lat }) {
  const pixel = map.getZoomScale(0, map.getZoom());
  const toNode = (node) => Math.sqrt((x[node] - lng) ** 2 + (y[node] - lat) ** 2);
  const toEdge = (edge) => {
    const x0 = x[tail[edge]] - lng, y0 = y[tail[edge]] - lat;
    const dx = x[head[edge]] - lng - x0, dy = y[head[edge]] - lat - y0;
    const along = Math.min(1, Math.max(0, -(x0 * dx + y0 * dy) / (dx * dx + dy * dy || 1)));
    return Math.sqrt((x0 + along * dx) ** 2 + (y0 + along * dy) ** 2);
  };
  const others = map.getZoom() > closeZoom - 2 ? nodes : [];
  const node = nearest(terminals, toNode, 9 * pixel) ?? nearest(others, toNode, 6 * pixel);
  if (node !== null) return [describeNode(node)];
  const edge = nearest(shown.used, toEdge, 8 * pixel) ?? nearest(roads, toEdge, 5 * pixel);
  if (edge === null) return [];
  const alongside = edges.filter((other) => pairOf(other) === pairOf(edge));
  return alongside.sort((a, b) => shown.flow[b] - shown.flow[a]).slice(0, 4).map(describeEdge);
}

const tip = L.tooltip({ offset: [10, 0], opacity: 1 });
map.on("mousemove click", ({ latlng, originalEvent }) => {
  const parts = originalEvent.buttons ? [] : describeAt(latlng);
  if (!parts.length) return tip.close();
  const lines = parts.flatMap(([name, ...figures]) => [
    element("b", name),
    ...figures.map((figure) => element("div", figure)),
  ]);
  tip.setLatLng(latlng).setContent(element("div", ...lines)).openOn(map);
});
map.on("mouseout movestart", () => tip.close());

// Choosing a row of a table, or a place by its name.

function choose({ row = null, place = null }) {
  document.querySelector(".chosen")?.classList.remove("chosen");
  row?.classList.add("chosen");
  const listed = row ? row.dataset.edges.split(",").map(Number) : [];
  shown.chosen = listed.filter((edge) => isPlaced(tail[edge]) && isPlaced(head[edge]));
  shown.place = place;
  const ends = place === null ? shown.chosen.flatMap((e) => [tail[e], head[e]]) : [place];
  if (ends.length) {
    map.fitBounds(ends.map(at), { padding: [70, 70], maxZoom: closeZoom, animate: false });
  }
  flows.repaint();
}

for (const row of document.querySelectorAll("[data-edges]")) {
  row.onclick = () => choose(row.classList.contains("chosen") ? {} : { row });
  row.onkeydown = ({ key }) => key === "Enter" && row.click();
}

const search = document.querySelector("#find input");
const folded = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
let foldedNames;

function matches() {
  foldedNames ??= names.map(folded);
  const text = folded(search.value.trim());
  const found = text ? nodes.filter((node) => foldedNames[node].includes(text)) : [];
  const rank = (node) => (names[node] === search.value ? 0 : names[node].length);
  return found.sort((a, b) => rank(a) - rank(b)).slice(0, 12);
}

search.oninput = ({ inputType }) => {
  search.setCustomValidity("");
  const found = matches();
  byId("matches").replaceChildren(...found.map((node) => new Option("", names[node])));
  const picked = !inputType || inputType === "insertReplacementText";
  if (picked || !search.value) choose({ place: found[0] ?? null });
};
byId("find").onsubmit = (event) => {
  event.preventDefault();
  const [place = null] = matches();
  choose({ place });
  search.setCustomValidity(place === null ? "No place has this name." : "");
  search.reportValidity();
};
byId("whole").onclick = () => {
  choose({});
  showAll();
};

// The timetable.

if (timetable) {
  const slider = byId("period"), play = byId("play");
  let timer = null;
  const show = () => {
    showPeriod(slider.valueAsNumber);
    byId("time").textContent = timetable.times[shown.period] ?? "The whole plan";
    tip.close();
    writeKey();
    flows.repaint();
  };
  const stop = () => {
    clearInterval(timer);
    [timer, play.textContent] = [null, "Play"];
  };
  const advance = () => {
    slider.value = slider.value === slider.max ? 0 : slider.valueAsNumber + 1;
    show();
    if (slider.value === slider.max) stop();
  };
  slider.oninput = () => (stop(), show());
  play.onclick = () => {
    if (timer) return stop();
    timer = setInterval(advance, Math.min(700, Math.max(60, 12_000 / timetable.times.length)));
    play.textContent = "Pause";
    advance();
  };
  show();
}
