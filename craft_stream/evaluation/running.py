"""Takes the engine and the other models through the origins of a plan, and scores them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from craft_stream.arrays import Floats, Ints
from craft_stream.evaluation.baselines.catalogue import BASELINES, CRAFT, RIVALS, Baseline, obstacle
from craft_stream.evaluation.progress_bars import SILENT, ProgressBars
from craft_stream.evaluation.scoring.aggregates import TableRow
from craft_stream.evaluation.scoring.portfolio_sheet import PortfolioSheet
from craft_stream.evaluation.scoring.result_tables import ResultTables, Sheets
from craft_stream.evaluation.scoring.scoresheet import Scoresheet, score_forecasts
from craft_stream.evaluation.study.holdings import Holdings
from craft_stream.evaluation.study.origins import Study
from craft_stream.evaluation.study.plan import Forecasts, Plan
from craft_stream.market.bars import Bar
from craft_stream.model.calendars import Calendars
from craft_stream.model.engine import Engine
from craft_stream.model.forecast import Forecast

PAPER_DRAWS = 250
"""The paper draws this many paths per forecast, and reports how many of them differ."""


def open_engine(plan: Plan, snapshot: bytes | None = None) -> Engine:
    """It publishes only the scored horizons, which saves building the rest of each path."""
    panel = plan.panel
    model = plan.model.model_copy(update={"horizons": plan.horizons})
    if snapshot:
        return Engine.restore(snapshot, panel.symbols, model, timed=panel.timed)
    return Engine(panel.symbols, model, timed=panel.timed)


def engine_forecasts(
    engine: Engine, bars: Iterable[Bar], origins: Ints, calendars: Calendars
) -> Iterator[Forecast]:
    """Update ``engine`` with ``bars``, which start where it stands, up to each origin in turn."""
    upcoming = iter(bars)
    calendars = copy(calendars)  # it remembers what it has checked this engine for
    for origin in origins:
        while engine.bars_seen <= origin:
            engine.update(calendars.annotate(next(upcoming), engine))
        assert engine.forecast, "origins come after the warm-up"
        yield engine.forecast


def panel_paths(plan: Plan, origin: int, forecast: Forecast) -> tuple[Floats, Floats]:
    """The forecast's paths, with zeros for the panel's other symbols, and their weights."""
    members = plan.panel.members[origin]
    assert forecast.symbols == tuple(compress(plan.panel.symbols, members))
    paths, weights = forecast.paths()
    if members.all():
        return paths, weights
    every = np.zeros((paths.shape[1], len(members), len(weights)))
    every[:, members] = paths.transpose(1, 2, 0)
    return every.transpose(2, 0, 1), weights


def score_engine(plan: Plan, engine: Engine, bars: Iterable[Bar]) -> Scoresheet:
    forecasts = engine_forecasts(engine, bars, plan.origins, plan.calendars)
    paths = map(partial(panel_paths, plan), plan.origins, forecasts)
    return score_forecasts(plan, plan.origins, paths)


def support_row(forecast: Forecast, weights: Floats) -> TableRow:
    """How much history stood behind a forecast: the paper's support diagnostics."""
    diagnostics = forecast.diagnostics
    return {
        "labels": diagnostics["labels"],
        "backoff": diagnostics["backoff"],
        "keys": diagnostics["keys"],
        "key_support": diagnostics["key_support"],
        "backoff_support": diagnostics["backoff_support"],
        "unseen_key": int(diagnostics["key_support"] == 0),
        "entropy": float(np.mean(diagnostics["entropy"])),
        "effective_paths": diagnostics["effective_paths"],
        "distinct_paths_in_250_draws": float(np.sum(1 - (1 - weights) ** PAPER_DRAWS)),
    }


def score_paths(plan: Plan, holdings: Holdings, origins: Ints, forecasts: Forecasts) -> Sheets:
    """Score the symbols and the portfolios. ``forecasts`` are at the holdings' horizons."""
    symbols = Scoresheet.blank(plan, len(origins))
    portfolios = PortfolioSheet.blank(holdings, len(origins))
    all_horizons = holdings.plan.horizons
    kept = np.searchsorted(all_horizons, plan.horizons)
    for position, (origin, (paths, weights)) in enumerate(zip(origins, forecasts, strict=True)):
        portfolios.enter(position, holdings, holdings.profits(origin, paths), weights)
        if plan.horizons != all_horizons:
            paths = paths[:, kept]
        symbols.enter(position, plan, origin, paths, weights)
    return Sheets(symbols, portfolios)


def score_model(name: str, plan: Plan, holdings: Holdings, origins: Ints) -> Sheets:
    """Of a baseline or a rival, by name."""
    if name in BASELINES:
        forecasts = BASELINES[name].forecasts(plan, origins)
        return Sheets(score_forecasts(plan, origins, forecasts), None)
    rival = RIVALS[name]
    if isinstance(rival, Baseline):
        forecasts = rival.forecasts(holdings.plan, origins)
        return score_paths(replace(plan, dependence=False), holdings, origins, forecasts)
    sheet = PortfolioSheet.blank(holdings, len(origins))
    if holdings.portfolios:
        for position, (profits, weights) in enumerate(rival.forecasts(holdings, origins)):
            sheet.enter(position, holdings, profits, weights)
    return Sheets(None, sheet)


def submit_model(
    executor: Executor,
    name: str,
    plan: Plan,
    holdings: Holdings,
    on_scored: Callable[[int], None] = lambda count: None,
) -> list[Future[Sheets]]:
    """In fixed batches, so that the scores do not depend on the number of workers."""
    batches = []
    for _, origins in plan.refits(plan.origins, seldom=True):
        batches.append(executor.submit(score_model, name, plan, holdings, origins))
        batches[-1].add_done_callback(partial(lambda count, _: on_scored(count), len(origins)))
    return batches


def gather(batches: Sequence[Future[Sheets]]) -> Sheets:
    return Sheets.join([batch.result() for batch in batches])


def run_study(
    study: Study,
    holdings: Holdings,
    models: Sequence[str],
    executor: Executor,
    progress: ProgressBars = SILENT,
) -> ResultTables:
    """The other ``models`` go to ``executor``. The engine, which takes bars in turn, runs here."""
    plan = study.plan
    obstacles = {name: obstacle(name, plan) for name in models}
    runnable = [name for name, reason in obstacles.items() if not reason]
    on_bar = progress.start("CRAFT", plan.origins[-1] + 1)
    on_scored = progress.start("Baselines", len(runnable) * len(plan.origins))
    batches = {name: submit_model(executor, name, plan, holdings, on_scored) for name in runnable}
    support: list[TableRow] = []

    def bars() -> Iterator[Bar]:
        for bar in study.bars:
            on_bar(1)
            yield bar

    def our_paths() -> Forecasts:
        engine = open_engine(holdings.plan)
        forecasts = engine_forecasts(engine, bars(), plan.origins, plan.calendars)
        for origin, forecast in zip(plan.origins, forecasts, strict=True):
            paths, weights = panel_paths(plan, origin, forecast)
            support.append(support_row(forecast, weights))
            yield paths, weights

    sheets = {CRAFT: score_paths(plan, holdings, plan.origins, our_paths())}
    sheets |= {name: gather(parts) for name, parts in batches.items()}
    return ResultTables(study, holdings, sheets, support, obstacles)
