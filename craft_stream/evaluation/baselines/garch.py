"""The GJR-GARCH(1,1) of Glosten, Jagannathan and Runkle (1993): its fit, filter and simulation.

The variance of a step r, which has mean zero, follows

    σ²ₜ₊₁ = omega + (alpha + gamma 1{rₜ < 0}) rₜ² + beta σ²ₜ

``parameters`` are [(omega, alpha, gamma, beta), series], for steps scaled to unit variance.
"""

import warnings

import numpy as np
from numba import njit
from scipy.linalg import solve_triangular
from scipy.optimize import minimize
from scipy.special import digamma, gammaln

from craft_stream.arrays import Floats, Ints

EWMA_DECAY = 0.94
VARIANCE_CAP = 25.0
"""A simulated variance stays under this multiple of today's or the sample's, the larger."""
VARIANCE_FLOOR = 1e-4
"""As a share of the sample's. Without it the first move after a flat stretch is infinite."""
BACKCAST_STEPS = 75

# The search runs over (omega, alpha, gamma, beta, 1 / nu), within arch's limits. Each row of
# _LIMITS times those values, plus its last entry, must not be negative.
_START = np.array([0.04, 0.06, 0.04, 0.88, 1 / 6])
_LIMITS = np.array(
    [
        [1, 0, 0, 0, 0, -1e-8],  # omega > 0
        [0, 1, 0, 0, 0, 0],  # alpha ≥ 0
        [0, 1, 1, 0, 0, 0],  # alpha + gamma ≥ 0
        [0, 0, 0, 1, 0, 0],  # beta ≥ 0
        [0, -1, -0.5, -1, 0, 1],  # alpha + gamma / 2 + beta ≤ 1
        [0, 0, 0, 0, 1, -1 / 500],  # nu ≤ 500
        [0, 0, 0, 0, -1, 1 / 2.05],  # nu ≥ 2.05
    ]
)


def ewma_parameters(steps: Floats) -> Floats:
    """RiskMetrics, written as the parameters of a GJR-GARCH."""
    return np.array([0.0, 1 - EWMA_DECAY, 0.0, EWMA_DECAY])


def arch_parameters(steps: Floats) -> Floats:
    """The fit by ``arch``, with Student's t.

    Where that does not converge, the Gaussian likelihood is tried, and then RiskMetrics.
    """
    from arch import arch_model

    for distribution in ("t", "normal"):
        model = arch_model(steps, mean="zero", p=1, o=1, q=1, dist=distribution, rescale=False)
        with warnings.catch_warnings(action="ignore"):
            fit = model.fit(disp="off", show_warning=False)
        if fit.convergence_flag == 0 and np.isfinite(fit.loglikelihood):
            return fit.params.to_numpy()[:4]
    return ewma_parameters(steps)


def student_parameters(steps: Floats) -> Floats:
    """The same likelihood maximised with its exact gradient, for rivals that need many fits.

    The search is in coordinates that whiten the scores at the start, so it takes few steps. Where
    it does not converge, the answer is the best point that it saw within the limits.
    """
    steps = np.ascontiguousarray(steps)
    first_variance = float(_backcast(steps))
    least_loss, scores = negative_log_likelihood(_START, steps, first_variance)
    best = _START
    information = scores @ scores.T + np.eye(len(_START))  # The identity keeps it invertible.
    basis = solve_triangular(np.linalg.cholesky(information), np.eye(len(_START)), lower=True).T
    slopes = _LIMITS[:, :-1] @ basis
    slack = _LIMITS @ np.append(_START, 1.0)

    def objective(shift: Floats) -> tuple[float, Floats]:
        nonlocal best, least_loss
        values = _START + basis @ shift
        loss, scores = negative_log_likelihood(values, steps, first_variance)
        if loss < least_loss and (slack + slopes @ shift).min() > -1e-8:
            best = values
            least_loss = loss
        return loss, scores.sum(axis=1) @ basis

    limits = {"type": "ineq", "fun": lambda shift: slack + slopes @ shift, "jac": lambda _: slopes}
    start = np.zeros(len(_START))
    with np.errstate(all="ignore"):  # A trial step past the limits can overflow.
        minimize(objective, start, jac=True, method="SLSQP", constraints=limits, tol=1e-3)
    return best[:4]


