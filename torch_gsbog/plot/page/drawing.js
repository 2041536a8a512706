// The network on two canvases. One Leaflet layer for each edge would be too slow for a city.

const plan = JSON.parse(document.getElementById("content").textContent);
const { names, x, y, tail, head, capacity, supply, demand, timetable } = plan;

const ROAD = "#cfd4da", SUPPLY = "#0f9d76", DEMAND = "#30343b", CHOSEN = "#ffdf3d";
const LOADS = [
  { below: 0.5, colour: "#5aa2d6", label: "under 50%" },
  { below: 0.8, colour: "#2a62ad", label: "50–80%" },
  { below: 0.99, colour: "#f0a030", label: "80–99%" },
  { below: 1.01, colour: "#d9382b", label: "full" },
  { below: 1.5, colour: "#b0309a", label: "101–150%" },
  { below: Infinity, colour: "#55104f", label: "over 150%" },
];
const NO_LIMIT = { colour: "#6484a8", label: "no limit" };
const FAINTEST = 1e-4; // of the largest flow
// With more than these in view, names and arrows would hide the flows.
const MOST_NAMES = 150, MOST_ARROWS = 600;

const largest = (values) => values.reduce((most, value) => Math.max(most, value ?? 0), 0);
const isPlaced = (node) => x[node] !== null;
const nodes = names.map((_, node) => node).filter(isPlaced);
const edges = tail.map((_, edge) => edge).filter((e) => isPlaced(tail[e]) && isPlaced(head[e]));
const amountAt = (node) => Math.max(supply[node], demand[node]);
const terminals = nodes.filter(amountAt).sort((a, b) => amountAt(b) - amountAt(a));
const pairOf = (e) => Math.min(tail[e], head[e]) * names.length + Math.max(tail[e], head[e]);
const roads = [...new Map(edges.map((edge) => [pairOf(edge), edge])).values()];

// What the map shows: the whole plan, or one period of it.
const shown = { period: -1, chosen: [], place: null };

/** Calls `visit(edge, amount, period)` for what leaves in the periods from `first` to `last`. */
function eachDeparture(first, last, visit) {
  for (let period = Math.max(first, 0); period <= last; period++) {
    for (let i = timetable.starts[period]; i < timetable.starts[period + 1]; i++) {
      visit(timetable.edges[i], timetable.amounts[i], period);
    }
  }
}

/** `flow` is what each edge carries, and `peak` the amount that its capacity limits. */
function showPeriod(period) {
  const flow = period < 0 ? plan.flow : new Float64Array(tail.length);
  const peak = timetable ? new Float64Array(tail.length) : flow;
  const leaving = new Float64Array(tail.length);
  const underWay = [];
  if (timetable && period < 0) {
    eachDeparture(0, timetable.times.length - 1, (edge, amount) => {
      peak[edge] = Math.max(peak[edge], amount);
    });
    shown.topDeparture = largest(peak);
  } else if (timetable) {
    eachDeparture(period - largest(timetable.durations) + 1, period, (edge, amount, left) => {
      const along = (period - left + 0.5) / timetable.durations[edge];
      if (along > 1) return;
      flow[edge] += amount;
      peak[edge] = Math.max(peak[edge], amount);
      if (left === period) leaving[edge] = amount;
      underWay.push({ edge, amount, along });
    });
  }
  // One scale serves all periods, so that they can be compared.
  const top = period < 0 ? largest(flow) : shown.topDeparture;
  const used = edges.filter((e) => peak[e] > 0 && flow[e] > FAINTEST * top);
  Object.assign(shown, { period, flow, peak, leaving, underWay, top, used });
}

const loadOf = (edge) => (capacity?.[edge] == null ? null : shown.peak[edge] / capacity[edge] || 0);

function classOf(edge) {
  const load = loadOf(edge);
  return load === null ? NO_LIMIT : (LOADS.find(({ below }) => load < below) ?? LOADS.at(-1));
}

const WIDEST = Math.round(Math.min(12, Math.max(7, 30 / (1 + edges.length) ** 0.2)));

function widthOf(amount) {
  return 1 + Math.round(2 * (WIDEST - 1) * Math.min(1, amount / shown.top)) / 2;
}

