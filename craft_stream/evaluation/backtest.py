"""Rolling-origin backtests of the engine against the baselines."""

import logging
from typing import Any

from craft_stream.errors import InputError
from craft_stream.evaluation.executors import open_executor
from craft_stream.evaluation.progress_bars import show_progress
from craft_stream.evaluation.result import BacktestResult
from craft_stream.evaluation.running import run_study
from craft_stream.evaluation.settings import BacktestSettings, OriginSettings, WorkerSettings
from craft_stream.evaluation.study.families import FAMILIES
from craft_stream.evaluation.study.holdings import choose_holdings
from craft_stream.evaluation.study.origins import prepare_study
from craft_stream.files.history import History, read_history
from craft_stream.files.schedules.schedule import Schedule, read_schedule
from craft_stream.files.schedules.settings import ScheduleSettings
from craft_stream.files.settings import ReadSettings
from craft_stream.model.settings import ModelSettings
from craft_stream.protocol.positions import PortfolioSettings
from craft_stream.settings import Settings, unknown_setting

logger = logging.getLogger(__name__)


def backtest(
    source: Any, *, progress: bool = False, events: Any = None, actions: Any = None, **settings: Any
) -> BacktestResult:
    """Score the forecasts on ``source``, which is anything that ``read_history`` takes.

    The settings are those of ``craft-stream backtest``, and ``events`` and ``actions`` are each a
    path or a frame. The work stays in this process unless ``workers`` or ``scheduler`` is given;
    ``workers`` needs a script's ``__main__`` guard.
    """
    groups = (
        ReadSettings,
        ModelSettings,
        OriginSettings,
        BacktestSettings,
        PortfolioSettings,
        WorkerSettings,
    )
    known = [key for group in groups for key in group.model_fields]
    if unknown := [key for key in settings if key not in known]:
        raise InputError(unknown_setting(unknown[0], [*known, *ScheduleSettings.model_fields]))

    def given(group: type[Settings]) -> dict[str, Any]:
        return {key: value for key, value in settings.items() if key in group.model_fields}

    model = ModelSettings.parse(given(ModelSettings))
    origins = OriginSettings.parse(given(OriginSettings))
    compared = BacktestSettings.parse(given(BacktestSettings))
    portfolios = PortfolioSettings.parse(given(PortfolioSettings))
    workers = WorkerSettings.parse({"workers": 1} | given(WorkerSettings))
    history = read_history(source, returns=model.returns, **given(ReadSettings))
    schedule = read_schedule(events, actions, history.settings, model)
    return backtest_history(
        history, schedule, model, origins, compared, portfolios, workers, progress
    )


def backtest_history(
    history: History,
    schedule: Schedule,
    model: ModelSettings,
    origins: OriginSettings,
    compared: BacktestSettings,
    portfolios: PortfolioSettings,
    workers: WorkerSettings,
    progress: bool,
) -> BacktestResult:
    for warning in portfolios.check(history.symbols, model.forecast_horizons):
        logger.warning("warning: %s.", warning)
    chosen: set[str] = set(compared.families)
    families = {name: family for name, family in FAMILIES.items() if name in chosen}
    models = compared.baselines + compared.rivals
    with show_progress(progress) as progress_bars, open_executor(workers) as executor:
        study = prepare_study(history, model, origins, progress_bars, schedule)
        holdings = choose_holdings(
            study.plan, families, portfolios.portfolios, portfolios.instruments
        )
        return BacktestResult(run_study(study, holdings, models, executor, progress_bars))
