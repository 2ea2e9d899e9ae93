// The two plots: the price running into its fan, and VaR against realised P&L.

import { byId, colour, fillKey } from "./dom.js";
import { drawEvents, eventGroups, eventMarks } from "./events.js";
import * as format from "./format.js";
import { closesOf, nearest, outcome } from "./view.js";

const AXIS_WIDTH = 64;
const fanColour = (opacity) => `rgba(88, 166, 255, ${opacity})`;
const line = (x, y, style, more = {}) => ({ x, y, mode: "lines", line: style, hoverinfo: "skip", ...more });

function plot(id, traces, { xaxis, yaxis, ...more }) {
  const { width, height } = byId(id).getBoundingClientRect();
  const page = getComputedStyle(document.documentElement);
  const font = { family: page.fontFamily, size: 0.85 * parseFloat(page.fontSize) };
  const axis = { fixedrange: true, zeroline: false, gridcolor: colour("line") };
  const layout = {
    width, height,
    margin: { l: 0, r: AXIS_WIDTH, t: 4, b: 22 },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    font: { ...font, color: colour("muted") },
    showlegend: false,
    hovermode: "x",
    hoverlabel: { bgcolor: colour("raised"), bordercolor: colour("quiet"), font: { ...font, color: colour("text") } },
    xaxis: { ...axis, showgrid: false, tickangle: 0, ...xaxis },
    yaxis: { ...axis, side: "right", ticklabelstandoff: 5, automargin: true, ...yaxis },
    ...more,
  };
  Plotly.react(id, traces, layout, { displayModeBar: false });
}

/** Rows stand at -n+1 … 0, so that nights and weekends take no room. */
const places = (rows) => rows.map((_, i) => i + 1 - rows.length);

function timeTicks(id, rows, bar, shareOfWidth = 1) {
  const room = Math.max(1, Math.floor((shareOfWidth * (byId(id).clientWidth - AXIS_WIDTH)) / 110));
  const at = new Set(Array.from({ length: room }, (_, i) => Math.floor(((i + 0.5) * rows.length) / room)));
  return {
    tickvals: [...at].map((i) => i + 1 - rows.length),
    ticktext: [...at].map((i) => format.moment(rows[i].time, bar, { short: true })),
  };
}

/** Pairs of level indices that lie about the median, widest first. */
function bands(levels) {
  const pairs = [0.01, 0.05, 0.25].map((low) => [nearest(levels, low), nearest(levels, 1 - low)]);
  return pairs.filter(([low, high], i) => low < high && String(pairs[i - 1]) !== String(pairs[i]));
}

