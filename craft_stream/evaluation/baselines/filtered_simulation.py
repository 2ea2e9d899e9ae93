"""Filtered historical simulation: past residuals, replayed at today's volatility.

The method is that of Barone-Adesi, Giannopoulos and Vosper (1999). A step is

    r = scale × σ × residual

where σ follows a GARCH, and the scale is a constant times any profile of the time of day or of
events. Steps are numbered as in the panel's ``steps``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from craft_stream.arrays import Floats, Ints
from craft_stream.evaluation.baselines import garch
from craft_stream.evaluation.baselines.event_factors import EventFactors
from craft_stream.evaluation.baselines.simulation import resample_rows, weighted_paths
from craft_stream.evaluation.baselines.time_of_day import PROFILE_STEPS, slots_of
from craft_stream.evaluation.study.plan import Forecasts, Plan

_UNFILTERED = np.array([1.0, 0.0, 0.0, 0.0])  # For a series that has not moved yet.

FEWEST_OWN_STEPS = 250
"""A symbol that listed late has RiskMetrics' parameters until a refit knows this many."""
MOST_ARCH_SYMBOLS = 100
"""Past this, ``garch_fhs`` maximises the same likelihood by our own, quicker search."""

Estimator = Callable[[Floats], Floats]
"""Gives the GARCH parameters of one series of unit variance."""
StepReader = Callable[[slice], Floats]
"""Gives a range of the steps of some series: [step, series]."""


class Profile(Protocol):
    def factors(self, steps: Floats, first: int, stop: int) -> Floats:
        """See ``Slots.factors``."""


@dataclass(frozen=True, eq=False)
class GarchFit:
    """A GARCH for each of some series. Its arrays start at step ``oldest``."""

    plan: Plan
    oldest: int
    n_fitted: int
    parameters: Floats
    scales: Floats
    """[step, series], as far as the last step that the fit will forecast."""

    def n_known(self, origin: int) -> int:
        return self.plan.panel.steps_known(origin) - self.oldest

    def pool(self, origin: int) -> slice:
        """The rows whose residuals are replayed at ``origin``."""
        known = self.n_known(origin)
        return slice(max(known - self.plan.model.history, 0), known)

    def filter(self, read_steps: StepReader, origin: int) -> tuple[Floats, Floats]:
        """The variances and residuals up to ``origin``. The variances go one step further."""
        known = self.n_known(origin)
        steps = read_steps(slice(self.oldest, self.oldest + known)) / self.scales[:known]
        variances = garch.filter_variances(self.parameters, steps, self.n_fitted)
        return variances, np.ascontiguousarray(steps / np.sqrt(variances[:-1]))

    def simulate(self, origin: int, variances: Floats, residuals: Floats) -> Floats:
        """Running sums of the steps after ``origin``: [step, series, path]."""
        known = self.n_known(origin)
        n_steps = self.plan.horizons[-1]
        rows = resample_rows(len(residuals), n_steps, self.plan.model.seed, origin)
        scales = self.scales[known : known + n_steps]
        return garch.simulate(self.parameters, variances[known], residuals, rows, scales)


def fit_garch(
    plan: Plan,
    read_steps: StepReader,
    fit_row: int,
    last_origin: int,
    estimators: Sequence[Estimator],
    profile: Profile | None,
) -> GarchFit:
    """From the steps known at ``fit_row``, over their ``profile``. Each series has an estimator."""
    known = plan.panel.steps_known(fit_row)
    oldest = max(known - plan.model.history, 0)
    stop = plan.panel.steps_known(last_origin) + plan.horizons[-1]
    sample = read_steps(slice(oldest, known))
    if profile:
        first = min(max(known - PROFILE_STEPS, 0), oldest)
        factors = profile.factors(read_steps(slice(first, known)), first, stop)[oldest - first :]
    else:
        factors = np.ones((stop - oldest, sample.shape[1]))
    sizes = np.sqrt(np.mean((sample / factors[: len(sample)]) ** 2, axis=0))
    scales = np.ascontiguousarray(factors * np.where(sizes > 0, sizes, 1.0))
    scaled = (sample / scales[: len(sample)]).T
    parameters = [
        estimate(steps) if steps.any() else _UNFILTERED
        for estimate, steps in zip(estimators, scaled, strict=True)
    ]
    return GarchFit(plan, oldest, len(sample), np.column_stack(parameters), scales)


def symbol_estimators(plan: Plan, fit_row: int, estimate: Estimator) -> list[Estimator]:
    """A GARCH is not fitted to a history that is mostly a proxy, nor to a symbol that has left."""
    panel = plan.panel
    n_bars = fit_row + 1
    n_listed = n_bars - np.minimum(panel.observed.argmax(axis=0), n_bars)
    is_new = (n_listed < min(FEWEST_OWN_STEPS, n_bars / 2)) & (plan.model.universe == "open")
    is_fitted = panel.members[fit_row] & ~is_new
    return [estimate if fitted else garch.ewma_parameters for fitted in is_fitted]


def _joint_paths(
    plan: Plan, origins: Ints, estimate: Estimator, profile: Profile | None = None
) -> Forecasts:
    """Whole rows of residuals are drawn, which keeps the symbols' past dependence."""
    read_steps = plan.panel.steps.__getitem__
    for fit_row, served in plan.refits(origins):
        estimators = symbol_estimators(plan, fit_row, estimate)
        fit = fit_garch(plan, read_steps, fit_row, served[-1], estimators, profile)
        variances, residuals = fit.filter(read_steps, served[-1])
        for origin in served:
            summed = fit.simulate(origin, variances, residuals[fit.pool(origin)])
            yield weighted_paths(plan.panel, summed, plan.horizons)


def garch_fhs(plan: Plan, origins: Ints) -> Forecasts:
    is_wide = len(plan.panel.symbols) > MOST_ARCH_SYMBOLS
    estimate = garch.student_parameters if is_wide else garch.arch_parameters
    return _joint_paths(plan, origins, estimate)


def ewma_fhs(plan: Plan, origins: Ints) -> Forecasts:
    return _joint_paths(plan, origins, garch.ewma_parameters)


def time_of_day_fhs(plan: Plan, origins: Ints) -> Forecasts:
    return _joint_paths(plan, origins, garch.student_parameters, slots_of(plan.panel))


def calendar_fhs(plan: Plan, origins: Ints) -> Forecasts:
    return _joint_paths(plan, origins, garch.student_parameters, EventFactors.of(plan))
