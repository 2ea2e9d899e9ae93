"""A vector autoregression fitted by least squares, simulated from its own residuals."""

import numpy as np

from craft_stream.arrays import Floats, Ints
from craft_stream.evaluation.baselines.simulation import N_PATHS, resample_rows, weighted_paths
from craft_stream.evaluation.study.plan import Forecasts, Plan


def _regressors(steps: Floats) -> Floats:
    """A constant and two lags, for each of ``steps[2:]``."""
    return np.column_stack([np.ones(len(steps) - 2), steps[1:-1], steps[:-2]])


def var_bootstrap(plan: Plan, origins: Ints) -> Forecasts:
    """rₜ = c + A₁ rₜ₋₁ + A₂ rₜ₋₂ + eₜ, with whole rows e drawn from the past residuals."""
    panel = plan.panel
    n_steps = plan.horizons[-1]
    for fit_row, served in plan.joint_refits(origins):
        members = panel.members[fit_row]
        n_symbols = members.sum()
        steps = plan.recent_steps(fit_row)[:, members]
        coefficients = np.linalg.lstsq(_regressors(steps), steps[2:])[0]
        constant, first_lag, second_lag = np.split(coefficients.T, [1, 1 + n_symbols], axis=1)
        for origin in served:
            steps = plan.recent_steps(origin)[:, members]
            shocks = constant + (steps[2:] - _regressors(steps) @ coefficients).T
            rows = resample_rows(len(steps) - 2, n_steps, plan.model.seed, origin)
            older, newer = steps[-2, :, None], steps[-1, :, None]
            summed = np.empty((n_steps, n_symbols, N_PATHS))
            for ahead in range(n_steps):
                expected = first_lag @ newer + second_lag @ older
                older, newer = newer, expected + shocks.take(rows[ahead], axis=1)
                summed[ahead] = newer + summed[ahead - 1] if ahead else newer
            yield weighted_paths(panel, summed, plan.horizons, members)
