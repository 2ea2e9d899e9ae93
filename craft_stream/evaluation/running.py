"""Takes the engine and each baseline through the origins of a plan, and scores them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future
from functools import partial

import numpy as np

from craft_stream.arrays import Floats, Ints
from craft_stream.evaluation.baselines.catalogue import BASELINES, CRAFT, obstacle
from craft_stream.evaluation.progress_bars import SILENT, ProgressBars
from craft_stream.evaluation.scoring.aggregates import TableRow
from craft_stream.evaluation.scoring.result_tables import ResultTables
from craft_stream.evaluation.scoring.scoresheet import Scoresheet, score_forecasts
from craft_stream.evaluation.study.origins import Study
from craft_stream.evaluation.study.plan import Forecasts, Plan
from craft_stream.market.bars import Bar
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


def score_engine(
    plan: Plan,
    origins: Ints,
    engine: Engine,
    bars: Iterable[Bar],
    on_forecast: Callable[[Forecast, Floats], None] = lambda forecast, weights: None,
) -> Scoresheet:
    """Step ``engine`` through ``bars``, which start where it stands, up to the last origin."""

    def forecasts() -> Forecasts:
        upcoming = iter(bars)
        for origin in origins:
            while engine.bars_seen <= origin:
                engine.update(next(upcoming))
            assert engine.forecast, "origins come after the warm-up"
            paths, weights = engine.forecast.paths()
            on_forecast(engine.forecast, weights)
            yield paths, weights

    return score_forecasts(plan, origins, forecasts())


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


def _score_baseline(name: str, plan: Plan, origins: Ints) -> Scoresheet:
    return score_forecasts(plan, origins, BASELINES[name].forecasts(plan, origins))


def submit_baseline(
    executor: Executor, name: str, plan: Plan, on_scored: Callable[[int], None] = lambda count: None
) -> list[Future[Scoresheet]]:
    """In batches that share no fit, so the scores do not depend on the number of workers."""
    batches = []
    for _, origins in plan.refits(plan.origins, seldom=True):
        batches.append(executor.submit(_score_baseline, name, plan, origins))
        batches[-1].add_done_callback(partial(lambda count, _: on_scored(count), len(origins)))
    return batches


def gather(batches: Sequence[Future[Scoresheet]]) -> Scoresheet:
    return Scoresheet.join([batch.result() for batch in batches])


def run_study(
    study: Study, baselines: Sequence[str], executor: Executor, progress: ProgressBars = SILENT
) -> ResultTables:
    """The baselines go to ``executor``, while the engine, which takes bars in turn, runs here."""
    plan = study.plan
    obstacles = {name: obstacle(name, plan) for name in baselines}
    runnable = [name for name, reason in obstacles.items() if not reason]
    on_bar = progress.start("CRAFT", plan.origins[-1] + 1)
    on_scored = progress.start("Baselines", len(runnable) * len(plan.origins))
    batches = {name: submit_baseline(executor, name, plan, on_scored) for name in runnable}

    def bars() -> Iterator[Bar]:
        for bar in study.bars:
            on_bar(1)
            yield bar

    support: list[TableRow] = []
    ours = score_engine(
        plan,
        plan.origins,
        open_engine(plan),
        bars(),
        lambda forecast, weights: support.append(support_row(forecast, weights)),
    )
    sheets = {CRAFT: ours} | {name: gather(parts) for name, parts in batches.items()}
    return ResultTables(study, sheets, support, obstacles)
