"""Filtered historical simulation: past residuals, replayed at today's volatility.

The method is that of Barone-Adesi, Giannopoulos and Vosper (1999). The variance of a step r follows
the GJR-GARCH(1,1) of Glosten, Jagannathan and Runkle (1993):

    σ²ₜ₊₁ = omega + (alpha + gamma 1{rₜ < 0}) rₜ² + beta σ²ₜ

``parameters`` are [(omega, alpha, gamma, beta), symbol], for steps scaled to unit variance.
"""

import warnings
from collections.abc import Callable

import numpy as np
from numba import njit

from craft_stream.arrays import Floats, Ints
from craft_stream.evaluation.baselines.simulation import resample_rows, weighted_paths
from craft_stream.evaluation.study.plan import Forecasts, Plan

EWMA_DECAY = 0.94
VARIANCE_CAP = 25.0
"""A simulated variance stays under this multiple of today's or the sample's, the larger."""
VARIANCE_FLOOR = 1e-4
"""As a share of the sample's. Without it the first move after a flat stretch is infinite."""
_UNFILTERED = np.array([1.0, 0.0, 0.0, 0.0])  # For a symbol that has not moved yet.


def ewma_parameters(steps: Floats) -> Floats:
    """RiskMetrics, written as the (omega, alpha, gamma, beta) of a GJR-GARCH."""
    return np.array([0.0, 1 - EWMA_DECAY, 0.0, EWMA_DECAY])


def garch_parameters(steps: Floats) -> Floats:
    """(omega, alpha, gamma, beta) of a zero-mean GJR-GARCH(1,1), for steps of unit variance.

    Where Student's t does not converge, the Gaussian likelihood is tried, and then RiskMetrics.
    """
    from arch import arch_model

    for distribution in ("t", "normal"):
        model = arch_model(steps, mean="zero", p=1, o=1, q=1, dist=distribution, rescale=False)
        with warnings.catch_warnings(action="ignore"):
            fit = model.fit(disp="off", show_warning=False)
        if fit.convergence_flag == 0 and np.isfinite(fit.loglikelihood):
            return fit.params.to_numpy()[:4]
    return ewma_parameters(steps)


@njit(cache=True, nogil=True, inline="always")
def _next_variance(
    omega: float, alpha: float, gamma: float, beta: float, variance: float, step: float
) -> float:
    reaction = alpha + gamma if step < 0 else alpha
    return max(omega + reaction * step * step + beta * variance, VARIANCE_FLOOR)


def filter_variances(parameters: Floats, steps: Floats, n_fitted: int) -> Floats:
    """TableRow i is the variance of step i given those before it; one more row is the forecast.

    The start is backcast, as arch does it, from the first ``n_fitted`` steps at most.
    """
    variances = np.empty((len(steps) + 1, steps.shape[1]))
    opening = steps[: min(n_fitted, 75)] ** 2
    backcast = np.average(opening, axis=0, weights=EWMA_DECAY ** np.arange(len(opening)))
    variances[0] = np.maximum(backcast, VARIANCE_FLOOR)
    _filter(parameters, steps, variances)
    return variances


@njit(cache=True, nogil=True)
def _filter(parameters: Floats, steps: Floats, variances: Floats) -> None:
    for symbol in range(steps.shape[1]):
        omega, alpha, gamma, beta = parameters[:, symbol]
        for row in range(len(steps)):
            variances[row + 1, symbol] = _next_variance(
                omega, alpha, gamma, beta, variances[row, symbol], steps[row, symbol]
            )


@njit(cache=True, nogil=True, fastmath=True)
def _simulate(
    parameters: Floats, today: Floats, residuals: Floats, rows: Ints, scales: Floats
) -> Floats:
    """Running sums [step, symbol, path] of σ × residual, times each symbol's scale.

    ``today`` holds the first step's variances, and ``rows`` [step, path] picks from ``residuals``.
    """
    n_steps, n_paths = rows.shape
    summed = np.empty((n_steps, len(today), n_paths))
    shocks, variances, total = np.empty(n_paths), np.empty(n_paths), np.empty(n_paths)
    for symbol in range(len(today)):
        omega, alpha, gamma, beta = parameters[:, symbol]
        cap = VARIANCE_CAP * max(today[symbol], 1.0)
        scale = scales[symbol]
        for path in range(n_paths):
            variances[path] = today[symbol]
            total[path] = 0.0
        for ahead in range(n_steps):
            for path in range(n_paths):
                shocks[path] = residuals[rows[ahead, path], symbol]
            for path in range(n_paths):
                step = np.sqrt(variances[path]) * shocks[path]
                total[path] += step
                summed[ahead, symbol, path] = total[path] * scale
                following = _next_variance(omega, alpha, gamma, beta, variances[path], step)
                variances[path] = min(following, cap)
    return summed


def _filtered_simulation(
    plan: Plan, origins: Ints, estimate: Callable[[Floats], Floats]
) -> Forecasts:
    panel = plan.panel
    history = plan.model.history
    for fit_row, served in plan.refits(origins):
        fitted = panel.steps_known(fit_row)
        oldest = max(fitted - history, 0)
        sizes = np.sqrt(np.mean(panel.steps[oldest:fitted] ** 2, axis=0))
        scales = np.where(sizes > 0, sizes, 1.0)
        steps = panel.steps[oldest : panel.steps_known(served[-1])] / scales
        samples = steps[: fitted - oldest].T
        parameters = np.column_stack(
            [estimate(sample) if sample.any() else _UNFILTERED for sample in samples]
        )
        variances = filter_variances(parameters, steps, fitted - oldest)
        residuals = steps / np.sqrt(variances[:-1])
        for origin in served:
            known = panel.steps_known(origin) - oldest
            pool = residuals[max(known - history, 0) : known]
            rows = resample_rows(len(pool), plan.horizons[-1], plan.model.seed, origin)
            summed = _simulate(parameters, variances[known], pool, rows, scales)
            yield weighted_paths(panel, summed, plan.horizons)


def garch_fhs(plan: Plan, origins: Ints) -> Forecasts:
    return _filtered_simulation(plan, origins, garch_parameters)


def ewma_fhs(plan: Plan, origins: Ints) -> Forecasts:
    return _filtered_simulation(plan, origins, ewma_parameters)
