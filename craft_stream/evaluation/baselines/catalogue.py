"""The models that CRAFT is compared with, by name.

The *baselines* are scored on single symbols and on equal weights. The *rivals* are what a risk desk
would run, and are scored on every portfolio.
"""

from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec

from craft_stream.arrays import Ints
from craft_stream.evaluation.baselines import (
    analogs,
    autoregression,
    dcc,
    filtered_simulation,
    portfolio_garch,
)
from craft_stream.evaluation.baselines.time_of_day import is_intraday
from craft_stream.evaluation.study.holdings import Holdings
from craft_stream.evaluation.study.origins import MOST_PAIRED_SYMBOLS
from craft_stream.evaluation.study.plan import Forecasts, Plan

CRAFT = "craft"
NO_TIME_OF_DAY = "the bars have no time of day"
NO_EVENTS = "no scheduled event falls on these bars"


@dataclass(frozen=True)
class Baseline:
    """A model of every symbol's path."""

    title: str
    forecasts: Callable[[Plan, Ints], Forecasts]
    needs: str | None = None
    """A module of the ``backtest`` extra."""


@dataclass(frozen=True)
class PortfolioModel:
    """A model of each portfolio's own P&L."""

    title: str
    forecasts: Callable[[Holdings, Ints], portfolio_garch.ProfitForecasts]


BASELINES = {
    "garch_fhs": Baseline("GARCH-FHS", filtered_simulation.garch_fhs, needs="arch"),
    "ewma_fhs": Baseline("EWMA-FHS", filtered_simulation.ewma_fhs),
    "bootstrap": Baseline("Bootstrap", analogs.bootstrap),
    "direct_analog": Baseline("Direct analog", analogs.direct_analog),
    "svd_analog": Baseline("SVD analog", analogs.svd_analog),
    "var_bootstrap": Baseline("VAR bootstrap", autoregression.var_bootstrap),
    "random_forest": Baseline("Random forest", analogs.random_forest, needs="sklearn"),
}
RIVALS: dict[str, Baseline | PortfolioModel] = {
    "portfolio_garch": PortfolioModel("Portfolio GARCH", portfolio_garch.portfolio_garch),
    "portfolio_time_of_day": PortfolioModel(
        "Portfolio time-of-day GARCH", portfolio_garch.portfolio_time_of_day
    ),
    "time_of_day_fhs": Baseline("Time-of-day GARCH-FHS", filtered_simulation.time_of_day_fhs),
    "dcc_fhs": Baseline("DCC-GARCH-FHS", dcc.dcc_fhs),
    "calendar_fhs": Baseline("Calendar GARCH-FHS", filtered_simulation.calendar_fhs),
}
TITLES = {CRAFT: "CRAFT"} | {name: model.title for name, model in (BASELINES | RIVALS).items()}


def obstacle(name: str, plan: Plan) -> str | None:
    """Why the baseline or rival cannot run, if it cannot."""
    needs = BASELINES[name].needs if name in BASELINES else None
    if needs and not find_spec(needs):
        return f"{needs} is not installed; it comes with craft-stream's [backtest] extra"
    n_symbols = plan.panel.members[plan.origins].sum(axis=1).max()
    n_steps = len(plan.recent_steps(plan.origins[0]))
    if name == "var_bootstrap" and n_symbols > MOST_PAIRED_SYMBOLS:
        return f"it takes at most {MOST_PAIRED_SYMBOLS} symbols"
    if name == "dcc_fhs" and not 2 <= n_symbols <= dcc.MOST_SYMBOLS:
        return f"it takes from 2 to {dcc.MOST_SYMBOLS} symbols"
    if name in ("var_bootstrap", "dcc_fhs") and n_steps <= 3 * n_symbols + 3:
        return f"{n_steps} returns are too few to fit it to so many symbols"
    if name in ("portfolio_time_of_day", "time_of_day_fhs") and not is_intraday(plan.panel):
        return NO_TIME_OF_DAY
    if name == "calendar_fhs" and not len(plan.event_bars.rows):
        return NO_EVENTS
    return None