/** A canvas that Leaflet moves and scales, and that `paint(pen, view)` fills when the map rests. */
const Sheet = L.Canvas.extend({
  initialize(paint) {
    L.Canvas.prototype.initialize.call(this, { padding: 0.15 });
    this.paint = paint;
  },
  repaint() {
    this._redraw();
  },
  _draw() {
    const scale = this._map.getZoomScale(this._map.getZoom(), 0);
    const origin = this._map.getPixelOrigin(), { min, max } = this._bounds;
    const X = (node) => x[node] * scale - origin.x, Y = (node) => -y[node] * scale - origin.y;
    const outside = (node) =>
      (X(node) < min.x) | ((X(node) > max.x) << 1) | ((Y(node) < min.y) << 2) |
      ((Y(node) > max.y) << 3);
    const sees = (edge) => !(outside(tail[edge]) & outside(head[edge]));
    this._ctx.lineCap = this._ctx.lineJoin = "round";
    this.paint(this._ctx, { X, Y, sees, seesNode: (node) => !outside(node) });
  },
});

function strokeAll(pen, segments, colour, width) {
  pen.strokeStyle = colour;
  pen.lineWidth = width;
  // Without a GPU, the time to fill one path grows faster than its length.
  for (let first = 0; first < segments.length; first += 64) {
    pen.beginPath();
    for (const [x0, y0, x1, y1] of segments.slice(first, first + 64)) {
      pen.moveTo(x0, y0);
      pen.lineTo(x1, y1);
    }
    pen.stroke();
  }
}

/** An edge on the screen, moved `aside` to its right. */
function segmentOf({ X, Y }, edge, aside = 0) {
  const x0 = X(tail[edge]), y0 = Y(tail[edge]), x1 = X(head[edge]), y1 = Y(head[edge]);
  const step = aside && aside / (Math.hypot(x1 - x0, y1 - y0) || 1);
  const dx = (y0 - y1) * step, dy = (x1 - x0) * step;
  return [x0 + dx, y0 + dy, x1 + dx, y1 + dy];
}

const lengthOf = ([x0, y0, x1, y1]) => Math.hypot(x1 - x0, y1 - y0);

function paintRoads(pen, view) {
  const segments = roads.filter(view.sees).map((edge) => segmentOf(view, edge));
  // Many long lines that cross would darken into one blot.
  const ink = segments.reduce((sum, segment) => sum + Math.min(1500, lengthOf(segment)), 0);
  pen.lineCap = "butt";
  pen.globalAlpha = Math.min(1, Math.max(0.15, 200_000 / ink));
  strokeAll(pen, segments, ROAD, 1);
}

function paintFlows(pen, view) {
  const chosen = shown.chosen.map((edge) => segmentOf(view, edge));
  strokeAll(pen, chosen, CHOSEN, WIDEST + 10);
  const seen = shown.used.filter(view.sees), sparse = seen.length < MOST_ARROWS;
  const directions = new Set(seen.map((edge) => tail[edge] * names.length + head[edge]));
  const groups = new Map([NO_LIMIT, ...LOADS].map((kind) => [kind, new Map()]));
  const drawn = new Map();
  for (const edge of seen) {
    const width = widthOf((shown.period < 0 ? shown.flow : shown.peak)[edge]);
    // Where both directions are used, each keeps to its right.
    const meets = directions.has(head[edge] * names.length + tail[edge]);
    const segment = segmentOf(view, edge, meets ? width / 2 + 0.3 : 0);
    const widths = groups.get(classOf(edge));
    if (!widths.has(width)) widths.set(width, []);
    widths.get(width).push(segment);
    drawn.set(edge, segment);
  }
  for (const [{ colour }, widths] of groups) {
    for (const [width, segments] of widths) {
      strokeAll(pen, segments, colour, width);
      if (sparse) segments.forEach((segment) => paintArrow(pen, segment, colour, width));
    }
  }
  for (const { edge, amount, along } of shown.underWay) {
    if (!drawn.has(edge) || !sparse) continue;
    const [x0, y0, x1, y1] = drawn.get(edge), radius = 3.5 + widthOf(amount) / 2;
    const { colour } = classOf(edge);
    if (Math.hypot(x1 - x0, y1 - y0) < 4 * radius) continue;
    paintDot(pen, x0 + along * (x1 - x0), y0 + along * (y1 - y0), radius, "white", colour);
  }
  paintNodes(pen, view);
}

