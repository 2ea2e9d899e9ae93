// Whether the figures on the screen can be believed. Redrawn on a timer, since silence is news.

import { byId, element } from "./dom.js";
import * as format from "./format.js";

const STATES = {
  warming_up: ["Warming up", "info"],
  stale: ["Stale", "bad"],
  market_shut: ["Market shut", "warn"],
  feed_down: ["Feed down", "bad"],
  ended: ["Ended", "warn"],
};

function assess({ forecast, status, connected, sentAsFresh, clockOffset, notice }) {
  if (notice) return { label: notice.label, tone: "warn", why: notice.text };
  if (connected === false && status?.state !== "ended") {
    return { label: "Disconnected", tone: "bad", why: "The gateway does not answer. Reconnecting." };
  }
  const source = forecast?.freshness.source;
  const isUnexpired = Date.now() + clockOffset < Date.parse(forecast?.freshness.expires_at);
  if (sentAsFresh && isUnexpired) return { label: "Live", tone: "good", current: true };
  if (status?.state === "ended" && source === "replay") {
    return { label: "Replay ended", tone: "info", current: true };
  }
  if (status && status.state !== "live") {
    const [label, tone] = STATES[status.state] ?? [status.state, "warn"];
    const toGo = status.bars_until_forecast ? `${format.bars(status.bars_until_forecast)} to go` : "";
    const details = [toGo, status.detail].filter(Boolean).join("; ");
    return { label, tone, why: details ? `${label}: ${details}.` : `${label}.` };
  }
  if (source === "replay") return { label: "Replay", tone: "info", current: true };
  if (source === "backfill") return { label: "Backfill", tone: "warn", why: "Catching up on past bars." };
  if (source === "live") return { label: "Stale", tone: "bad", why: "The next forecast is overdue." };
  return { label: "Connecting", tone: "" };
}

function feedFacts({ forecast, status, clockOffset }, { label, tone }) {
  const { stale, flat, gaps, bars_since_gap: sinceGap, origins } = forecast.quality;
  const { young = [], left_out: leftOut = [], suspected_splits: splits = [] } = forecast.quality;
  const doubtful = [...new Set([...stale, ...flat])];
  const named = (title, names, tone) => (names.length ? [[title, format.some(names, 3), tone]] : []);
  const published = Date.now() + clockOffset - Date.parse(forecast.freshness.published_at);
  return [
    ["State", [label, status?.bar && `${status.bar} bars`].filter(Boolean).join(" · "), tone],
    ["Published", `${format.age(published)} ago`],
    ["Stale or flat", format.some(doubtful, 3) || "none", doubtful.length ? "warn" : ""],
    ...named("Young", young, "warn"),
    ...named("Left out", leftOut, "warn"),
    ...named("Suspected splits", [...new Set(splits.map(({ symbol }) => symbol))], "bad"),
    ["Gaps in the input", gaps ? `${gaps}, the last ${format.bars(sinceGap)} ago` : "none"],
    ["History", `${format.count(origins)} origins`],
    ["Last refit", `${format.bars(forecast.diagnostics.refit_age)} ago`],
  ];
}

function write(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text; // a screen reader hears each write
}

export function drawHealth(state) {
  const { forecast, status } = state;
  const found = assess(state);
  write("state", found.label);
  byId("state").className = byId("alert").className = found.tone;
  byId("alert").hidden = !found.why;
  const time = forecast ? format.moment(forecast.time, status?.bar) : "";
  const asOf = time.includes(":") ? `${time} UTC` : time;
  const caveat = forecast && `These figures are from ${asOf} and are not current.`;
  write("alert", [found.why, caveat].filter(Boolean).join(" "));
  write("as-of", forecast ? `Forecast ${format.count(forecast.seq)} · ${asOf}` : "");
  document.body.classList.toggle("outdated", !found.current);
  document.body.classList.toggle("empty", !forecast);
  document.title = [state.choice.panel, found.label, "craft-stream"].filter(Boolean).join(" · ");
  if (!forecast) return;
  byId("feed").replaceChildren(
    ...feedFacts(state, found).flatMap(([name, fact, tone = ""]) => [
      element("dt", {}, name),
      element("dd", { className: tone }, fact),
    ]),
  );
}
