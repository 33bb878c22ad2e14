// Hovering, picking, zooming, sorting and searching. Names only ever become text nodes.
"use strict";

const all = (selector, root = document) => [...root.querySelectorAll(selector)];
const byId = (id) => document.getElementById(id);
const charts = JSON.parse(byId("charts").textContent);
const rows = new Map(all("tr[data-key]").map((row) => [row.dataset.key, row]));
/** The key of the picked flow, link or protocol. */
let picked = null;
/** The span of time that the charts show, or null for the whole run. */
let zoom = null;

function add(parent, tag, attributes = {}, text = "") {
  const element = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

// Numbers

const rounded = (value, digits) => String(Number(value.toPrecision(digits)));

function scaled(value, units, digits) {
  const [scale, unit] = units.find(([least]) => value >= least * 0.99995) ?? units.at(-1);
  return `${rounded(value / scale, digits)} ${unit}`;
}

const RATE_UNITS = [[1e12, "Tbit/s"], [1e9, "Gbit/s"], [1e6, "Mbit/s"], [1e3, "kbit/s"], [1, "bit/s"]];
const timeText = (time, digits) => (time ? scaled(time, [[1, "s"], [1e-3, "ms"], [1e-6, "µs"]], digits) : "0");
const valueText = ({ values }, value) =>
  values.unit === "rate" ? scaled(value, RATE_UNITS, 4) : `${Number((value * 100).toFixed(3))}%`;

// Scales

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const pieces = (chart) => (zoom ? [{ ...zoom, left: 0, right: 1 }] : chart.time);

function xOf(chart, time) {
  const { from, to, left, right } = pieces(chart).find((piece) => time <= piece.to) ?? pieces(chart).at(-1);
  const share = left + clamp((time - from) / (to - from), 0, 1) * (right - left);
  return chart.frame.left + share * (chart.frame.right - chart.frame.left);
}

function timeOf(chart, x) {
  const share = clamp((x - chart.frame.left) / (chart.frame.right - chart.frame.left), 0, 1);
  const { from, to, left, right } = pieces(chart).find((piece) => share <= piece.right) ?? pieces(chart).at(-1);
  return from + ((share - left) / (right - left)) * (to - from);
}

function yOf({ values: { min, max, log }, frame }, value) {
  const within = clamp(value, min, max);
  const share = log ? Math.log(within / min) / Math.log(max / min) : within / max;
  return frame.bottom - share * (frame.bottom - frame.top);
}

/** Null where the line has no value. */
const valueAt = (line, time) => line?.points.findLast(([at]) => at <= time)?.[1] ?? null;

/** The path of a line, over the time that the chart shows. */
function steps(chart, line) {
  const [from, to] = [pieces(chart)[0].from, pieces(chart).at(-1).to];
  const inside = line.points.filter(([at]) => at > from && at <= to);
  let path = "";
  let isDown = false;
  for (const [at, value] of [[from, valueAt(line, from)], ...inside, [to, null]]) {
    const x = xOf(chart, at).toFixed(1);
    if (isDown) path += `H${x}`;
    if (value !== null) path += (isDown ? "V" : `M${x} `) + yOf(chart, value).toFixed(1);
    isDown = value !== null;
  }
  return path;
}

// Picking

const linksOf = (row) => row?.dataset.links?.split(" ").filter(Boolean) ?? [];

/** The picked key, with a flow's links or a link's flows. */
function litKeys() {
  if (!picked) return new Set();
  const crossing = [...rows].filter(([, row]) => linksOf(row).includes(picked)).map(([key]) => key);
  return new Set([picked, ...linksOf(rows.get(picked)), ...crossing]);
}

function drawPicked(chart, lit) {
  const lines = chart.lines.filter((line) => lit.has(line.key));
  const isFew = lines.length <= 24;
  chart.svg.classList.toggle("picking", lines.length > 0);
  chart.picks.replaceChildren();
  for (const line of lines.filter(({ kind }) => isFew || kind === "seen")) {
    const style = line.kind === "fair" ? { "stroke-width": 1.3, "stroke-dasharray": "5 4" } : { "stroke-width": isFew ? 2.6 : 1.2 };
    add(chart.picks, "path", { d: steps(chart, line), stroke: chart.crowded && isFew ? "#1c2430" : line.colour, fill: "none", ...style });
  }
}

function pick(key) {
  picked = key === picked ? null : key;
  const lit = litKeys();
  for (const element of all("[data-key]")) element.classList.toggle("lit", lit.has(element.dataset.key));
  const ends = new Set(all(".link.lit").flatMap((link) => link.dataset.ends.split(" ")));
  for (const node of all("[data-switch]")) node.classList.toggle("lit", ends.has(node.dataset.switch));
  byId("map")?.classList.toggle("picking", ends.size > 0);
  for (const chart of charts) drawPicked(chart, lit);

  const row = rows.get(picked);
  if (byId("about")) {
    byId("about").hidden = !row?.dataset.about;
    byId("about").textContent = row ? `${row.cells[0].textContent}: ${row.dataset.about}` : "";
  }
  const box = row?.closest(".rows");
  if (box && (row.offsetTop < box.scrollTop || row.offsetTop > box.scrollTop + box.clientHeight - 20)) {
    box.scrollTop = row.offsetTop - box.clientHeight / 2;
  }
}

// Zooming

function drawTicks(chart) {
  chart.ticks.replaceChildren();
  if (!zoom) return;
  const least = (zoom.to - zoom.from) / ((chart.frame.right - chart.frame.left) / 90);
  const decade = 10 ** Math.floor(Math.log10(least));
  const step = [1, 2, 5, 10].map((factor) => factor * decade).find((size) => size >= least);
  for (let n = Math.ceil(zoom.from / step); n * step <= zoom.to; n++) {
    const [x, y] = [xOf(chart, n * step), chart.frame.bottom];
    add(chart.ticks, "path", { d: `M${x} ${y}v5`, stroke: "#667085" });
    add(chart.ticks, "text", { x, y: y + 19, "text-anchor": "middle" }, timeText(n * step, 10));
  }
}

function setZoom(span) {
  zoom = span;
  byId("unzoom").hidden = !zoom;
  const lit = litKeys();
  for (const chart of charts) {
    chart.svg.classList.toggle("zoomed", zoom !== null);
    for (const path of all(".lines path", chart.svg)) {
      path.setAttribute("d", steps(chart, chart[path.classList[0]].get(path.dataset.key)));
    }
    drawTicks(chart);
    drawPicked(chart, lit);
  }
}

// Hovering

/** Each entry has `cells`, and may have a `colour`. */
function showTip(event, title, entries) {
  const tip = byId("tip");
  tip.replaceChildren();
  add(tip, "b", {}, title);
  const table = add(tip, "table");
  for (const { colour, cells } of entries) {
    const row = add(table, "tr");
    for (const cell of cells) add(row, "td", {}, cell);
    if (colour) row.firstChild.prepend(add(row.firstChild, "i", { style: `background:${colour}` }));
  }
  tip.hidden = false;
  const fitsRight = event.clientX + 16 + tip.offsetWidth < innerWidth;
  tip.style.left = `${Math.max(0, fitsRight ? event.clientX + 16 : event.clientX - 16 - tip.offsetWidth)}px`;
  tip.style.top = `${clamp(event.clientY + 14, 0, innerHeight - tip.offsetHeight - 4)}px`;
}

function hideTip() {
  byId("tip").hidden = true;
  for (const chart of charts) chart.cursor.replaceChildren();
}

const pointIn = (chart, { clientX, clientY }) =>
  new DOMPoint(clientX, clientY).matrixTransform(chart.svg.getScreenCTM().inverse());

/** The lines that have a value under the pointer, the nearest first. */
function linesAt(chart, { x, y }) {
  if (x < chart.frame.left || x > chart.frame.right) return [];
  const time = timeOf(chart, x);
  return [...chart.seen.values()]
    .map((line) => ({ line, value: valueAt(line, time) }))
    .filter(({ value }) => value !== null)
    .map((hit) => ({ ...hit, away: Math.abs(yOf(chart, hit.value) - y) }))
    .sort((a, b) => a.away - b.away);
}

function hover(chart, event) {
  hideTip();
  const point = pointIn(chart, event);
  const { top, bottom } = chart.frame;
  if (chart.dragFrom !== null) {
    const [x, width] = [Math.min(point.x, chart.dragFrom), Math.abs(point.x - chart.dragFrom)];
    add(chart.cursor, "rect", { x, width, y: top, height: bottom - top, fill: "#1f6fb2", opacity: 0.15 });
  }
  const hits = linesAt(chart, point).filter(({ line }, rank) => !chart.crowded || rank === 0 || line.key === picked);
  if (hits.length === 0) return;
  const time = timeOf(chart, point.x);
  for (const other of charts) {
    add(other.cursor, "path", { d: `M${xOf(other, time)} ${other.frame.top}V${other.frame.bottom}`, stroke: "#98a2b3" });
  }
  if (chart.crowded) {
    add(chart.cursor, "path", { d: steps(chart, hits[0].line), stroke: "#1c2430", "stroke-width": 1.5, fill: "none" });
  }
  const entries = hits.sort((a, b) => b.value - a.value).map(({ line, value }) => {
    add(chart.cursor, "circle", { cx: point.x, cy: yOf(chart, value), r: 3.5, fill: line.colour, stroke: "#fff" });
    const fair = valueAt(chart.fair.get(line.key), time);
    return { colour: line.colour, cells: [line.name, valueText(chart, value), fair === null ? "" : `fair ${valueText(chart, fair)}`] };
  });
  showTip(event, `${chart.quantity} at ${timeText(time, zoom || time >= 1 ? 6 : 4)}`, entries);
}

/** Ends a drag, which zooms, or a click, which picks. */
function release(chart, event) {
  const [point, from] = [pointIn(chart, event), chart.dragFrom];
  chart.dragFrom = null;
  if (from === null) return;
  const [first, last] = [from, point.x].sort((a, b) => a - b).map((x) => timeOf(chart, x));
  const nearest = linesAt(chart, point)[0];
  if (Math.abs(point.x - from) > 6 && last - first > 1e-7) setZoom({ from: first, to: last });
  else pick(event.target.closest(".labels [data-key]")?.dataset.key ?? (nearest?.away < 12 ? nearest.line.key : null));
  hideTip();
}

function hoverMap(event) {
  const target = event.target.closest(".link, [data-switch]");
  if (!target) return hideTip();
  const cells = [...(rows.get(target.dataset.key)?.cells ?? [])];
  const entry = (cell) => ({ cells: [cell.closest("table").rows[0].cells[cell.cellIndex].textContent, cell.textContent] });
  showTip(event, target.dataset.name, cells.slice(1).map(entry));
}

// Tables

function sortBy(heading) {
  const table = heading.closest("table");
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of all("th", table)) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const collator = new Intl.Collator(undefined, { numeric: true });
  const compare = (a, b) =>
    (a.dataset.value ?? -1) - (b.dataset.value ?? -1) || collator.compare(a.textContent, b.textContent);
  const column = heading.cellIndex;
  table.tBodies[0].append(...[...table.tBodies[0].rows].sort((a, b) => sign * compare(a.cells[column], b.cells[column])));
}

