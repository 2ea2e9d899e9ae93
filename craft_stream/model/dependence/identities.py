"""Identities among prices, such as a currency triangle or a basket and its members.

What is left of an identity is noise in the quotes. It has little to do with volatility, and it is
soon undone, so it must not be rescaled from step to step like a return. On every path the identity
is therefore made to hold exactly, and noise is added back as a moving average of quote errors n:

    noise(t) = n(t) - θ n(t - 1),        n(t) = recent size × its hour's factor × u(t)

Paths take their u from the past. Quotes are worst at certain hours, such as the daily rollover.
"""

import numpy as np
from numba import njit

from craft_stream.arrays import Floats, Ints
from craft_stream.market.times import HOUR
from craft_stream.model.dependence.groups import Groups
from craft_stream.model.dependence.series import ReturnSeries
from craft_stream.model.snapshot import Stored, StoredForm
from craft_stream.model.windows import ColumnWindow

_ROWS = 1000
_FEWEST_ROWS_PER_SYMBOL = 6
_TIGHT = 0.02  # an eigenvalue of the correlation matrix
_EXACT = 1e-8
_SPAN = 5
_REVERTING = 1.6  # the size of a sum over _SPAN bars against one bar's; a random walk has over 2.2
_SIZE_DECAY = 0.5 ** (1 / 24)
_REVERSALS = 0.0, 0.3, 0.5, 0.7, 0.8, 0.9  # the θ that are tried
_HOURS = 24
_HOUR_RATE = 0.1  # of a factor, per day
_HOUR_NOISE = 1.4  # a factor within this ratio of the median one is taken to equal it
_SETTLING_ROWS = 500
_LARGEST_SURPRISE = 5.0


