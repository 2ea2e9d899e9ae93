// Why the forecast is what it is: the regimes, their correspondence, and the heaviest analogs,
// and how the symbols move together.

import { byId, drawing, element, fillKey, fillTable, row } from "./dom.js";
import * as format from "./format.js";
import { regimeColour } from "./view.js";

const swatch = (label, more = {}) => ({
  "--swatch": label === undefined ? "transparent" : regimeColour(label),
  ...more,
});
const sum = (values) => values.reduce((total, value) => total + value, 0);

function runs(rows, factor) {
  const found = [];
  for (const { time, labels } of rows) {
    const label = labels?.[factor];
    if (!found.length || found.at(-1).label !== label) found.push({ label, time, length: 0 });
    found.at(-1).length += 1;
  }
  return found;
}

export function drawTimeline({ forecast, record: rows, bar }) {
  const block = ({ label, time, length }) =>
    element("i", {
      style: swatch(label, { "flex-grow": length }),
      title: label === undefined ? "" : `Regime ${label}: ${format.bars(length)} from ${format.moment(time, bar)}`,
    });
  byId("regimes").replaceChildren(
    ...forecast.diagnostics.labels.flatMap((_, factor) => [
      element("div", { className: "strip" }, ...runs(rows, factor).map(block)),
      element("span", {}, `Factor ${factor + 1}`),
    ]),
  );
  const seen = [...new Set(rows.flatMap((past) => past.labels ?? []))].sort();
  fillKey("regimes-key", seen.map((label) => [regimeColour(label), `regime ${label}`]));
}

/** An answer about an earlier forecast stays up until the next comes, but says so. */
function isThere(id, answer, forecast, note) {
  const isBehind = Boolean(answer) && answer.seq !== forecast.seq;
  byId(id).classList.toggle("behind", isBehind);
  const absent = answer === null ? "not available" : "loading…";
  byId(`${id}-note`).textContent = isBehind ? `of forecast ${format.count(answer.seq)}` : answer ? note : absent;
  if (!answer) byId(id).replaceChildren();
  return Boolean(answer);
}

function shares(counts) {
  const part = (count, label) => {
    const share = count / sum(counts);
    const properties = { style: swatch(label, { "flex-grow": count }), title: `Regime ${label}: ${format.share(share)}` };
    return element("span", properties, share >= 0.18 ? Math.round(100 * share) : "");
  };
  return element("div", { className: "shares" }, ...counts.map(part));
}

export function drawCorrespondence({ forecast, extras: { correspondence } }) {
  if (!isThere("correspondence", correspondence, forecast, "regimes that followed, %")) return;
  const table = correspondence.table.toSorted((a, b) => String(a.key).localeCompare(b.key));
  const today = String(forecast.diagnostics.labels);
  const chip = (label) => element("span", { className: "chip", style: swatch(label) }, label);
  const rows = table.map(({ key, counts }) =>
    row(
      { className: String(key) === today ? "chosen" : "" },
      element("td", {}, ...key.map(chip)),
      element("td", { className: "muted" }, format.count(sum(counts[0]))),
      ...counts.map(shares),
    ));
  const factors = table[0].counts.map((_, i) => element("th", { className: "factor" }, `Factor ${i + 1}`));
  fillTable("correspondence", ["From", "Cases", ...factors], rows);
}

export function drawCorrelation({ forecast, extras: { correlation }, symbol }) {
  const some = correlation?.symbols.length < forecast.symbols.length ? "first listed, " : "";
  if (!isThere("correlation", correlation, forecast, `${some}over ${format.bars(correlation?.horizon ?? 1)}, %`)) return;
  const { symbols, matrix } = correlation;
  const cell = (value, i, j) => {
    const hue = value < 0 ? "var(--warn)" : "var(--accent)";
    const background = `color-mix(in srgb, ${hue} ${i === j ? 0 : 65 * Math.abs(value)}%, var(--raised))`;
    const title = `${symbols[i]} and ${symbols[j]}`;
    return element("td", { title, style: { background } }, i === j ? "" : format.count(100 * value));
  };
  const rows = matrix.map((values, i) =>
    row({ className: symbols[i] === symbol ? "own" : "" },
      `${i + 1} ${symbols[i]}`, ...values.map((value, j) => cell(value, i, j))));
  const width = `${75 / symbols.length}%`;
  fillTable("correlation", ["", ...symbols.map((_, i) => element("th", { style: { width } }, i + 1))], rows);
}

function sparkline(steps, moves, extent) {
  const points = moves.map((move, i) => `${steps[i] / steps.at(-1)},${-move / extent}`);
  return drawing("svg", { viewBox: "0 -1.1 1 2.2", preserveAspectRatio: "none", class: moves.at(-1) < 0 ? "bad" : "good" },
    drawing("line", { x1: 0, x2: 1 }),
    drawing("polyline", { points: ["0,0", ...points].join(" ") }));
}

export function drawAnalogs({ forecast, extras: { analogs }, symbol, move, bar }) {
  const answer = analogs && analogs.symbols[0] !== symbol ? undefined : analogs;
  if (!isThere("analogs", answer, forecast, `what ${symbol} did next, rescaled`)) return;
  const paths = analogs.analogs.map(({ returns }) => returns.map((step) => step[0]));
  const extent = Math.max(...paths.flat().map(Math.abs)) || 1;
  const rows = analogs.analogs.map(({ time, weight }, i) =>
    row({},
      format.moment(time, bar),
      element("td", { className: "muted" }, format.share(weight, weight < 0.01 ? 3 : 1)),
      sparkline(analogs.horizons, paths[i], extent),
      move(paths[i].at(-1), true)));
  fillTable("analogs", ["Origin", "Weight", "", format.bars(analogs.horizons.at(-1))], rows);
}
