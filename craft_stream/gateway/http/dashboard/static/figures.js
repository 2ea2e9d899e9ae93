// The headline tiles and the calibration gauges.

import { byId, element, tile } from "./dom.js";
import * as format from "./format.js";
import { ownTiles, riskTiles } from "./portfolio.js";
import { nearest } from "./view.js";

const VERDICTS = {
  ok: ["good", "Calibrated"],
  warning: ["warn", "Warning"],
  failed: ["bad", "Failed"],
  too_early: ["", "Too early"],
};
const HEDGES = {
  pair: ["Hedged pair", "The two most correlated symbols, one against the other."],
  tightest: ["Tightest hedge", "The combination of similar symbols with the least variance."],
  long_short: ["Long-short", "A random half of the symbols against the other half."],
  momentum: ["Momentum", "Recent winners against recent losers."],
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

/** The observed rate about its target, over the range that luck alone would give. */
function gauge(label, target, seen, trials, meaning = "") {
  const deviations = (seen - target) / Math.sqrt((target * (1 - target)) / Math.max(trials, 1));
  const place = `${50 + 12 * Math.max(-4, Math.min(4, deviations))}%`;
  const tone = Math.abs(deviations) <= 2 ? "good" : Math.abs(deviations) <= 3.7 ? "warn" : "bad";
  const title = `Target ${format.level(target)}. The grey band is two standard errors wide each way.`;
  return [
    element("span", { className: "muted", title: meaning }, label),
    element("div", { className: `gauge ${tone}`, title },
      element("i", { className: "luck", style: { left: "26%", right: "26%" } }),
      element("i", { className: "target" }),
      seen === null ? "" : element("i", { className: "seen", style: { left: place } })),
    element("b", {}, orDash(seen, format.share)),
  ];
}

/** Hedges are judged at fewer horizons, so these are of the nearest. */
function hedgeGauges(hedges = {}, wanted) {
  const judged = Object.entries(hedges).filter(([, { scored }]) => scored[0]);
  if (!judged.length) return [];
  const { horizons } = judged[0][1];
  const step = nearest(horizons, wanted);
  return [
    element("h3", {}, `Hedges: 99% VaR breached, long or short, at ${format.bars(horizons[step])}`),
    ...judged.flatMap(([name, { scored, breaches }]) => {
      const [label, meaning] = HEDGES[name] ?? [name];
      return gauge(label, 0.01, breaches[step], (2 * scored[step]) / horizons[step], meaning);
    }),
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
    ...hedgeGauges(record.hedges, horizon),
    record.reason ? element("p", { className: tone ? `toned ${tone}` : "muted" }, record.reason) : "",
  );
  byId("calibration-note").textContent = `whole panel · last ${format.count(record.scored[step])} at ${format.bars(horizon)}`;
}
