// The portfolio view: its headline figures, positions and limits.

import { byId, element, fillTable, row, tile } from "./dom.js";
import * as format from "./format.js";
import { Listing } from "./listing.js";
import { flagsIn, splitText, tags } from "./symbols.js";

const MEASURES = { var: "VaR", es: "ES" };
const ZONES = { green: ["good", "Green"], yellow: ["warn", "Yellow"], red: ["bad", "Red"] };
const LIMIT_STATES = {
  within: ["good", "within"],
  breached: ["bad", "breached"],
  unmeasurable: ["bad", "not measurable"],
  removed: ["", "removed"],
};
const NEARLY_USED = 0.9;

export const positionList = new Listing("positions");

const limitName = ({ measure, level, horizon }) => `${format.level(level)} ${MEASURES[measure]}, ${format.bars(horizon)}`;
const limitTone = ({ state, use }) => (state === "within" && use > NEARLY_USED ? "warn" : LIMIT_STATES[state][0]);
const meter = (share, tone = "") =>
  element("div", { className: `meter ${tone}` }, element("i", { style: { width: `${100 * Math.min(share, 1)}%` } }));

/** VaR and ES, which every portfolio has. */
export function riskTiles({ portfolio, risk, riskLevel, riskStep, loss, unit }) {
  const over = `${portfolio} · ${format.bars(risk.horizons[riskStep])}${unit && ` · ${unit}`}`;
  const figure = (measure) => (risk[measure][riskLevel] ? loss(risk[measure][riskLevel][riskStep]) : "–");
  const tone = risk.reason ? "bad" : "";
  return [
    tile(`VaR ${format.level(riskLevel)}`, figure("var"), over, tone),
    tile(`Expected shortfall ${format.level(riskLevel)}`, figure("es"), over, tone),
  ];
}

function limitTile(limits) {
  if (!limits.length) return tile("Use of limit", "–", "no limit is set");
  const worst = limits.toSorted((a, b) => b.use - a.use)[0];
  const use = worst.state === "unmeasurable" ? "Unknown" : format.share(worst.use, 0);
  return tile("Use of limit", use, limitName(worst), limitTone(worst));
}

function pricesTile({ status, reason, stale_bars: oldest, flat = [] }) {
  if (reason) return tile("Its prices", status === "stale" ? "Stale" : "Missing", reason, "bad");
  if (oldest) return tile("Its prices", "Carried", `the oldest for ${format.bars(oldest)}`, "warn");
  if (flat.length) return tile("Its prices", "Some flat", format.some(flat), "warn");
  return tile("Its prices", "Complete", "all from this bar");
}

/** A stored portfolio is judged on its own prices and record, never on the panel's. */
export function ownTiles({ risk }) {
  const { zone, scored, breaches } = risk.track_record;
  const [tone, name] = ZONES[zone] ?? ["", "Too early"];
  return [
    limitTile(risk.limits),
    pricesTile(risk),
    tile("99% VaR breached", `${breaches} of ${scored}`, "this portfolio · 1 bar"),
    tile("Basel zone", name, "this portfolio's own record", risk.reason && zone === "green" ? "" : tone),
  ];
}

function problemsOf(name, risk) {
  const breached = (risk.limits ?? []).filter(({ state }) => state === "breached");
  return [
    risk.reason && `${name} ${risk.status === "stale" ? "is stale" : "cannot be measured"}: ${risk.reason}.`,
    breached.length && `${name} is over its limit on ${breached.map(limitName).join(" and on ")}.`,
  ].filter(Boolean);
}

