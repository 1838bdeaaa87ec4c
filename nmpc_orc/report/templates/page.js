// This script draws a Plotly plot for each panel that charts/interactive.py describes, and handles zooming and hiding.
// Names go only into textContent, so that they are never read as HTML.
"use strict";

const MOMENT_S = 10; // This much time is shown on each side of a violation.
const TIME_DIGITS = 6, VALUE_DIGITS = 5;
const described = JSON.parse(document.getElementById("plots").textContent);
const arrays = described.arrays.map(text => new Float32Array(Uint8Array.from(atob(text), c => c.charCodeAt(0)).buffer));
const readout = document.getElementById("readout");
// Under a finger, dragging must scroll the page. The fields above each figure zoom instead.
const canDrag = !matchMedia("(pointer: coarse)").matches;

// These are the labels of the curves that the reader has hidden.
const hidden = new Set();
// Panels with the same clock zoom together. This holds the window {from, to} of each clock that is zoomed in.
// A window round a violation also has that violation's anchor and time.
const windows = new Map();
const panels = described.panels.map((panel, number) => ({...panel, element: document.getElementById(`plot-${number}`)}));
for (const trace of panels.flatMap(panel => panel.traces)) {
  for (const [key, number] of Object.entries(trace.arrays)) trace[key] = arrays[number];
}

const rounded = (value, digits) => String(Number(value.toPrecision(digits)));
const shown = panel => panel.traces.filter(trace => !hidden.has(trace.label));

/** Returns a curve's lowest and highest value between two times, including the next point on each side. */
function extent({x, y}, {from, to}) {
  const near = y.filter((value, i) => isFinite(value) && (x[i + 1] ?? x[i]) >= from && (x[i - 1] ?? x[i]) <= to);
  return near.length ? [near.reduce((a, b) => Math.min(a, b)), near.reduce((a, b) => Math.max(a, b))] : [];
}

/**
 * Returns the vertical range that fits the curves in view.
 * A distant limit would flatten them, so a limit counts only if it is near or its violation is being shown.
 */
function verticalRange(panel) {
  const whole = panel.layout.yaxis.range, [from, to] = panel.layout.xaxis.range, zoom = windows.get(panel.clock);
  if (!panel.clock || panel.hasRows || (!zoom && shown(panel).length === panel.traces.length)) return [...whole];
  const ends = isLimit => shown(panel).filter(trace => trace.isLimit === isLimit).flatMap(trace => extent(trace, zoom ?? {from, to}));
  const values = ends(false), least = 0.01 * (whole[1] - whole[0]);
  if (!values.length) return [...whole];
  const bottom = Math.min(...values), top = Math.max(...values), isMarked = zoom?.anchor in panel.moments;
  const reach = isMarked ? Infinity : Math.max(top - bottom, 10 * least);
  values.push(...ends(true).filter(level => level > bottom - reach && level < top + reach));
  const low = Math.min(...values), high = Math.max(...values), half = 0.56 * Math.max(high - low, least);
  return [(low + high) / 2 - half, (low + high) / 2 + half];
}

function draw(panel) {
  const {element, layout} = panel, zoom = windows.get(panel.clock), isNew = !panel.width;
  if (element.closest("details:not([open])")) return;
  panel.width = element.clientWidth;
  panel.drawn = shown(panel);
  const traces = panel.drawn.map(({x, y, base, plotly}) => ({...plotly, x, y, base, hoverinfo: "none"}));
  const mark = {type: "line", x0: zoom?.time, x1: zoom?.time, yref: "paper", y0: 0, y1: 1, line: {color: "#a8330b", width: 1}};
  const spike = {showspikes: Boolean(panel.clock), spikemode: "across", spikesnap: "cursor", spikethickness: -2, spikedash: "solid", spikecolor: "#8c959f"};
  Plotly.react(element, traces, {
    ...layout,
    width: panel.width,
    font: {family: getComputedStyle(element).fontFamily, size: 11.5},
    showlegend: false,
    dragmode: panel.clock && canDrag ? "zoom" : false,
    hovermode: panel.hasRows ? false : panel.clock ? "x" : "closest",
    hoverdistance: panel.clock ? -1 : 20,
    xaxis: {...layout.xaxis, ...spike, range: zoom ? [zoom.from, zoom.to] : [...layout.xaxis.range]},
    yaxis: {...layout.yaxis, range: verticalRange(panel)},
    shapes: [...layout.shapes, ...(zoom?.anchor ? [mark] : [])],
  }, {displayModeBar: false, doubleClick: false, showTips: false, typesetMath: false, showAxisRangeEntryBoxes: false});
  if (isNew) listen(panel);
}

function listen(panel) {
  panel.element.on("plotly_relayout", change => {
    if (Object.keys(change).some(key => key.startsWith("xaxis.range"))) setWindow(panel, ...panel.element.layout.xaxis.range);
  });
  panel.element.on("plotly_doubleclick", () => setWindow(panel));
  panel.element.on("plotly_hover", hover => showValues(panel, hover));
  panel.element.on("plotly_unhover", () => (readout.hidden = true));
}