def negative_log_likelihood(
    values: Floats, steps: Floats, first_variance: float
) -> tuple[float, Floats]:
    """Its sum over ``steps``, and each step's gradient in the searched ``values``: [value, step].

    A step adds log(σ²) / 2 + (nu + 1) log(1 + r² / ((nu − 2) σ²)) / 2 + c, where
    c = log Γ(nu / 2) − log Γ((nu + 1) / 2) + log(π (nu − 2)) / 2.
    """
    nu = 1 / min(max(values[4], 1e-3), 0.499)
    variances, slopes = _variances_and_slopes(values, steps, first_variance)
    excess = steps * steps / ((nu - 2) * variances)
    logs = np.log1p(excess)
    constant = gammaln(nu / 2) - gammaln((nu + 1) / 2) + np.log(np.pi * (nu - 2)) / 2
    loss = len(steps) * constant + (np.log(variances).sum() + (nu + 1) * logs.sum()) / 2
    surprise = 1 - (nu + 1) * excess / (1 + excess)
    scores = np.empty((len(values), len(steps)))
    scores[:4] = slopes * (surprise / (2 * variances))
    by_nu = (digamma(nu / 2) - digamma((nu + 1) / 2) + logs + surprise / (nu - 2)) / 2
    scores[4] = -(nu**2) * by_nu
    return float(loss), scores


@njit(cache=True, nogil=True, inline="always")
def _next_variance(
    omega: float, alpha: float, gamma: float, beta: float, variance: float, step: float
) -> float:
    reaction = alpha + gamma if step < 0 else alpha
    return max(omega + reaction * step * step + beta * variance, VARIANCE_FLOOR)


@njit(cache=True, nogil=True)
def _variances_and_slopes(
    values: Floats, steps: Floats, first_variance: float
) -> tuple[Floats, Floats]:
    """Each step's variance, and its derivatives [(omega, alpha, gamma, beta), step]."""
    omega, alpha, gamma, beta = values[:4]
    variances = np.empty(len(steps))
    slopes = np.empty((4, len(steps)))
    variance = first_variance
    by_omega = by_alpha = by_gamma = by_beta = 0.0
    for t, step in enumerate(steps):
        variances[t] = variance
        slopes[0, t], slopes[1, t], slopes[2, t], slopes[3, t] = (
            by_omega,
            by_alpha,
            by_gamma,
            by_beta,
        )
        by_omega = 1.0 + beta * by_omega
        by_alpha = step * step + beta * by_alpha
        by_gamma = min(step, 0.0) ** 2 + beta * by_gamma
        by_beta = variance + beta * by_beta
        variance = _next_variance(omega, alpha, gamma, beta, variance, step)
        if variance == VARIANCE_FLOOR:
            by_omega = by_alpha = by_gamma = by_beta = 0.0
    return variances, slopes


def _backcast(steps: Floats) -> Floats:
    """The first step's variance, as arch takes it: a decaying mean of the opening squares."""
    squares = steps[:BACKCAST_STEPS] ** 2
    mean = np.average(squares, axis=0, weights=EWMA_DECAY ** np.arange(len(squares)))
    return np.maximum(mean, VARIANCE_FLOOR)


def filter_variances(parameters: Floats, steps: Floats, n_fitted: int) -> Floats:
    """Row i is the variance of step i given those before it; one more row is the forecast.

    ``steps`` is [step, series]. The start is backcast from the first ``n_fitted`` steps at most.
    """
    variances = np.empty((len(steps) + 1, steps.shape[1]))
    variances[0] = _backcast(steps[:n_fitted])
    _filter(parameters, np.ascontiguousarray(steps), variances)
    return variances


@njit(cache=True, nogil=True)
def _filter(parameters: Floats, steps: Floats, variances: Floats) -> None:
    for series in range(steps.shape[1]):
        omega, alpha, gamma, beta = parameters[:, series]
        for row in range(len(steps)):
            variances[row + 1, series] = _next_variance(
                omega, alpha, gamma, beta, variances[row, series], steps[row, series]
            )


@njit(cache=True, nogil=True, fastmath=True)
def simulate(
    parameters: Floats, today: Floats, residuals: Floats, rows: Ints, scales: Floats
) -> Floats:
    """Running sums [step, series, path] of σ × residual × ``scales`` [step, series].

    ``today`` holds the first step's variances, and ``rows`` [step, path] picks from ``residuals``.
    """
    n_steps, n_paths = rows.shape
    summed = np.empty((n_steps, len(today), n_paths))
    shocks, variances, total = np.empty(n_paths), np.empty(n_paths), np.empty(n_paths)
    for series in range(len(today)):
        omega, alpha, gamma, beta = parameters[:, series]
        cap = VARIANCE_CAP * max(today[series], 1.0)
        for path in range(n_paths):
            variances[path] = today[series]
            total[path] = 0.0
        for ahead in range(n_steps):
            scale = scales[ahead, series]
            for path in range(n_paths):
                shocks[path] = residuals[rows[ahead, path], series]
            for path in range(n_paths):
                step = np.sqrt(variances[path]) * shocks[path]
                total[path] += step * scale
                summed[ahead, series, path] = total[path]
                following = _next_variance(omega, alpha, gamma, beta, variances[path], step)
                variances[path] = min(following, cap)
    return summed
