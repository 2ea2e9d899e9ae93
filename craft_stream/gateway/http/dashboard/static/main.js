// The page's state, and how messages and choices change it.

import { drawFan, drawProfitAndLoss } from "./charts.js";
import { byId, fillSelect } from "./dom.js";
import { drawCalibration, drawTiles } from "./figures.js";
import * as format from "./format.js";
import { get, Stream, token } from "./gateway.js";
import { drawAnalogs, drawCorrelation, drawCorrespondence, drawTimeline } from "./explanation.js";
import { drawHealth } from "./health.js";
import { drawLimits, drawPortfolioAlert, drawPositions, positionList } from "./portfolio.js";
import { addMove, drawStressForm, resetStress, runStress } from "./stress.js";
import { drawSymbolNotes, drawSymbols, listedSymbols, symbolList } from "./symbols.js";
import { makeView } from "./view.js";

const SPAN = 250;
const SAMPLED_PATHS = 6;
const ANALOGS = 15;
const CORRELATED = 10;
const REDRAW_PAUSE = 300;
const EXTRAS_TIMEOUT = 400;
const STORED_PAUSE = 3000;

const choice = Object.fromEntries(new URLSearchParams(location.search));
const pause = (milliseconds) => new Promise((done) => setTimeout(done, milliseconds));
const columnsOf = (symbols) => new Map(symbols.map((symbol, column) => [symbol, column]));
const blank = () => ({ choice, rows: [], extras: {}, clockOffset: 0, showing: Promise.resolve() });

/** Replaced as a whole when the panel changes, so that late answers land in the old one. */
let state = blank();

function draw() {
  drawHealth(state);
  const isPortfolioView = choice.view === "portfolio";
  document.body.classList.toggle("portfolio-view", isPortfolioView);
  byId("view-market").ariaPressed = !isPortfolioView;
  byId("view-portfolio").ariaPressed = isPortfolioView;
  if (!state.forecast) return;
  const view = makeView(state);
  document.body.classList.toggle("no-portfolio", !view.risk.version);
  fillSelect("portfolio", view.portfolios, view.portfolio);
  fillSelect("horizon", state.forecast.horizons, view.horizon, format.bars);
  drawTiles(view);
  drawPortfolioAlert(view);
  if (!isPortfolioView) drawMarket(view);
  else if (view.risk.version) drawPortfolio(view);
}

function drawPortfolio(view) {
  drawPositions(view);
  drawLimits(view);
  drawStressForm(view);
  drawProfitAndLoss(view);
}

function drawMarket(view) {
  drawSymbols(view, (symbol) => choose("symbol", symbol));
  drawCalibration(view);
  drawTimeline(view);
  drawAnalogs(view);
  drawCorrespondence(view);
  drawCorrelation(view);
  drawSymbolNotes(view);
  drawFan(view);
  drawProfitAndLoss(view);
}

function choose(name, value) {
  if (choice[name] === value) return;
  choice[name] = value;
  history.replaceState(null, "", `?${new URLSearchParams(choice)}`);
  if (name === "panel") follow(value);
  else if (state.forecast) loadAnswers(state);
  draw();
}

/** What the chosen view asks of the gateway beside the forecast. */
function loadAnswers(panelState) {
  if (choice.view !== "portfolio") return loadExtras(panelState);
  return runStress(makeView({ ...panelState, forecast: panelState.incoming }), panelState.stream);
}

/** With slow bars, a change of positions is stored long before a forecast measures it. */
async function loadStored(panelState) {
  const hasOwn = panelState.forecast && makeView(panelState).risk.version;
  if (!hasOwn) return;
  const reply = await get(`v1/panels/${panelState.forecast.panel}/portfolios`).catch(() => null);
  panelState.stored = reply?.portfolios;
  if (panelState === state) drawPortfolioAlert(makeView(state));
}

/**
 * Paths and explanations of the forecast that has just come. They need an engine, which a
 * gateway may take a moment to start, so one set is asked for at a time and shown when it comes.
 */
function loadExtras(panelState) {
  const wanted = () => {
    const view = makeView({ ...panelState, forecast: panelState.incoming });
    const { symbol, horizon, forecast } = view;
    const others = listedSymbols(view).filter((name) => name !== symbol).slice(0, CORRELATED - 1);
    const symbols = forecast.symbols.filter((name) => name === symbol || others.includes(name));
    return { seq: forecast.seq, symbol, horizon, symbols };
  };
  const load = async () => {
    const asked = wanted();
    const { seq, symbol, horizon, symbols } = asked;
    const { stream } = panelState;
    const [scenarios, analogs, correspondence, correlation] = await Promise.all([
      stream.ask({ type: "scenarios", seq, count: SAMPLED_PATHS, values: "prices", symbols: [symbol] }),
      stream.ask({ type: "analogs", seq, count: ANALOGS, symbols: [symbol] }),
      stream.ask({ type: "correspondence", seq }),
      stream.ask({ type: "correlation", seq, horizon, symbols }),
    ]);
    panelState.answers = { scenarios, analogs, correspondence, correlation };
    if (panelState.forecast === panelState.incoming) {
      panelState.extras = panelState.answers;
      draw();
    }
    if (JSON.stringify(wanted()) !== JSON.stringify(asked)) await load();
  };
  panelState.loading ??= load().finally(() => (panelState.loading = null));
  return panelState.loading;
}