/** In either view: what is wrong with the chosen portfolio, and which others need a look. */
export function drawPortfolioAlert({ forecast, portfolio, risk, stored, bar }) {
  const problems = problemsOf(portfolio, risk);
  const others = Object.entries(forecast.portfolios).filter(([name, other]) => name !== portfolio && problemsOf(name, other).length);
  if (others.length > 2) problems.push(`Over a limit, stale or not measurable: ${others.map(([name]) => name).join(", ")}.`);
  else problems.push(...others.flatMap(([name, other]) => problemsOf(name, other)));
  const notes = [...(risk.warnings ?? [])];
  const splits = (forecast.quality.suspected_splits ?? []).filter(({ symbol }) => risk.symbols?.includes(symbol));
  if (splits.length) notes.push(format.some(splits.map((one) => splitText(one, bar)), 2));
  const newest = stored?.[portfolio];
  if (newest?.version > risk.version) {
    notes.push(`version ${newest.version} is stored and takes effect with forecast ${format.count(newest.from_seq)}; these figures are of version ${risk.version}`);
  }
  const text = [...problems, ...notes.map((one) => `${portfolio}: ${one}.`)].join(" ");
  const alert = Object.assign(byId("portfolio-alert"), { hidden: !text, className: problems.length ? "bad" : "warn" });
  if (alert.textContent !== text) alert.textContent = text;
}

export function drawPositions({ forecast, risk, riskLevel, riskStep, loss, unit }) {
  const shares = risk.contributions?.[riskLevel][riskStep];
  const largest = Math.max(...(shares ?? []).map(Math.abs)) || 1;
  const lasts = new Map(forecast.symbols.map((symbol, column) => [symbol, forecast.last[column]]));
  const doubt = (symbol) =>
    risk.missing.includes(symbol) ? "no forecast"
      : risk.stale && Object.hasOwn(risk.stale, symbol) ? `${format.bars(risk.stale[symbol])} old`
        : risk.flat?.includes(symbol) ? "flat" : "";
  const flagsOf = flagsIn(forecast);
  const items = risk.symbols.map((name, i) => ({
    name, flags: flagsOf(name), doubt: doubt(name), last: lasts.get(name),
    amount: (risk.quantities ?? risk.weights)[i], exposure: risk.exposures?.[i], share: shares?.[i],
  }));
  items.sort((a, b) => Boolean(b.doubt) - Boolean(a.doubt) || (shares ? Math.abs(b.share) - Math.abs(a.share) : 0));
  const makeRow = ({ name, flags, doubt, last, amount, exposure, share }) =>
    row({},
      element("td", { className: "name", title: name }, name, ...tags(name, flags.filter((flag) => ["young", "split?"].includes(flag)))),
      format.amount(amount),
      element("td", { className: doubt && "warn toned" }, [last !== undefined && format.price(last), doubt].filter(Boolean).join(" · ")),
      shares ? loss(exposure) : "–",
      shares ? loss(share, true) : "–",
      element("td", { className: "bar" }, shares ? meter(Math.abs(share) / largest, share < 0 ? "good" : "info") : ""));
  const net = risk.exposures?.reduce((total, value) => total + value, 0);
  const totals = shares ? [row({ className: "total" }, "Net of all", "", "", loss(net), loss(risk.es[riskLevel][riskStep], true), "")] : [];
  const columns = [
    ["Symbol", "name"], [risk.quantities ? "Quantity" : "Weight", "amount", true], ["Last", "last", true],
    ["Exposure", "exposure", true], [`Part of ${format.level(riskLevel)} ES`, "share", true], [""],
  ];
  const some = positionList.draw(columns, items, makeRow, totals);
  byId("positions-note").textContent = [`version ${risk.version}`, some, format.bars(risk.horizons[riskStep]), unit].filter(Boolean).join(" · ");
}

export function drawLimits({ portfolio, risk, limitEvents, loss, bar }) {
  const limits = risk.limits.flatMap((limit) => [
    element("span", {}, limitName(limit)),
    element("span", { className: "muted" }, `${limit.value === null ? "–" : loss(limit.value)} of ${loss(limit.limit)}`),
    element("b", { className: `toned ${limitTone(limit)}` }, limit.state === "unmeasurable" ? "unknown" : format.share(limit.use, 0)),
    meter(limit.use ?? 0, limitTone(limit)),
  ]);
  byId("limits").replaceChildren(...(limits.length ? limits : [element("span", { className: "muted" }, "No limit is set.")]));
  const rows = limitEvents.filter((event) => event.portfolio === portfolio).toReversed().map((event) => {
    const [tone, state] = LIMIT_STATES[event.state];
    return row({ title: event.reason }, format.moment(event.time, bar), limitName(event), element("td", { className: `toned ${tone}` }, state));
  });
  fillTable("limit-events", rows.length ? ["Recent events", "", ""] : [], rows);
}
