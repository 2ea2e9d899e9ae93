// Scheduled events on the fan. Plotly reads text as markup, so it is given only their numbers.

import { byId, colour, element } from "./dom.js";
import * as format from "./format.js";

const MOST_NAMED = 3;

/** The chosen symbol's events, grouped by the first horizon that they widen. */
export function eventGroups({ forecast, symbol }) {
  const own = (forecast.events ?? []).filter(({ symbols }) => symbols.includes(symbol));
  const isHigh = ({ importance }) => importance?.toLowerCase() === "high";
  return forecast.horizons
    .map((horizon, step) => ({
      horizon,
      from: forecast.horizons[step - 1] ?? 0,
      events: own.filter((event) => event.horizon === horizon).sort((a, b) => isHigh(b) - isHigh(a)),
    }))
    .filter(({ events }) => events.length);
}

/** For the fan's layout: a numbered strip over the bars in which each group falls. */
export function eventMarks(groups) {
  return {
    shapes: groups.map(({ from, horizon }) => ({
      type: "rect", x0: from, x1: horizon, yref: "paper", y0: 0, y1: 1, layer: "below",
      fillcolor: colour("warn"), opacity: 0.14, line: { width: 0 },
    })),
    annotations: groups.map(({ from, horizon }, i) => ({
      text: String(i + 1), x: (from + horizon) / 2, yref: "paper", y: 1, yanchor: "top",
      showarrow: false, font: { color: colour("warn"), weight: 700 },
    })),
  };
}

export function drawEvents(groups) {
  const described = ({ name, time }) => `${name} (${time.replace("T", " ").replace(/(:00)?Z$/, " UTC")})`;
  const item = ({ horizon, events }, i) =>
    element("li", { title: `Within ${format.bars(horizon)}: ${events.map(described).join(", ")}` },
      element("b", { className: "warn toned" }, i + 1), " ", format.some(events.map(described), MOST_NAMED));
  byId("fan-events").replaceChildren(...groups.map(item));
  byId("fan-events").hidden = !groups.length;
}