/** Redraws one panel at a time, starting with those on the screen, so that the page stays responsive. */
function redraw(changed) {
  const isIdle = !panels.some(panel => panel.isStale);
  for (const panel of changed) panel.isStale = true;
  document.body.ariaBusy = "true";
  if (isIdle) setTimeout(drawNext);
}

function drawNext() {
  const distance = panel => Math.abs(panel.element.getBoundingClientRect().top - innerHeight / 2);
  const [next] = panels.filter(panel => panel.isStale).sort((a, b) => distance(a) - distance(b));
  if (next) {
    next.isStale = false;
    draw(next);
  }
  if (panels.some(panel => panel.isStale)) setTimeout(drawNext);
  else document.body.ariaBusy = "false";
}

/** Zooms all panels on this panel's clock. Without times, or with an empty window, it shows the whole run. */
function setWindow({clock, layout}, from, to, moment = {}) {
  const [start, end] = layout.xaxis.range;
  const zoom = {from: Math.max(from, start), to: Math.min(to, end), ...moment};
  if (zoom.from < zoom.to) windows.set(clock, zoom);
  else windows.delete(clock);
  fillFields();
  redraw(panels.filter(panel => panel.clock === clock));
}

function valueAt({x, y}, time) {
  const after = x.findIndex(sample => sample >= time);
  if (after <= 0) return after === 0 && x[0] === time ? y[0] : NaN;
  return y[after - 1] + ((y[after] - y[after - 1]) * (time - x[after - 1])) / (x[after] - x[after - 1]);
}

function showValues(panel, {points: [point], xvals, event}) {
  const x = panel.clock ? xvals[0] : point.x;
  const values = panel.clock
    ? panel.drawn.map(trace => [trace, valueAt(trace, x)]).reverse()
    : [[panel.drawn[point.curveNumber], point.y]];
  const table = document.createElement("table");
  const addRow = (...texts) => {
    const row = table.insertRow();
    return texts.map(text => Object.assign(row.insertCell(), {textContent: text}));
  };
  addRow("", panel.xLabel, rounded(x, VALUE_DIGITS));
  for (const [trace, value] of values.filter(([, value]) => isFinite(value))) {
    addRow("●", trace.label, rounded(value, VALUE_DIGITS))[0].style.color = trace.plotly.line.color;
  }
  readout.replaceChildren(table);
  readout.hidden = false;
  const {width, height} = readout.getBoundingClientRect(), gap = 16;
  const fitsRight = event.clientX + gap + width < document.documentElement.clientWidth;
  readout.style.left = `${Math.max(fitsRight ? event.clientX + gap : event.clientX - gap - width, 0)}px`;
  readout.style.top = `${Math.max(Math.min(event.clientY + gap, innerHeight - height), 0)}px`;
}

const panelsIn = figure => panels.filter(panel => figure.contains(panel.element));
const switches = [...document.querySelectorAll(".legend button")].filter(button =>
  panelsIn(button.closest("figure")).some(panel => panel.traces.some(trace => trace.label === button.textContent)));

function setHidden(label, isHidden) {
  hidden[isHidden ? "add" : "delete"](label);
  for (const button of switches) button.ariaPressed = String(!hidden.has(button.textContent));
  redraw(panels.filter(panel => panel.traces.some(trace => trace.label === label)));
}

for (const button of switches) {
  Object.assign(button, {disabled: false, ariaPressed: "true"});
  button.onclick = () => setHidden(button.textContent, !hidden.has(button.textContent));
}

const forms = [...document.querySelectorAll(".zoom")].map(form => [form, panelsIn(form.closest("figure"))[0]]);

function fillFields() {
  for (const [form, {clock, layout}] of forms) {
    const {from, to} = windows.get(clock) ?? {from: layout.xaxis.range[0], to: layout.xaxis.range[1]};
    [form.from.value, form.to.value] = [from, to].map(time => rounded(time, TIME_DIGITS));
  }
}

for (const [form, panel] of forms) {
  form.hidden = false;
  form.onchange = () => {
    const from = form.from.valueAsNumber, to = form.to.valueAsNumber;
    if (from < to) setWindow(panel, from, to); // Otherwise the reader has yet to change the other field.
  };
  form.all.onclick = () => setWindow(panel);
}

function showMoment(anchor) {
  const panel = panels.find(panel => Object.hasOwn(panel.moments, anchor));
  if (!panel) return;
  const {time, label} = panel.moments[anchor], half = MOMENT_S / panel.secondsPerUnit;
  panel.element.closest("details")?.setAttribute("open", "");
  setHidden(label, false);
  setWindow(panel, time - half, time + half, {anchor, time});
  document.getElementById(anchor).scrollIntoView();
}

for (const link of document.querySelectorAll("td a")) link.onclick = () => showMoment(link.hash.slice(1));
for (const details of document.querySelectorAll(".close-ups")) details.ontoggle = () => redraw(panelsIn(details));

const resized = () => panels.filter(panel => panel.width !== panel.element.clientWidth);
addEventListener("resize", () => redraw(resized()));
addEventListener("scroll", () => (readout.hidden = true));
addEventListener("beforeprint", () => {
  document.body.classList.add("printing");
  panels.forEach(draw);
});
addEventListener("afterprint", () => {
  document.body.classList.remove("printing");
  redraw(panels);
});

fillFields();
redraw(panels);
showMoment(location.hash.slice(1));