export function drawFan({ forecast, rows: allRows, extras, symbol, column, bar }) {
  const { horizons, levels } = forecast;
  const reach = horizons.at(-1);
  const rows = allRows.slice(-Math.max(30, (byId("fan").clientWidth < 500 ? 3 : 4) * reach));
  const last = forecast.last[column];
  const ahead = [0, ...horizons];
  const quantile = (level) => [last, ...forecast.prices.quantiles.map((q) => q[column][level])];
  const pairs = bands(levels);
  const traces = pairs.flatMap(([low, high], i) => [
    line(ahead, quantile(low), { width: 0 }),
    line(ahead, quantile(high), { width: 0 }, { fill: "tonexty", fillcolor: fanColour(0.16 + 0.06 * i) }),
  ]);
  const sampled = extras.scenarios;
  if (sampled?.seq === forecast.seq && sampled.symbols[0] === symbol) {
    const style = { width: 1, color: colour("sampled") };
    traces.push(...sampled.paths.map((path) => line(ahead, [last, ...path.flat()], style, { name: "path" })));
  }
  const middle = nearest(levels, 0.5);
  const listed = [...new Set([middle, ...pairs.flat()])].sort((a, b) => b - a);
  const quantilesAt = (q, h) =>
    [`${format.bars(horizons[h])} ahead`, ...listed.map((i) => `${format.level(levels[i])}: ${format.price(q[column][i])}`)].join("<br>");
  const closes = closesOf(rows, symbol);
  traces.push(
    line(ahead, quantile(middle), { width: 1.5, color: colour("accent"), dash: "dot" }, {
      name: "median", hoverinfo: "text", text: ["", ...forecast.prices.quantiles.map(quantilesAt)],
    }),
    line(places(rows), closes, { width: 1.8, color: colour("text") }, {
      name: "price", connectgaps: true, hoverinfo: "text",
      text: rows.map((row, i) => `${format.moment(row.time, bar)}<br>${closes[i] === null ? "no price" : format.price(closes[i])}`),
    }),
    { x: [0], y: [last], mode: "markers", marker: { size: 7, color: colour("text") }, hoverinfo: "skip" },
  );
  const ticks = timeTicks("fan", rows, bar, rows.length / (rows.length + reach));
  const spanned = [...closes.filter((close) => close !== null), ...quantile(0), ...quantile(levels.length - 1)];
  const extent = Math.max(...spanned) - Math.min(...spanned) || 1;
  const decimals = Math.min(Math.max(-Math.floor(Math.log10(extent / 8)), 0), 12);
  const groups = eventGroups({ forecast, symbol });
  const marks = eventMarks(groups);
  const now = { type: "line", x0: 0, x1: 0, yref: "paper", y0: 0, y1: 1, layer: "below", line: { width: 1, dash: "dot", color: colour("quiet") } };
  // The text goes in first, since the plot takes the room that is left.
  drawEvents(groups);
  byId("fan-title").textContent = `${symbol}  ${format.price(last)}`;
  fillKey("fan-key", [
    ...pairs.map(([low, high], i) => [fanColour(0.22 + 0.2 * i), format.level(levels[high] - levels[low])]),
    [colour("sampled"), "sampled paths", "line"],
  ]);
  plot("fan", traces, {
    xaxis: {
      range: [1 - rows.length, reach],
      tickvals: [...ticks.tickvals, reach],
      ticktext: [...ticks.ticktext, `+${format.bars(reach)}`],
    },
    yaxis: { tickformat: `,.${decimals}f`, nticks: 8 },
    shapes: [now, ...marks.shapes],
    annotations: marks.annotations,
  });
}

export function drawProfitAndLoss(view) {
  const { record: rows, bar, loss } = view;
  const x = places(rows);
  const outcomes = rows.map((row) => outcome(view, row));
  const breaches = x.filter((_, i) => outcomes[i]?.breached);
  const describe = (scored, i) =>
    scored ? `${format.moment(rows[i].time, bar)}<br>P&amp;L ${loss(scored.pnl, true)}<br>VaR ${loss(scored.limit)}` : "";
  const traces = [
    {
      type: "bar", name: "pnl", x, y: outcomes.map((scored) => scored?.pnl ?? null),
      marker: { color: outcomes.map((scored) => colour(scored?.breached ? "bad" : "quiet")), line: { width: 0 } },
      hoverinfo: "text", hovertext: outcomes.map(describe),
    },
    line(x, outcomes.map((scored) => (scored ? -scored.limit : null)), { width: 1.5, color: colour("warn"), shape: "hvh" }, { name: "var" }),
    {
      name: "breaches", mode: "markers", hoverinfo: "skip", x: breaches, cliponaxis: false,
      y: outcomes.filter((scored) => scored?.breached).map((scored) => scored.pnl),
      marker: { size: 8, color: colour("bad"), line: { width: 1, color: colour("card") } },
    },
  ];
  const scored = outcomes.filter(Boolean).length;
  const note = { text: "No forecast has matured yet", showarrow: false, xref: "paper", yref: "paper", x: 0.5, y: 0.5 };
  plot("pnl", traces, {
    bargap: 0.2,
    xaxis: { range: [0.5 - rows.length, 0.5], ...timeTicks("pnl", rows, bar) },
    yaxis: { tickformat: view.riskIsShare ? ".3~%" : outcomes.some((one) => one?.limit > 2000) ? "~s" : ",~r", nticks: 8, visible: scored > 0, automargin: false },
    annotations: scored ? [] : [note],
  });
  fillKey("pnl-key", [
    [colour("quiet"), `P&L over ${format.bars(view.scored.horizon)}`],
    [colour("warn"), `${format.level(view.scored.level)} VaR`, "line"],
    [colour("bad"), `${breaches.length} breached of ${scored}`, "dot"],
  ]);
}