/** The rows up to a forecast, and their epoch: those held already, and the rest fetched. */
async function rowsUntil(panelState, forecast) {
  const held = panelState.rows.at(-1)?.seq ?? 0;
  const after = held < forecast.seq && forecast.seq - held < SPAN ? held : 0;
  const query = { panel: forecast.panel, until: forecast.seq };
  let reply = await get("dashboard/history", { ...query, after }).catch(() => null);
  const follows = reply && reply.epoch === panelState.epoch && reply.rows[0]?.seq === after + 1;
  if (reply && after && !follows) reply = await get("dashboard/history", query).catch(() => null);
  if (reply?.rows.at(-1)?.seq !== forecast.seq) {
    const only = { time: forecast.time, last: forecast.last, columns: columnsOf(forecast.symbols) };
    return { rows: [only] }; // fetched anew next time
  }
  const columns = columnsOf(reply.symbols);
  const fetched = reply.rows.map((row) => ({ ...row, columns }));
  const rows = after && follows ? [...panelState.rows, ...fetched].slice(-SPAN) : fetched;
  return { rows, epoch: reply.epoch };
}

/** Everything about one forecast goes on the screen in one stroke. */
async function show(panelState, forecast) {
  panelState.incoming = forecast;
  const timeout = pause(panelState.forecast ? EXTRAS_TIMEOUT : 0);
  const extras = Promise.race([loadAnswers(panelState), timeout]);
  const [past] = await Promise.all([rowsUntil(panelState, forecast), extras]);
  Object.assign(panelState, past, { forecast, extras: panelState.answers ?? {} });
  draw();
  await pause(REDRAW_PAUSE);
}

function take(panelState, message) {
  panelState.connected = message.type !== "disconnected";
  if (message.type === "forecast") {
    panelState.sentAsFresh = message.freshness.fresh;
    panelState.showing = panelState.showing
      .then(() => show(panelState, message))
      .catch(reportError)
      .then(() => panelState.stream.send({ type: "ack", seq: message.seq }));
  } else if (message.type === "status" || message.type === "heartbeat") {
    const clockOffset = Date.parse(message.sent_at) - Date.now();
    Object.assign(panelState, { status: message, sentAsFresh: message.fresh, clockOffset });
  } else if (message.type === "disconnected") {
    panelState.sentAsFresh = false;
  }
  drawHealth(state);
}

function follow(panel) {
  state.stream?.close();
  resetStress();
  const panelState = (state = blank());
  panelState.stream = new Stream(panel, (message) => take(panelState, message));
}

async function listPanels() {
  try {
    const names = (await get("v1/panels")).panels.map(({ panel }) => panel);
    // A panel that was asked for is waited for: another's figures must not take its place.
    choice.panel ??= names[0];
    const absent = choice.panel ? `There is no panel “${choice.panel}” yet.` : "There is no panel yet.";
    const isThere = names.includes(choice.panel);
    if (isThere && !state.stream) follow(choice.panel);
    state.notice = isThere ? null : { label: "Waiting", text: absent };
    fillSelect("panel", names, choice.panel);
    byId("sign-in").hidden = true;
  } catch (error) {
    if (error.code === "unauthorized") {
      state.notice = { label: "Locked", text: token.get() ? "The gateway refused the token." : "" };
      byId("sign-in").hidden = false;
    } else if (!state.stream) {
      state.connected = false;
    }
  }
  drawHealth(state);
}

async function keepListing() {
  await listPanels();
  setTimeout(keepListing, state.connected ? 10_000 : 2000);
}

// A fragment never reaches a server or its logs, and is taken out of the address bar at once.
if (location.hash.startsWith("#token=")) {
  token.set(decodeURIComponent(location.hash.slice("#token=".length)));
  history.replaceState(null, "", location.pathname + location.search);
}
byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  token.set(byId("token").value.trim());
  listPanels();
};
for (const name of ["panel", "portfolio", "horizon"]) {
  byId(name).onchange = (event) => choose(name, event.target.value);
}
for (const name of ["market", "portfolio"]) byId(`view-${name}`).onclick = () => choose("view", name);
byId("stress").onsubmit = (event) => {
  event.preventDefault();
  addMove(makeView(state), state.stream);
};
symbolList.onchange = positionList.onchange = () => {
  if (state.forecast && choice.view !== "portfolio") loadExtras(state);
  draw();
};
byId("stress-clear").onclick = resetStress;
new ResizeObserver(() => requestAnimationFrame(draw)).observe(byId("pnl-card"));
matchMedia("(prefers-color-scheme: light)").onchange = draw;
setInterval(() => loadStored(state), STORED_PAUSE);
setInterval(() => drawHealth(state), 500);
keepListing();
