"""Confidence intervals and tests for series of scores, which overlapping horizons correlate.

Every series has one value per origin, oldest first.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, chdtrc, kolmogorov, stdtr, stdtrit, xlogy

from craft_stream.arrays import Bools, Floats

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


def standard_error(series: Floats, lags: int) -> float:
    """The HAC standard error of the mean (Newey and West 1987).

    It is √((γ₀ + 2 Σ (1 − k / (lags + 1)) γₖ) / n), with γₖ the autocovariance at lag k ≤ lags.
    """
    if len(series) < 2:
        return np.nan
    centred = series - series.mean()
    total = centred @ centred
    for lag in range(1, min(lags, len(series) - 1) + 1):
        total += 2 * (1 - lag / (lags + 1)) * (centred[lag:] @ centred[:-lag])
    return float(np.sqrt(max(total, 0.0)) / len(series))


def _error_and_freedom(series: Floats, lags: int) -> tuple[float, float]:
    """The HAC error without its small-sample bias, and one degree of freedom per block of lags.

    With b = (lags + 1) / n, the HAC variance has the mean 1 − b + b² / 3 times the true one
    (Kiefer and Vogelsang 2005). Left so, it finds differences that are not there.
    """
    share = min((lags + 1) / len(series), 1.0)
    error = standard_error(series, lags) / np.sqrt(1 - share + share**2 / 3)
    return float(error), min(1 / share, len(series) - 1)


def _critical_t(freedom: float) -> float:
    return float(stdtrit(freedom, 1 - SIGNIFICANCE / 2))


def quotient(top: float, bottom: float) -> float:
    return float(top / bottom) if bottom else np.nan


def mean_interval(series: Floats, lags: int) -> Interval:
    """The mean ± Student's t times its HAC error."""
    if not len(series):
        return Interval(np.nan, np.nan, np.nan)
    error, freedom = _error_and_freedom(series, lags)
    mean = float(series.mean())
    margin = _critical_t(freedom) * error
    return Interval(mean, mean - margin, mean + margin)


def rate_interval(shares: Floats, lags: int, n_independent: int) -> Interval:
    """Wilson's (1927) interval for the mean p of ``shares``, which lie between 0 and 1.

    The limits are (p + k / 2 ± √(k p (1 − p) + k² / 4)) / (1 + k), with k = t² / n. The
    size n is that which the HAC error implies, or ``n_independent`` if the shares never vary.
    """
    rate = float(shares.mean())
    error, freedom = _error_and_freedom(shares, lags)
    if error > 1e-12:
        k = (_critical_t(freedom) * error) ** 2 / (rate * (1 - rate))
    else:
        k = _critical_t(np.inf) ** 2 / n_independent
    margin = float(np.sqrt(k * rate * (1 - rate) + k**2 / 4))
    low = (rate + k / 2 - margin) / (1 + k)
    high = (rate + k / 2 + margin) / (1 + k)
    return Interval(rate, max(low, 0.0), min(high, 1.0))


def _ratio_interval(ours: Floats, rivals: Floats, lags: int) -> Interval:
    """Fieller's (1954) interval, which leaves out 1 exactly when Diebold–Mariano rejects."""

    def limits_product(series: Floats) -> float:
        _, low, high = mean_interval(series, lags)
        return low * high

    # A ratio r passes if the interval of ours − r rivals holds zero, so that the product of its
    # limits is not positive. That product is a quadratic in r, and its roots are the answer.
    ratio = quotient(ours.mean(), rivals.mean())
    leading = limits_product(rivals)
    if not leading > 0:
        return Interval(ratio, np.nan, np.nan)
    constant = limits_product(ours)
    centre = (constant + leading - limits_product(ours - rivals)) / (2 * leading)
    margin = float(np.sqrt(max(centre**2 - constant / leading, 0.0)))
    return Interval(ratio, max(centre - margin, 0.0), centre + margin)


def diebold_mariano(ours: Floats, rivals: Floats, lags: int) -> Comparison:
    """Diebold and Mariano (1995): t = mean(rivals − ours) / its HAC error, two-sided."""
    gains = rivals - ours
    error, freedom = _error_and_freedom(gains, lags)
    t = quotient(gains.mean(), error) if gains.any() else 0.0
    p = float(2 * stdtr(freedom, -abs(t)))
    return Comparison(_ratio_interval(ours, rivals, lags), float(gains.mean()), error, t, p)


def diebold_mariano_of_logs(ours: Floats, rivals: Floats, lags: int) -> Comparison:
    """For losses on a log scale, which may be negative: the ratio is exp(mean(ours − rivals))."""
    with np.errstate(over="ignore"):
        ratio = Interval(*np.exp(mean_interval(ours - rivals, lags)).tolist())
    return replace(diebold_mariano(ours, rivals, lags), ratio=ratio)


def _log_likelihood(breaches: Bools, rate: float | None = None) -> float:
    """Of independent breaches at ``rate``, or at their own rate if none is given."""
    hits = breaches.sum()
    rate = hits / max(len(breaches), 1) if rate is None else rate
    return float(xlogy(hits, rate) + xlogy(len(breaches) - hits, 1 - rate))


def _chi_squared_p(gain_in_log_likelihood: float) -> float:
    return float(chdtrc(1, max(2 * gain_in_log_likelihood, 0.0)))


def kupiec(breaches: Bools, rate: float) -> float:
    """The p-value of: these independent breaches come at the promised ``rate`` (Kupiec 1995).

    Twice the gain in log likelihood from the observed rate is χ² with one degree of freedom.
    """
    return _chi_squared_p(_log_likelihood(breaches) - _log_likelihood(breaches, rate))


def christoffersen(breaches: Bools) -> float:
    """The p-value of: a breach is as likely straight after another (Christoffersen 1998).

    It is the likelihood ratio of a two-state Markov chain against one constant rate.
    """
    before, after = breaches[:-1], breaches[1:]
    chained = _log_likelihood(after[before]) + _log_likelihood(after[~before])
    return _chi_squared_p(chained - _log_likelihood(after))


def traffic_light(breaches: Bools, rate: float) -> str:
    """The Basel Committee's (1996) zone, from the binomial chance of no more breaches than these.

    For 250 days at 99%, yellow starts at 5 breaches and red at 10.
    """
    cumulative = bdtr(breaches.sum(), len(breaches), rate) if breaches.any() else 0.0
    if cumulative < 0.95:
        return "green"
    return "yellow" if cumulative < 0.9999 else "red"


def shortfall_test(losses: Floats, var: Floats, es: Floats, rate: float, lags: int) -> float:
    """The one-sided p-value of: ES is not understated (Acerbi and Szekely 2019).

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
    # A few large gaps inflate the error that they are judged by; Hall's (1992) cubic undoes that.
    centred = relative - relative.mean()
    t = relative.mean() / error
    skew = np.mean(centred**3) / centred.var() ** 2 * error
    return float(stdtr(freedom, -(t + skew * t**2 / 3 + skew**2 * t**3 / 27 + skew / 6)))


def uniformity(pit: Floats) -> float:
    """The p-value of: these independent values are uniform on [0, 1] (Kolmogorov–Smirnov).

    The largest gap D between the two distributions is scaled by √n + 0.12 + 0.11 / √n, which holds
    for small samples too (Stephens 1970).
    """
    steps = np.arange(len(pit) + 1) / len(pit)
    ordered = np.sort(pit)
    distance = max((steps[1:] - ordered).max(), (ordered - steps[:-1]).max())
    root = np.sqrt(len(pit))
    return float(kolmogorov(distance * (root + 0.12 + 0.11 / root)))
