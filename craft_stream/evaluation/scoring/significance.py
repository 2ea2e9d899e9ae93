"""Confidence intervals and tests for series of scores, which overlapping horizons correlate."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, chdtrc, stdtr, stdtrit, xlogy

from craft_stream.arrays import Bools, Floats, Ints

SIGNIFICANCE = 0.05


class Interval(NamedTuple):
    """An estimate and its 95% confidence limits."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Comparison:
    ratio: Interval
    """Our mean loss over the rival's: under 1 is better."""
    improvement: float
    """The rival's mean loss minus ours."""
    standard_error: float
    t: float
    p: float


def independent(origins: Ints, horizon: int) -> Ints:
    """The positions of as many ``origins`` as possible whose horizons share no bar."""
    kept, free = [], origins[0]
    for position, origin in enumerate(origins):
        if origin >= free:
            kept.append(position)
            free = origin + horizon
    return np.array(kept)


def hac_lags(origins: Ints, horizon: int) -> int:
    """Newey and West's rule for the sample size, plus twice the overlap.

    Bartlett weights that stop at the overlap itself miss a third of the variance.
    """
    overlapped = np.searchsorted(origins, origins + horizon) - np.arange(len(origins)) - 1
    return int(4 * (len(origins) / 100) ** (2 / 9)) + 2 * int(overlapped.max())


def standard_error(series: Floats, lags: int) -> float:
    """Of the mean, robust to heteroskedasticity and autocorrelation (Bartlett weights)."""
    if len(series) < 2:
        return np.nan
    centred = series - series.mean()
    total = centred @ centred
    for lag in range(1, min(lags, len(series) - 1) + 1):
        total += 2 * (1 - lag / (lags + 1)) * (centred[lag:] @ centred[:-lag])
    return float(np.sqrt(max(total, 0.0)) / len(series))


def _error_and_freedom(series: Floats, lags: int) -> tuple[float, float]:
    """The HAC error without its small-sample bias, and a degree of freedom a block of lags.

    Where the lags are a good part of the sample, the plain error finds differences that are not
    there.
    """
    share = min((lags + 1) / len(series), 1.0)
    error = standard_error(series, lags) / np.sqrt(1 - share + share**2 / 3)
    return float(error), min(1 / share, len(series) - 1)


def _critical_t(freedom: float) -> float:
    return float(stdtrit(freedom, 1 - SIGNIFICANCE / 2))


def quotient(top: float, bottom: float) -> float:
    return float(top / bottom) if bottom else np.nan


def mean_interval(series: Floats, lags: int) -> Interval:
    error, freedom = _error_and_freedom(series, lags)
    mean, margin = float(series.mean()), _critical_t(freedom) * error
    return Interval(mean, mean - margin, mean + margin)


def rate_interval(shares: Floats, lags: int, n_independent: int) -> Interval:
    """Wilson's interval for a mean of shares, at the sample size that their HAC error implies."""
    rate, (error, freedom) = float(shares.mean()), _error_and_freedom(shares, lags)
    if error > 1e-12:
        pull = (_critical_t(freedom) * error) ** 2 / (rate * (1 - rate))
    else:
        pull = _critical_t(np.inf) ** 2 / n_independent
    margin = float(np.sqrt(pull * rate * (1 - rate) + pull**2 / 4))
    low, high = ((rate + pull / 2 + side * margin) / (1 + pull) for side in (-1, 1))
    return Interval(rate, max(low, 0.0), min(high, 1.0))


def _ratio_interval(ours: Floats, rivals: Floats, lags: int) -> Interval:
    """Fieller's interval, which leaves out 1 exactly when the Diebold–Mariano test rejects."""

    def slack(series: Floats) -> float:
        _, low, high = mean_interval(series, lags)
        return low * high

    # The ratios r that pass are those where slack(ours - r rivals), a quadratic, is not positive.
    ratio, leading = quotient(ours.mean(), rivals.mean()), slack(rivals)
    if not leading > 0:
        return Interval(ratio, np.nan, np.nan)
    constant = slack(ours)
    centre = (constant + leading - slack(ours - rivals)) / (2 * leading)
    margin = float(np.sqrt(max(centre**2 - constant / leading, 0.0)))
    return Interval(ratio, max(centre - margin, 0.0), centre + margin)


def diebold_mariano(ours: Floats, rivals: Floats, lags: int) -> Comparison:
    """Two-sided, against Student's t."""
    gains = rivals - ours
    error, freedom = _error_and_freedom(gains, lags)
    t = quotient(gains.mean(), error) if gains.any() else 0.0
    p = float(2 * stdtr(freedom, -abs(t)))
    return Comparison(_ratio_interval(ours, rivals, lags), float(gains.mean()), error, t, p)


def _log_likelihood(breaches: Bools, rate: float | None = None) -> float:
    hits = breaches.sum()
    rate = hits / max(len(breaches), 1) if rate is None else rate
    return float(xlogy(hits, rate) + xlogy(len(breaches) - hits, 1 - rate))


def _chi_squared_p(gain_in_log_likelihood: float) -> float:
    return float(chdtrc(1, max(2 * gain_in_log_likelihood, 0.0)))


def kupiec(breaches: Bools, rate: float) -> float:
    """The p-value of: these independent breaches come at the promised ``rate``."""
    return _chi_squared_p(_log_likelihood(breaches) - _log_likelihood(breaches, rate))


def christoffersen(breaches: Bools) -> float:
    """The p-value of: a breach is no more or less likely straight after another."""
    before, after = breaches[:-1], breaches[1:]
    chained = _log_likelihood(after[before]) + _log_likelihood(after[~before])
    return _chi_squared_p(chained - _log_likelihood(after))


def traffic_light(breaches: Bools, rate: float) -> str:
    """The Basel zone. For 250 days at 99%, yellow starts at 5 breaches and red at 10."""
    cumulative = bdtr(breaches.sum(), len(breaches), rate) if breaches.any() else 0.0
    return "green" if cumulative < 0.95 else "yellow" if cumulative < 0.9999 else "red"


def shortfall_test(losses: Floats, var: Floats, es: Floats, rate: float, lags: int) -> float:
    """The one-sided p-value of: ES is not understated (Acerbi and Szekely's minimally biased test).

    VaR + (loss − VaR)⁺ / rate has the mean ES when both are right. Each gap is taken relative to
    the size of its forecast, so that calm and wild days count alike.
    """
    gaps = var + np.maximum(losses - var, 0) / rate - es
    sizes = np.abs(var) + es - var
    relative = gaps[sizes > 0] / sizes[sizes > 0]
    if len(relative) < 2:
        return np.nan
    error, freedom = _error_and_freedom(relative, lags)
    if not error > 1e-12:
        return np.nan
    # A few large gaps inflate the error that they are judged by; Hall's transform undoes that.
    centred, t = relative - relative.mean(), relative.mean() / error
    skew = np.mean(centred**3) / centred.var() ** 2 * error
    return float(stdtr(freedom, -(t + skew * t**2 / 3 + skew**2 * t**3 / 27 + skew / 6)))