class Identities(Stored):
    """Of one group. The noise of identity q at a bar is Σ_j weights[q, j] r_j.

    If they hold ``in_prices``, as for a basket of fixed shares, each weight grows with its price.
    """

    form = StoredForm(
        "identities",
        *("group", "members", "in_prices", "_weights", "_log_index", "reversals", "errors"),
        *("_sizes", "_hour_factors", "_this_hour", "shocks"),
    )

    def __init__(
        self, group: int, members: Ints, in_prices: bool, weights: Floats, series: ReturnSeries
    ) -> None:
        self.group = group
        self.members = members
        self.in_prices = in_prices
        self._weights = weights
        self._log_index = series.log_index.rows[-1, members].astype(float)
        noise, times, count = self._noise_of(series, len(series)), series.times.rows, len(weights)
        fits = [_errors(noise[-_ROWS:], np.full(count, one), np.zeros(count)) for one in _REVERSALS]
        self.reversals = np.array(_REVERSALS)[np.abs(fits).mean(axis=1).argmin(axis=0)]
        """θ"""
        self.errors = np.zeros(count)
        """n, at the newest bar."""
        errors = _errors(noise, self.reversals, self.errors)
        self._sizes = np.abs(errors[:50]).mean(axis=0)
        self._hour_factors = np.ones((_HOURS, count))
        self._this_hour = np.zeros(2 + count)
        """The hour of the day, its bars so far, and their sums of |n| over the recent size."""
        self._standardise(errors[:_SETTLING_ROWS], times[:_SETTLING_ROWS])
        self.shocks = ColumnWindow(series.times.capacity, (count,), np.float32)
        """u, row for row with the series."""
        self.shocks.replace(self._standardise(errors, times))

    def sizes(self, ends: Ints) -> Floats:
        """Of n in the bars with these ``ends``. They never fall, since risk must not."""
        return np.maximum.accumulate(
            self._sizes * _shrunk(self._hour_factors)[ends // HOUR % _HOURS]
        )

    def update(self, series: ReturnSeries) -> None:
        """Learn the newest row."""
        errors = _errors(self._noise_of(series, 1), self.reversals, self.errors)
        self.shocks.push(self._standardise(errors, series.times.rows[-1:])[0])

    def _standardise(self, errors: Floats, times: Ints) -> Floats:
        state = self._sizes, self._hour_factors, self._this_hour
        return _standardise(errors, times // HOUR % _HOURS, *state)

    def enforce(self, series: ReturnSeries, volatility: Floats) -> tuple[Floats, Floats]:
        """I - U W and U, where U is the least change, in volatilities, that adds one to W r.

        For returns r of the members, (I - U W) r + U noise has just that noise.
        """
        weights = self._weights * self._growth(series.log_index.rows[-1, self.members])
        scaled = weights * volatility
        lift = volatility[:, None] * np.linalg.solve(scaled @ scaled.T, scaled).T
        return np.eye(len(volatility)) - lift @ weights, lift

    def _growth(self, log_index: Floats) -> Floats:
        return np.exp(log_index - self._log_index) if self.in_prices else np.ones(1)

    def _noise_of(self, series: ReturnSeries, n_rows: int) -> Floats:
        returns = series.returns(slice(-n_rows, None), self.members)
        if self.in_prices:
            returns = _price_changes(
                returns, self._growth(series.log_index.rows[-n_rows:, self.members])
            )
        return returns @ self._weights.T


def _price_changes(returns: Floats, prices: Floats) -> Floats:
    return prices * returns / np.maximum(1 + returns, 1e-6)


@njit(cache=True, nogil=True)
def _errors(noise, reversals, last):  # type: ignore[no-untyped-def]
    """n(t) = noise(t) + θ n(t - 1). ``last`` is advanced in place."""
    errors = np.empty(noise.shape)
    for row in range(len(noise)):
        for q in range(len(last)):
            errors[row, q] = last[q] = noise[row, q] + reversals[q] * last[q]
    return errors


@njit(cache=True, nogil=True)
def _shrunk(factors):  # type: ignore[no-untyped-def]
    """Each hour's factor, moved towards the median one by up to the ratio that noise explains."""
    shrunk = np.empty_like(factors)
    for q in range(factors.shape[1]):
        usual = np.median(factors[:, q])
        for hour, factor in enumerate(factors[:, q]):
            shrunk[hour, q] = min(max(usual, factor / _HOUR_NOISE), factor * _HOUR_NOISE)
    return shrunk


@njit(cache=True, nogil=True, error_model="numpy")
def _standardise(errors, hours, sizes, factors, this_hour):  # type: ignore[no-untyped-def]
    """u for each row, with the rest advanced in place. A factor learns once its hour is over."""
    shocks, sums = np.empty(errors.shape, np.float32), this_hour[2:]
    shrunk = _shrunk(factors)
    for row, hour in enumerate(hours):
        past_hour, n_bars = int(this_hour[0]), this_hour[1]
        if hour != past_hour:
            for q in range(len(sizes) if n_bars else 0):
                factors[past_hour, q] += _HOUR_RATE * (sums[q] / n_bars - factors[past_hour, q])
            this_hour.fill(0.0)
            shrunk = _shrunk(factors)
        this_hour[0] = hour
        this_hour[1] += 1
        for q in range(len(sizes)):
            factor, size = shrunk[hour, q], sizes[q]
            shocks[row, q] = min(max(errors[row, q] / (size * factor + 1e-300), -200.0), 200.0)
            surprise = min(max(abs(shocks[row, q]), 0.01), _LARGEST_SURPRISE)
            sums[q] += factor * (surprise if size > 0 else 1.0)
            found = size * surprise if size > 0 else abs(errors[row, q])
            sizes[q] = _SIZE_DECAY * size + (1 - _SIZE_DECAY) * found
    return shocks


def find_identities(series: ReturnSeries, groups: Groups, has_prices: bool) -> list[Identities]:
    found = []
    recent = slice(-_ROWS, None)
    for group, listed in enumerate(groups.listed()):
        members = np.array(listed)
        if len(members) < 2 or len(series) < _FEWEST_ROWS_PER_SYMBOL * len(members) + 4 * _SPAN:
            continue
        returns = series.returns(recent, members)
        weights, least = _tight_directions(returns)
        in_prices = False
        if has_prices and _EXACT < least < 10 * _TIGHT:
            log_index = series.log_index.rows[recent, members].astype(float)
            changes = _price_changes(returns, np.exp((log_index - log_index[-1]).clip(-30, 30)))
            in_shares, least_in_shares = _tight_directions(changes)
            if in_prices := bool(least_in_shares < least / 4):
                weights = in_shares
        if len(weights):
            found.append(Identities(group, members, in_prices, weights, series))
    return found


def _tight_directions(returns: Floats) -> tuple[Floats, float]:
    """The weights (n_identities, n_members) of those that are exact or revert, and the least
    eigenvalue. Large rows, and then bad quotes, are scaled down so that they do not tilt the fit.
    """
    sizes = np.abs(returns).mean(axis=0)
    moving = sizes > 0
    if moving.sum() < 2:
        return np.empty((0, len(sizes))), 1.0
    rows = returns[:, moving] / sizes[moving]
    rows /= np.maximum(np.abs(rows).max(axis=1, keepdims=True) / 4, 1)
    spreads = np.sqrt((rows**2).mean(axis=0))
    rows /= spreads
    values, vectors = np.linalg.eigh(rows.T @ rows / len(rows))
    n_tight = int((values < _TIGHT).sum())
    if not n_tight:
        return np.empty((0, len(sizes))), values[0]
    noise = np.linalg.norm(rows @ vectors[:, :n_tight], axis=1, keepdims=True)
    rows /= np.maximum(noise / (2 * noise.mean() + 1e-12), 1)
    values, vectors = np.linalg.eigh(rows.T @ rows / len(rows))
    weights = np.zeros((n_tight, len(sizes)))
    weights[:, moving] = vectors[:, :n_tight].T / (sizes[moving] * spreads)
    noise = returns @ weights.T
    sums = np.lib.stride_tricks.sliding_window_view(noise, _SPAN, axis=0).sum(axis=2)
    reverts = np.abs(sums).mean(axis=0) < _REVERTING * np.abs(noise).mean(axis=0)
    return weights[reverts | (values[:n_tight] < _EXACT)], values[0]