function paintArrow(pen, [x0, y0, x1, y1], colour, width) {
  const length = Math.hypot(x1 - x0, y1 - y0), size = 3 + 0.75 * width;
  if (length < 8 * size) return;
  const dx = (size * (x1 - x0)) / length, dy = (size * (y1 - y0)) / length;
  const atX = x0 + 0.62 * (x1 - x0), atY = y0 + 0.62 * (y1 - y0);
  pen.beginPath();
  pen.moveTo(atX + 2 * dx, atY + 2 * dy);
  pen.lineTo(atX - dy, atY + dx);
  pen.lineTo(atX + dy, atY - dx);
  pen.fillStyle = colour;
  pen.fill();
}

function paintDot(pen, atX, atY, radius, rim, fill = "white") {
  pen.beginPath();
  pen.arc(atX, atY, radius, 0, 2 * Math.PI);
  finish(pen, fill, rim);
}

function finish(pen, fill, rim) {
  Object.assign(pen, { fillStyle: fill, strokeStyle: rim, lineWidth: 2 });
  pen.stroke();
  pen.fill();
}

function paintNodes(pen, view) {
  const { X, Y } = view;
  const seen = nodes.filter(view.seesNode), ends = terminals.filter(view.seesNode);
  const others = seen.length <= MOST_NAMES ? seen.filter((node) => !amountAt(node)) : [];
  if (shown.place !== null) paintDot(pen, X(shown.place), Y(shown.place), 18, CHOSEN, "#ffdf3d99");
  others.forEach((node) => paintDot(pen, X(node), Y(node), 3, "#58616d"));
  const biggest = Math.min(11, Math.max(3, 70 / Math.sqrt(ends.length)));
  const sizeOf = (amount) => biggest * (0.45 + 0.55 * Math.sqrt(amount / amountAt(terminals[0])));
  for (const node of ends) {
    if (demand[node] > 0) {
      const half = 0.75 * sizeOf(demand[node]);
      pen.beginPath();
      pen.rect(X(node) - half, Y(node) - half, 2 * half, 2 * half);
      finish(pen, DEMAND, "white");
    }
    if (supply[node] > 0) {
      const half = sizeOf(supply[node]);
      pen.beginPath();
      pen.moveTo(X(node), Y(node) - 1.1 * half);
      pen.lineTo(X(node) + half, Y(node) + 0.7 * half);
      pen.lineTo(X(node) - half, Y(node) + 0.7 * half);
      pen.closePath();
      finish(pen, SUPPLY, "white");
    }
  }
  const named = [...(ends.length <= MOST_NAMES ? ends : []), ...others];
  paintNames(pen, view, shown.place === null ? named : [shown.place, ...named], biggest);
}

/** The first nodes get their names, and a later one only where it covers none of them. */
function paintNames(pen, { X, Y }, named, gap) {
  const font = `12px ${getComputedStyle(document.body).fontFamily}`;
  Object.assign(pen, { font, textAlign: "center", lineWidth: 3.5 });
  Object.assign(pen, { fillStyle: DEMAND, strokeStyle: "#ffffffe0" });
  const taken = [], east = plan.located ? null : largest(x);
  for (const node of named) {
    const letters = [...names[node]];
    const text = letters.length > 28 ? `${letters.slice(0, 27).join("")}…` : names[node];
    const half = pen.measureText(text).width / 2 + 2;
    // A diagram may stack its nodes in columns, and the outer ones have room at their sides.
    const side = plan.located ? 0 : (x[node] === east) - (x[node] === 0);
    const away = (amountAt(node) ? gap : 4) + 4;
    const atX = X(node) + side * (away + half), atY = Y(node) + (side ? 4 : -away);
    const covers = ([a, b, other]) => Math.abs(a - atX) < half + other && Math.abs(b - atY) < 14;
    if (taken.some(covers)) continue;
    taken.push([atX, atY, half]);
    pen.strokeText(text, atX, atY);
    pen.fillText(text, atX, atY);
  }
}
