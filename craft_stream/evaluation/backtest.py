"""Rolling-origin backtests of the engine against the baselines."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from typing import Any

from craft_stream.errors import InputError
from craft_stream.evaluation.baselines.catalogue import CRAFT, obstacle
from craft_stream.evaluation.progress import SILENT, Stages, show_stages
from craft_stream.evaluation.result import BacktestResult
from craft_stream.evaluation.running import rolling
from craft_stream.evaluation.running.origins import Study, prepare_study
from craft_stream.evaluation.scoring.aggregates import Row
from craft_stream.evaluation.scoring.findings import Findings
from craft_stream.evaluation.settings import BacktestSettings, OriginSettings, WorkerSettings
from craft_stream.evaluation.workers import open_workers
from craft_stream.files.history import History, read_history
from craft_stream.files.settings import ReadSettings
from craft_stream.market.bars import Bar
from craft_stream.model.settings import ModelSettings
from craft_stream.settings import Settings, unknown_setting


def backtest(source: Any, *, progress: bool = False, **settings: Any) -> BacktestResult:
    """Score the forecasts on ``source``, which is anything that ``read_history`` takes.

    The settings are those of ``craft-stream backtest``. The work stays in this process unless
    ``workers`` or ``scheduler`` is given; ``workers`` needs a script's ``__main__`` guard.
    """
    groups = ReadSettings, ModelSettings, OriginSettings, BacktestSettings, WorkerSettings
    known = [key for group in groups for key in group.model_fields]
    if unknown := [key for key in settings if key not in known]:
        raise InputError(unknown_setting(unknown[0], known))

    def given(group: type[Settings]) -> dict[str, Any]:
        return {key: value for key, value in settings.items() if key in group.model_fields}

    model = ModelSettings.parse(given(ModelSettings))
    origins = OriginSettings.parse(given(OriginSettings))
    rivals = BacktestSettings.parse(given(BacktestSettings))
    workers = WorkerSettings.parse({"workers": 1} | given(WorkerSettings))
    history = read_history(source, returns=model.returns, **given(ReadSettings))
    return backtest_history(history, model, origins, rivals, workers, progress)


def backtest_history(
    history: History,
    model: ModelSettings,
    origins: OriginSettings,
    rivals: BacktestSettings,
    workers: WorkerSettings,
    progress: bool,
) -> BacktestResult:
    with show_stages(progress) as stages, open_workers(workers) as executor:
        study = prepare_study(history, model, origins, stages)
        return BacktestResult(run_study(study, rivals.baselines, executor, stages))


def run_study(
    study: Study, baselines: Sequence[str], executor: Executor, stages: Stages = SILENT
) -> Findings:
    """The baselines go to ``executor``, while the engine, which takes bars in turn, runs here."""
    plan = study.plan
    obstacles = {name: obstacle(name, plan) for name in baselines}
    runnable = [name for name, reason in obstacles.items() if not reason]
    on_bar = stages.start("CRAFT", plan.origins[-1] + 1)
    on_scored = stages.start("Baselines", len(runnable) * len(plan.origins))
    batches = {name: rolling.submit_baseline(executor, name, plan, on_scored) for name in runnable}

    def bars() -> Iterator[Bar]:
        for bar in study.bars:
            on_bar(1)
            yield bar

    support: list[Row] = []
    ours = rolling.score_engine(
        plan,
        plan.origins,
        rolling.open_engine(plan),
        bars(),
        lambda forecast, weights: support.append(rolling.support_row(forecast, weights)),
    )
    sheets = {CRAFT: ours} | {name: rolling.gather(parts) for name, parts in batches.items()}
    return Findings(study, sheets, support, obstacles)
