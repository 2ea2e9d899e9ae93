// The headline tiles, the list of symbols and the calibration gauges.

import { byId, element, fillTable, row, tile } from "./dom.js";
import * as format from "./format.js";
import { ownTiles, riskTiles } from "./portfolio.js";
import { nearest } from "./view.js";

const VERDICTS = {
  ok: ["good", "Calibrated"],
  warning: ["warn", "Warning"],
  failed: ["bad", "Failed"],
  too_early: ["", "Too early"],
};

const orDash = (value, show) => (value === null ? "–" : show(value));

export function drawTiles(view) {
  const tiles = view.risk.version ? ownTiles(view) : panelTiles(view);
  byId("tiles").replaceChildren(...riskTiles(view), ...tiles);
}

function panelTiles({ forecast, step }) {
  const record = forecast.track_record;
  const scored = `last ${format.count(record.scored[step])}`;
  const [tone, verdict] = VERDICTS[record.status] ?? ["", record.status];
  return [
    tile("99% VaR breached", orDash(record.breaches["0.99"][step], format.share), `equal weights · ${scored}`),
    tile("90% range held", orDash(record.coverage["0.9"][step], format.share), `all symbols · ${scored}`),
    tile("Skill", orDash(record.skill[step], (skill) => format.share(skill, 1, true)), "against a plain bootstrap"),
    tile("Track record", verdict, record.reason || "by binomial tests", tone),
  ];
}

export function drawSymbols({ forecast, symbol, horizon, step, move }, choose) {
  const [low, high] = [0.05, 0.95].map((level) => nearest(forecast.levels, level));
  const { stale, flat } = forecast.quality;
  const hadFocus = byId("symbols").contains(document.activeElement) && document.activeElement.title;
  const rows = forecast.symbols.map((name, column) => {
    const quantiles = forecast.returns.quantiles[step][column];
    const doubt = stale.includes(name) ? "No new price: the last one is carried"
      : flat.includes(name) ? "The price has not moved for many bars" : "";
    const tone = doubt && "warn toned";
    const last = format.price(forecast.last[column]);
    return row(
      // On the press too, since the row may be redrawn before the button comes up.
      { className: name === symbol ? "chosen" : "", onclick: () => choose(name), onmousedown: () => choose(name) },
      element("button", { className: tone, title: name }, name),
      element("td", { className: tone, title: doubt }, last),
      element("td", { className: "muted" }, move(quantiles[low], true)),
      element("td", { className: "muted" }, move(quantiles[high], true)),
    );
  });
  fillTable("symbols", ["", "Last", ...[low, high].map((i) => format.level(forecast.levels[i]))], rows);
  byId("symbols-note").textContent = `move over ${format.bars(horizon)}`;
  rows[forecast.symbols.indexOf(hadFocus)]?.querySelector("button").focus({ preventScroll: true });
}

/** The observed rate about its target, over the range that luck alone would give. */
function gauge(label, target, seen, trials) {
  const deviations = (seen - target) / Math.sqrt((target * (1 - target)) / Math.max(trials, 1));
  const place = `${50 + 12 * Math.max(-4, Math.min(4, deviations))}%`;
  const tone = Math.abs(deviations) <= 2 ? "good" : Math.abs(deviations) <= 3.7 ? "warn" : "bad";
  const title = `Target ${format.level(target)}. The grey band is two standard errors wide each way.`;
  return [
    element("span", { className: "muted" }, label),
    element("div", { className: `gauge ${tone}`, title },
      element("i", { className: "luck", style: { left: "26%", right: "26%" } }),
      element("i", { className: "target" }),
      seen === null ? "" : element("i", { className: "seen", style: { left: place } })),
    element("b", {}, orDash(seen, format.share)),
  ];
}

export function drawCalibration({ forecast, horizon, step }) {
  const record = forecast.track_record;
  const trials = record.scored[step] / horizon; // outcomes overlap, so only one in h is new
  const ascending = (table) => Object.entries(table).sort(([a], [b]) => a - b);
  const [tone] = VERDICTS[record.status] ?? [""];
  byId("calibration").replaceChildren(
    ...ascending(record.coverage).flatMap(([level, seen]) =>
      gauge(`${format.level(level)} range held`, Number(level), seen[step], trials)),
    ...ascending(record.breaches).flatMap(([level, seen]) =>
      gauge(`${format.level(level)} VaR breached`, 1 - level, seen[step], trials)),
    record.reason ? element("p", { className: tone ? `toned ${tone}` : "muted" }, record.reason) : "",
  );
  byId("calibration-note").textContent = `whole panel · last ${format.count(record.scored[step])} at ${format.bars(horizon)}`;
}
