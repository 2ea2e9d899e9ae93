// The list of symbols, and what the forecast says about each beside its figures.

import { byId, element, row } from "./dom.js";
import * as format from "./format.js";
import { Listing } from "./listing.js";
import { nearest } from "./view.js";

const LONGEST_UNRANKED = 100;
const DOUBTS = {
  "split?": "jumped as if by a split that nobody declared",
  stale: "has no new price, so its last one is carried",
  flat: "has not moved for many bars",
  young: "has had under 100 prices, so its forecast borrows from the other symbols",
  "left out": "is not forecast: it is too new, or has ended",
};

export const symbolList = new Listing("symbols");

/** A function from a symbol to its flags, the gravest first. */
export function flagsIn({ quality }) {
  const flagged = Object.entries({
    "split?": (quality.suspected_splits ?? []).map(({ symbol }) => symbol),
    stale: quality.stale, flat: quality.flat, young: quality.young, "left out": quality.left_out,
  }).map(([flag, names]) => [flag, new Set(names)]);
  return (name) => flagged.filter(([, names]) => names.has(name)).map(([flag]) => flag);
}

export const tags = (name, flags) =>
  flags.map((flag) => element("span", { className: `tag ${flag === "split?" ? "bad" : "warn"}`, title: `${name} ${DOUBTS[flag]}` }, flag));

export function splitText({ symbol, time, split }, bar) {
  const terms = split > 1 ? `${split}-for-1` : `1-for-${Math.round(1 / split)}`;
  return `${symbol} jumped on ${format.moment(time, bar)} as if by a ${terms} split`;
}

/** In the panel's order, or the riskiest first if they cannot all be shown. */
function symbolItems({ forecast, step }) {
  const [low, high] = [0.05, 0.95].map((level) => nearest(forecast.levels, level));
  const flagsOf = flagsIn(forecast);
  const items = forecast.symbols.map((name, column) => {
    const quantiles = forecast.returns.quantiles[step][column];
    return { name, flags: flagsOf(name), last: forecast.last[column], low: quantiles[low], high: quantiles[high] };
  });
  if (items.length > LONGEST_UNRANKED) items.sort((a, b) => a.low - b.low);
  return [...items, ...(forecast.quality.left_out ?? []).map((name) => ({ name, flags: flagsOf(name) }))];
}

/** The names at the head of the list, as it is searched and sorted. */
export const listedSymbols = (view) =>
  symbolList.arrange(symbolItems(view)).filter(({ last }) => last !== undefined).map(({ name }) => name);

export function drawSymbols(view, choose) {
  const { forecast, symbol, horizon, move } = view;
  const body = byId("symbols").tBodies[0];
  const hadFocus = body.contains(document.activeElement) && document.activeElement.title;
  const makeRow = ({ name, flags, last, low, high }) =>
    row(
      // On the press too, since the row may be redrawn before the button comes up.
      { className: name === symbol ? "chosen" : "", onclick: () => choose(name), onmousedown: () => choose(name) },
      element("td", {}, element("button", { title: name }, name), ...tags(name, flags.slice(0, 1))),
      last === undefined ? "–" : format.price(last),
      ...[low, high].map((quantile) => element("td", { className: "muted" }, last === undefined ? "–" : move(quantile, true))),
    );
  const [low, high] = [0.05, 0.95].map((level) => format.level(forecast.levels[nearest(forecast.levels, level)]));
  const columns = [["Symbol", "name"], ["Last", "last", true], [low, "low"], [high, "high", true]];
  const some = symbolList.draw(columns, symbolItems(view), makeRow);
  byId("symbols-note").textContent = [some, `move over ${format.bars(horizon)}`].filter(Boolean).join(" · ");
  [...body.querySelectorAll("button")].find(({ title }) => title === hadFocus)?.focus({ preventScroll: true });
}

/** Above the fan: the doubts about its symbol, and why it is not the one that was chosen. */
export function drawSymbolNotes({ forecast, symbol, absentSymbol, bar }) {
  const splits = (forecast.quality.suspected_splits ?? []).filter((one) => one.symbol === symbol);
  const notes = [
    absentSymbol && `${absentSymbol} is not in this forecast: it is too new, has ended or is not in the panel. This is ${symbol}.`,
    ...splits.map((one) => `${splitText(one, bar)}. It was learnt as a real move; if it was a split, declare it with --actions.`),
    ...flagsIn(forecast)(symbol).filter((flag) => flag !== "split?").map((flag) => `${symbol} ${DOUBTS[flag]}.`),
  ].filter(Boolean);
  Object.assign(byId("fan-note"), { textContent: notes.join(" "), hidden: !notes.length });
}
