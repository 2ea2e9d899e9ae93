"use strict";

const element = (id) => document.getElementById(id);
const series = JSON.parse(element("series").textContent);
const times = series.times;

const BLUE = "#1d5fd0", RED = "#c4302b", INK = "#1b2430", GREY = "#8b95a3", GRID = "#edf0f4";
const RIVALS = ["#e07b00", "#13905a", "#8a4fc7", "#d1558f", "#1aa3b8", "#8c6239", "#99991f",
  "#3d4b5c", "#c4302b"];
const REGIMES = ["#3b76d6", "#f0b03f", "#2fa37a", "#c95a8f", "#7a5cc2", "#58bfd0", "#8c6239", GREY];
const models = Object.keys(Object.values(series.horizons)[0].pit);
const colour = (model) => [BLUE, ...RIVALS][models.indexOf(model)];
const percentAxis = { tickformat: "~%", hoverformat: ".3%" };
const unitAxis = (text) => ({ title: { text }, hoverformat: ".4~g" });
const returnAxis = series.percent ? percentAxis : unitAxis("change");

function draw(target, traces, { xaxis, yaxis, ...rest } = {}) {
  const axis = { gridcolor: GRID, zerolinecolor: "#cfd6df", automargin: true };
  const timeAxis = series.timed ? { type: "date" } : { title: { text: "step" } };
  const layout = {
    font: { family: "system-ui, sans-serif", size: 12, color: "#566170" },
    margin: { l: 56, r: 8, t: 8, b: 28 },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    hovermode: "x unified",
    xaxis: { ...axis, ...(xaxis ?? { ...timeAxis, range: [times[0], times.at(-1)] }) },
    yaxis: { ...axis, ...yaxis },
    ...rest,
  };
  Plotly.react(target, traces, layout, { responsive: true, displayModeBar: false });
}

const line = (name, y, color, style = {}) =>
  ({ name, x: times, y, mode: "lines", line: { color, width: 1.5, ...style } });
const dots = (name, x, y, color, size) => ({ name, x, y, mode: "markers", marker: { color, size } });
const modelLines = (byModel) => Object.entries(byModel).map(([model, y], legendrank) => ({
  ...line(model, y, colour(model), model === "CRAFT" ? { width: 3 } : {}), legendrank,
})).reverse();

function band(name, low, high, opacity, x = times) {
  // Closed shapes, one for each unbroken run: a fill between two lines would bridge their gaps.
  const outline = { x: [], y: [] };
  let run = [];
  for (let i = 0; i <= x.length; i += 1) {
    if ((low[i] ?? null) !== null) {
      run.push(i);
    } else if (run.length) {
      const back = run.toReversed();
      outline.x.push(...run.map((j) => x[j]), ...back.map((j) => x[j]), null);
      outline.y.push(...run.map((j) => low[j]), ...back.map((j) => high[j]), null);
      run = [];
    }
  }
  const edge = (y) => ({ ...line(name, y, BLUE, { width: 0 }), x, legendgroup: name, showlegend: false });
  const area = { ...edge(), ...outline, showlegend: true, hoverinfo: "skip" };
  return [edge(low), edge(high), { ...area, fill: "toself", fillcolor: `rgba(29, 95, 208, ${opacity})` }];
}

/** The rows of a fan, which the report holds as 16-bit shares of a unit. */
function unpack({ unit, shares }) {
  const bytes = new DataView(Uint8Array.from(atob(shares), (letter) => letter.charCodeAt(0)).buffer);
  const length = series.fanTimes.length;
  const value = (at) => (bytes.getInt16(2 * at, true) === -32768 ? null : unit * bytes.getInt16(2 * at, true));
  return Array.from({ length: bytes.byteLength / 2 / length }, (_, row) =>
    Array.from({ length }, (_, i) => value(row * length + i)));
}

function drawFan(packed) {
  const [q01, q05, q25, median, q75, q95, q99, outcomes] = unpack(packed);
  const x = series.fanTimes;
  const missed = outcomes.map((outcome, i) => outcome < q01[i] || outcome > q99[i]);
  const where = (wanted) => outcomes.map((outcome, i) => (missed[i] === wanted ? outcome : null));
  draw("fan", [
    ...band("98%", q01, q99, 0.14, x), ...band("90%", q05, q95, 0.2, x), ...band("50%", q25, q75, 0.3, x),
    { ...line("median", median, BLUE, { width: 1 }), x },
    dots("outcome", x, where(false), INK, 3),
    dots("outside 98%", x, where(true), RED, 6),
  ], { yaxis: returnAxis });
}

