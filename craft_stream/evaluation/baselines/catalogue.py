"""The baselines by name."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec

from craft_stream.arrays import Ints
from craft_stream.evaluation.baselines import analogs, autoregression, filtered_simulation
from craft_stream.evaluation.study.plan import Forecasts, Plan

CRAFT = "craft"


@dataclass(frozen=True)
class Baseline:
    title: str
    forecasts: Callable[[Plan, Ints], Forecasts]
    needs: str | None = None
    """A module of the ``backtest`` extra."""


BASELINES = {
    "garch_fhs": Baseline("GARCH-FHS", filtered_simulation.garch_fhs, needs="arch"),
    "ewma_fhs": Baseline("EWMA-FHS", filtered_simulation.ewma_fhs),
    "bootstrap": Baseline("Bootstrap", analogs.bootstrap),
    "direct_analog": Baseline("Direct analog", analogs.direct_analog),
    "svd_analog": Baseline("SVD analog", analogs.svd_analog),
    "var_bootstrap": Baseline("VAR bootstrap", autoregression.var_bootstrap),
    "random_forest": Baseline("Random forest", analogs.random_forest, needs="sklearn"),
}
TITLES = {CRAFT: "CRAFT"} | {name: baseline.title for name, baseline in BASELINES.items()}


def obstacle(name: str, plan: Plan) -> str | None:
    """Why the baseline cannot run, if it cannot."""
    needs = BASELINES[name].needs
    if needs and not find_spec(needs):
        return f"{needs} is not installed; it comes with craft-stream's [backtest] extra"
    n_steps = len(plan.recent_steps(plan.origins[0]))
    if name == "var_bootstrap" and n_steps <= 3 * len(plan.panel.symbols) + 3:
        return f"{n_steps} returns are too few to fit it to so many symbols"
    return None
