"""Filtered historical simulation with Engle's (2002) dynamic conditional correlation.

With z the row of the symbols' GARCH residuals, and S the mean of z z' over the fitted sample,

    Qₜ₊₁ = (1 − a − b) S + a zₜ zₜ' + b Qₜ,   Rₜ = Qₜ scaled to a unit diagonal.

Each past row is whitened by its own Rₜ^(−1/2) and recoloured by today's R^(1/2), which then holds
for the whole horizon. On intraday bars each symbol's GARCH has a time-of-day profile.
"""

from functools import partial
from itertools import compress

import numpy as np
from numba import njit
from scipy.optimize import minimize

from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.evaluation.baselines.filtered_simulation import fit_garch, symbol_estimators
from craft_stream.evaluation.baselines.garch import student_parameters
from craft_stream.evaluation.baselines.simulation import weighted_paths
from craft_stream.evaluation.baselines.time_of_day import is_intraday, slots_of
from craft_stream.evaluation.study.plan import Forecasts, Plan

MOST_SYMBOLS = 100
"""Every bar needs the eigenvectors of its correlation matrix, at a cubic cost."""
LARGEST_RESIDUAL = 5.0
"""A larger row is scaled down to this before Q sees it, so that one crash does not set S."""
SMALLEST_EIGENVALUE = 1e-10
"""Below this, the symbols are taken to be an exact combination of each other."""
_RIDGE = 1e-12  # Keeps a flat symbol's variance above zero.


def capped(residuals: Floats) -> Floats:
    sizes = np.abs(residuals).max(axis=1, keepdims=True)
    return residuals / np.maximum(sizes / LARGEST_RESIDUAL, 1.0)


def long_run_moments(residuals: Floats) -> Floats:
    return residuals.T @ residuals / len(residuals) + _RIDGE * np.eye(residuals.shape[1])


def dcc_parameters(residuals: Floats) -> tuple[float, float]:
    """(a, b) by the composite likelihood of neighbouring pairs (Pakel and others 2021)."""
    long_run = long_run_moments(residuals)

    def a_and_b(logs: Floats) -> tuple[float, float]:
        """The search is over log(1 − a − b) and log(a / (a + b)), so a box keeps it valid."""
        persistence = 1 - np.exp(logs[0])
        a = persistence * np.exp(logs[1])
        return float(a), float(persistence - a)

    found = minimize(
        lambda logs: _composite_loss(*a_and_b(logs), long_run, residuals),
        np.log([0.02, 0.02]),
        method="L-BFGS-B",
        bounds=np.log([(1e-4, 0.9), (1e-4, 0.5)]),
        options={"ftol": 1e-7, "eps": 1e-6},
    )
    return a_and_b(found.x)


@njit(cache=True, nogil=True)
def _composite_loss(a: float, b: float, long_run: Floats, residuals: Floats) -> float:
    """The mean over pairs of Σₜ log(1 − ρ²) / 2 + (x² − 2 ρ x y + y²) / (2 (1 − ρ²))."""
    loss = 0.0
    n_pairs = residuals.shape[1] - 1
    for i in range(n_pairs):
        s_xx, s_xy, s_yy = long_run[i, i], long_run[i, i + 1], long_run[i + 1, i + 1]
        q_xx, q_xy, q_yy = s_xx, s_xy, s_yy
        for t in range(len(residuals)):
            x, y = residuals[t, i], residuals[t, i + 1]
            rho = q_xy / np.sqrt(q_xx * q_yy)
            unexplained = max(1 - rho * rho, 1e-6)
            loss += np.log(unexplained) + (x * x - 2 * rho * x * y + y * y) / unexplained
            q_xx = (1 - a - b) * s_xx + a * x * x + b * q_xx
            q_xy = (1 - a - b) * s_xy + a * x * y + b * q_xy
            q_yy = (1 - a - b) * s_yy + a * y * y + b * q_yy
    return loss / (2 * max(n_pairs, 1))


@njit(cache=True, nogil=True)
def _correlations(a: float, b: float, long_run: Floats, q: Floats, residuals: Floats) -> Floats:
    """Rₜ for each row of ``residuals``: [row, symbol, symbol]. It moves ``q`` past the last."""
    n_rows, n_symbols = residuals.shape
    correlations = np.empty((n_rows, n_symbols, n_symbols))
    deviations = np.empty(n_symbols)
    for t in range(n_rows):
        for i in range(n_symbols):
            deviations[i] = np.sqrt(q[i, i])
        for i in range(n_symbols):
            for j in range(n_symbols):
                correlations[t, i, j] = q[i, j] / (deviations[i] * deviations[j])
                shock = residuals[t, i] * residuals[t, j]
                q[i, j] = (1 - a - b) * long_run[i, j] + a * shock + b * q[i, j]
    return correlations


def whiten(residuals: Floats, n_fitted: int, wanted_rows: Ints) -> tuple[Floats, dict[int, Floats]]:
    """Rₜ^(−1/2) zₜ for each row, and Rₜ^(1/2) at ``wanted_rows``, which may go one row further."""
    padded = np.vstack([residuals, np.zeros(residuals.shape[1])])
    shocks = capped(padded)
    a, b = dcc_parameters(shocks[:n_fitted])
    long_run = long_run_moments(shocks[:n_fitted])
    q = long_run.copy()
    whitened = np.empty_like(padded)
    roots = {}
    for rows in np.array_split(np.arange(len(padded)), len(padded) // 256 + 1):  # to bound memory
        values, vectors = np.linalg.eigh(_correlations(a, b, long_run, q, shocks[rows]))
        is_real = values > SMALLEST_EIGENVALUE
        along_axes = np.einsum("tij,ti->tj", vectors, padded[rows])
        along_axes /= np.sqrt(np.where(is_real, values, np.inf))
        whitened[rows] = np.einsum("tij,tj->ti", vectors, along_axes)
        for t in np.flatnonzero(np.isin(rows, wanted_rows)):
            deviations = np.sqrt(np.where(is_real[t], values[t], 0.0))
            roots[int(rows[t])] = (vectors[t] * deviations) @ vectors[t].T
    return whitened[:-1], roots


def dcc_fhs(plan: Plan, origins: Ints) -> Forecasts:
    panel = plan.panel
    slots = slots_of(panel) if is_intraday(panel) else None

    def steps_of(members: Bools, steps: slice) -> Floats:
        return panel.steps[steps][:, members]

    for fit_row, served in plan.joint_refits(origins):
        members = panel.members[fit_row]
        read_steps = partial(steps_of, members)
        estimators = list(compress(symbol_estimators(plan, fit_row, student_parameters), members))
        fit = fit_garch(plan, read_steps, fit_row, served[-1], estimators, slots)
        variances, residuals = fit.filter(read_steps, served[-1])
        next_rows = np.array([fit.n_known(origin) for origin in served])
        whitened, roots = whiten(residuals, fit.n_fitted, next_rows)
        for origin, next_row in zip(served, next_rows, strict=True):
            summed = fit.simulate(origin, variances, whitened[fit.pool(origin)] @ roots[next_row])
            yield weighted_paths(panel, summed, plan.horizons, members)
