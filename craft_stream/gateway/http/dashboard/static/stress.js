// The stress form: what the chosen portfolio would make if some symbols made given moves.

import { byId, element, fillTable, row } from "./dom.js";
import * as format from "./format.js";
import { nearest } from "./view.js";

const MOST_SYMBOLS = 100;

/** The moves as the user typed them, in percent unless the panel forecasts differences. */
const moves = new Map();
let latestRequest = 0;

export function resetStress() {
  moves.clear();
  latestRequest += 1;
  byId("stress-symbol").value = "";
  showMessage("");
}

function showMessage(text, tone = "muted") {
  byId("stress-result").replaceChildren(element("p", { className: tone }, text));
  byId("stress-symbols").replaceChildren();
}

export function drawStressForm({ forecast, risk, horizon }) {
  const options = byId("stress-options");
  if (options.dataset.symbols !== String(forecast.symbols)) {
    options.dataset.symbols = forecast.symbols;
    options.replaceChildren(...forecast.symbols.map((symbol) => new Option(symbol)));
  }
  byId("stress-symbol").placeholder = risk.symbols?.find((symbol) => !risk.missing.includes(symbol)) ?? forecast.symbols[0];
  byId("stress-unit").textContent = forecast.returns.kind === "simple" ? "%" : "";
  byId("stress-note").textContent = `over ${format.bars(horizon)}`;
}

function showAnswer(answer, { portfolio, loss, move, unit }) {
  const risk = answer.portfolios[portfolio];
  const step = risk.horizons.indexOf(answer.horizon);
  const [low, high] = [0.05, 0.95].map((level) => nearest(answer.levels, level));
  const range = `${format.level(answer.levels[high] - answer.levels[low])} range`;
  const level = Object.keys(risk.var).sort((a, b) => b - a)[0];
  const facts = !level ? [] : [
    [`Mean P&L${unit && `, ${unit}`}`, loss(risk.mean[step], true)],
    [range, `${loss(risk.quantiles[step][low], true)} to ${loss(risk.quantiles[step][high], true)}`],
    [`${format.level(level)} VaR and ES`, `${loss(risk.var[level][step])} and ${loss(risk.es[level][step])}`],
  ];
  const size = answer.distance ? `A move of ${answer.distance.toFixed(1)} standard deviations` : "A move";
  byId("stress-result").replaceChildren(
    element("dl", {}, ...facts.flatMap(([name, fact]) => [element("dt", {}, name), element("dd", {}, fact)])),
    element("p", { className: "bad toned" }, risk.reason),
    element("p", { className: "muted" }, `${size}, on forecast ${format.count(answer.seq)} and version ${risk.version}.`),
  );
  const rows = answer.symbols.map((symbol, column) => {
    const quantiles = answer.returns.quantiles[0][column];
    return row({ className: moves.has(symbol) ? "chosen" : "" },
      element("td", { className: "name", title: symbol }, symbol),
      move(answer.returns.mean[0][column], true),
      element("td", { className: "muted" }, moves.has(symbol) ? "given" : `${move(quantiles[low], true)} to ${move(quantiles[high], true)}`));
  });
  fillTable("stress-symbols", ["", "Mean move", range], rows);
}

/** Asks again about the moves entered so far. */
export async function runStress(view, stream) {
  const request = ++latestRequest;
  if (!moves.size || !view.risk.version) return;
  const { forecast, portfolio, risk, horizon } = view;
  const scale = forecast.returns.kind === "simple" ? 0.01 : 1;
  const held = risk.symbols.filter((symbol) => forecast.symbols.includes(symbol));
  const answer = await stream.ask({
    type: "stress", horizon, horizons: [horizon], portfolios: [portfolio],
    moves: Object.fromEntries([...moves].map(([symbol, size]) => [symbol, scale * size])),
    symbols: [...new Set([...moves.keys(), ...held])].slice(0, MOST_SYMBOLS),
  }, { withErrors: true });
  if (request !== latestRequest) return;
  if (answer?.type === "stress") showAnswer(answer, view);
  else showMessage(answer?.message ?? "The gateway did not answer.", "bad toned");
}

export function addMove(view, stream) {
  const symbol = byId("stress-symbol").value || byId("stress-symbol").placeholder;
  const size = byId("stress-move").valueAsNumber;
  if (view.forecast.quality.left_out?.includes(symbol)) return showMessage(`${symbol} is not forecast: it is too new, or has ended.`, "bad toned");
  if (!view.forecast.symbols.includes(symbol)) return showMessage(`The panel has no symbol “${symbol}”.`, "bad toned");
  if (view.forecast.returns.kind === "simple" && size <= -100) return showMessage("A price cannot fall by 100% or more.", "bad toned");
  moves.set(symbol, size);
  return runStress(view, stream);
}