function search(input) {
  const wanted = input.value.trim().toLowerCase();
  for (const row of all("tbody tr", input.closest("section"))) {
    row.hidden = ![...row.cells].some((cell) => !cell.dataset.value && cell.textContent.toLowerCase().includes(wanted));
  }
}

// Wiring

for (const chart of charts) {
  chart.svg = byId(chart.id).querySelector("svg");
  chart.dragFrom = null;
  for (const kind of ["seen", "fair"]) {
    chart[kind] = new Map(chart.lines.filter((line) => line.kind === kind).map((line) => [line.key, line]));
  }
  for (const layer of ["ticks", "picks", "cursor"]) chart[layer] = add(chart.svg, "g", { class: `overlay ${layer}` });
  chart.svg.onpointermove = (event) => hover(chart, event);
  chart.svg.onpointerdown = (event) => (chart.dragFrom = event.button === 0 ? pointIn(chart, event).x : null);
  chart.svg.onpointerup = (event) => release(chart, event);
  chart.svg.onpointerleave = () => {
    chart.dragFrom = null;
    hideTip();
  };
}
for (const [key, row] of rows) {
  row.onclick = () => pick(key);
  row.onkeydown = (event) => void (event.key === "Enter" && pick(key));
}
// A thin link is hard to hit, so each gets a wide, clear twin.
for (const path of all(".link path")) add(path.parentNode, "path", { d: path.getAttribute("d"), class: "reach" });
for (const map of all("#map svg")) {
  map.onpointermove = hoverMap;
  map.onpointerleave = hideTip;
  map.onclick = (event) => pick(event.target.closest(".link")?.dataset.key ?? null);
}
for (const heading of all("main th")) heading.onclick = () => sortBy(heading);
for (const input of all("input")) input.oninput = () => search(input);
byId("unzoom").onclick = () => setZoom(null);
addEventListener("keydown", (event) => {
  if (event.key !== "Escape") return;
  pick(null);
  if (zoom) setZoom(null);
});