function drawBreaches(shown) {
  draw("breaches", [
    dots("portfolio", times, shown.profits, GREY, 3),
    line("99% VaR", shown.limit, BLUE, { width: 1 }),
    dots("breach", shown.breachTimes, shown.breachProfits, RED, 7),
  ], { yaxis: returnAxis, hovermode: "closest" });
  draw("counts", [
    ...modelLines(shown.breachCounts),
    line("expected", shown.expectedBreaches, INK, { dash: "dash" }),
  ], { yaxis: { title: { text: "breaches so far" }, hoverformat: ".1~f" } });
}

function drawPortfolio() {
  const chosen = element("portfolio").selectedIndex;
  const shown = series.portfolios[chosen];
  [...element("portfolio-details").children].forEach((table, i) => { table.hidden = i !== chosen; });
  draw("profits", [
    ...band(`${shown.level} VaR`, shown.low, shown.high, 0.2),
    dots("profit", times, shown.profits, INK, 3),
    dots("breach", shown.breachTimes, shown.breachProfits, RED, 7),
  ], { yaxis: shown.percent ? percentAxis : unitAxis("profit"), hovermode: "closest" });
}

function drawHistograms(pit) {
  const tallest = Math.max(1.5, ...Object.values(pit).flat());
  models.forEach((model, i) => {
    const holder = element("pit");
    const target = holder.children[i] ?? holder.appendChild(document.createElement("div"));
    const x = pit[model].map((_, bin, bins) => (bin + 0.5) / bins.length);
    draw(target, [{ type: "bar", name: model, x, y: pit[model], marker: { color: colour(model) } }], {
      title: { text: model, font: { size: 13, color: INK } },
      margin: { l: 30, r: 12, t: 28, b: 24 },
      bargap: 0.08,
      xaxis: { range: [0, 1], dtick: 0.25, fixedrange: true },
      yaxis: { range: [0, 1.05 * tallest], hoverformat: ".2f", fixedrange: true },
      shapes: [{ type: "line", x0: 0, x1: 1, y0: 1, y1: 1, line: { color: INK, width: 1, dash: "dot" } }],
    });
  });
}

function drawRegimes() {
  const labels = [...new Set(series.regimes.flat())].filter((label) => label !== null).sort();
  const key = labels.map((label) => ({
    ...dots(`label ${label}`, [null], [null], REGIMES[label], 10), hoverinfo: "skip",
  }));
  const strip = {
    type: "heatmap", x: times, z: series.regimes, yaxis: "y2", showscale: false,
    y: series.regimes.map((_, factor) => `factor ${factor + 1}`), ygap: 3,
    zmin: 0, zmax: REGIMES.length - 1, hovertemplate: "%{y}: label %{z}<extra></extra>",
    colorscale: REGIMES.map((color, label) => [label / (REGIMES.length - 1), color]),
  };
  const paths = { ...line("effective paths", series.effectivePaths, INK, { width: 1 }), showlegend: false };
  draw("regimes", [strip, paths, ...key], {
    hovermode: "closest",
    yaxis: { domain: [0, 0.52], rangemode: "tozero", title: { text: "effective paths" } },
    yaxis2: { domain: [0.58, 1], autorange: "reversed", showgrid: false, automargin: true },
  });
}

function redraw() {
  const horizon = element("horizon").value;
  const shown = series.horizons[horizon];
  for (const block of document.querySelectorAll("[data-horizon]")) {
    block.hidden = block.dataset.horizon !== horizon;
  }
  drawFan(shown.fans[element("symbol").selectedIndex]);
  draw("gains", modelLines(shown.gains[element("loss").value]), {
    yaxis: { tickformat: "~%", hoverformat: ".2%" }, showlegend: true,
  });
  drawBreaches(shown);
  drawHistograms(shown.pit);
}

const choices = {
  horizon: Object.keys(series.horizons),
  symbol: series.symbols,
  loss: Object.keys(Object.values(series.horizons)[0].gains),
};
for (const [id, options] of Object.entries(choices)) {
  element(id).append(...options.map((option) => new Option(option)));
  element(id).addEventListener("change", redraw);
}
if (series.fanTimes.length < times.length) {
  element("fan-note").textContent = `With so many symbols, ${series.fanTimes.length} of the origins are drawn.`;
}
element("gains-section").hidden = models.length === 1;
redraw();
drawRegimes();

element("portfolios").hidden = series.portfolios.length === 0;
element("portfolio").append(...series.portfolios.map(({ title }) => new Option(title)));
element("portfolio").addEventListener("change", drawPortfolio);
if (series.portfolios.length) drawPortfolio();
