// What is on the screen: one forecast, seen through the chosen symbol, portfolio and horizon.

import { mover } from "./format.js";

const REGIME_COLOURS = [
  "#5a8fd0", "#8593a6", "#d9a05b", "#4cc2a8", "#b48cf0", "#e87ea8", "#b5c95a", "#d9c9a8",
];
const SHORTEST_RECORD = 40; // rows, so that the first few outcomes are not drawn huge

export const regimeColour = (label) => REGIME_COLOURS[label % REGIME_COLOURS.length];

export function nearest(values, wanted) {
  const distances = values.map((value) => Math.abs(value - wanted));
  return distances.indexOf(Math.min(...distances));
}

/** A choice that the forecast does not offer falls back to its first. */
export function makeView({ forecast, rows, extras, choice, status, stored }) {
  const among = (values, chosen) => (values.includes(chosen) ? chosen : values[0]);
  const symbol = among(forecast.symbols, choice.symbol);
  const [equal, ...named] = Object.keys(forecast.portfolios).sort((a, b) => (b === "equal") - (a === "equal"));
  const portfolio = among(choice.view === "portfolio" ? [...named, equal] : [equal, ...named], choice.portfolio);
  const horizon = among(forecast.horizons, Number(choice.horizon));
  const risk = { horizons: forecast.horizons, ...forecast.portfolios[portfolio] };
  const riskLevel = Object.keys(risk.var).sort((a, b) => b - a)[0] ?? "0.99";
  const isShare = forecast.returns.kind === "simple";
  const riskIsShare = isShare && !risk.quantities;
  const step = forecast.horizons.indexOf(horizon);
  const widths = forecast.returns.quantiles[step].map((q) => q.at(-1) - q[0]).sort((a, b) => a - b);
  return {
    forecast, rows, extras, symbol, portfolio, horizon, step, risk, riskLevel, riskIsShare,
    stored,
    absentSymbol: choice.symbol !== symbol && choice.symbol,
    portfolios: [equal, ...named],
    riskStep: nearest(risk.horizons, horizon),
    unit: (!riskIsShare && risk.currency) || "",
    // A stored portfolio is scored on its 99% VaR over one bar, whatever else it publishes.
    scored: risk.version ? { level: "0.99", horizon: 1 } : { level: riskLevel, horizon: risk.horizons[0] },
    limitEvents: rows.flatMap((row) => (row.limit_events ?? []).map((event) => ({ ...event, time: row.time }))),
    bar: status?.bar,
    record: rows.slice(-Math.max(SHORTEST_RECORD, rows.filter((row) => row.seq).length)),
    column: forecast.symbols.indexOf(symbol),
    move: mover(isShare, widths[widths.length >> 1] / 4),
    loss: mover(riskIsShare, risk.var[riskLevel]?.[0] ?? risk.limits[0]?.limit ?? 1),
  };
}

/** A symbol's price in each row, or null. Those before a split are in the terms of the last row. */
export function closesOf(rows, symbol) {
  let split = 1;
  return rows.toReversed().map(({ columns, last, splits = [] }) => {
    const close = last[columns.get(symbol)] ?? null;
    const restated = close === null ? null : close / split;
    for (const [name, ratio] of splits) if (name === symbol) split *= ratio;
    return restated;
  }).reverse();
}

/** The chosen portfolio's realised P&L and stated VaR in a row of history, or null. */
export function outcome(view, row) {
  const scored = row.outcomes?.[view.portfolio];
  const limit = scored?.var[view.scored.level];
  return limit === undefined ? null : { pnl: scored.pnl, limit, breached: -scored.pnl > limit };
}
