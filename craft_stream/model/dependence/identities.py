"""Identities among prices, such as a currency triangle or a basket and its members.

What is left of an identity is noise in the quotes. It has little to do with volatility, and it is
undone at the next bar, so it must not be rescaled from step to step like a return. On every path
the identity is therefore made to hold exactly, and its own past noise is added back.
"""

import numpy as np
from numba import njit

from craft_stream.arrays import Floats, Ints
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
_SIZE_LAG = 3  # so that a bad quote and its correction are measured against the same size
_LARGEST_SURPRISE = 5.0


class Identities(Stored):
    """Of one group. The noise of identity q at a bar is Σ_j weights[q, j] r_j.

    If they hold ``in_prices``, as for a basket of fixed shares, each weight grows with its price.
    """

    form = StoredForm(
        "identities", "group", "members", "in_prices", "_weights", "_log_index", "_sizes", "noise"
    )

    def __init__(
        self, group: int, members: Ints, in_prices: bool, weights: Floats, series: ReturnSeries
    ) -> None:
        self.group = group
        self.members = members
        self.in_prices = in_prices
        self._weights = weights
        self._log_index = series.log_index.rows[-1, members].astype(float)
        noise = self._noise_of(series, len(series))
        self._sizes = np.tile(np.abs(noise[:50]).mean(axis=0), (_SIZE_LAG, 1))
        """The noise's recent mean absolute value at each of the last few bars, oldest first."""
        self.noise = ColumnWindow(series.times.capacity, (len(weights),), np.float32)
        """Over its recent size, row for row with the series."""
        self.noise.replace(_standardise(noise, self._sizes))

    @property
    def sizes(self) -> Floats:
        return self._sizes[0]

    def update(self, series: ReturnSeries) -> None:
        """Learn the newest row."""
        self.noise.push(_standardise(self._noise_of(series, 1), self._sizes)[0])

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


@njit(cache=True, nogil=True, error_model="numpy")
def _standardise(noise, sizes):  # type: ignore[no-untyped-def]
    """Each row over the lagged average of the sizes before it, which is advanced in place."""
    standardised = np.empty(noise.shape, np.float32)
    for row in range(len(noise)):
        for q in range(noise.shape[1]):
            lagged, newest = sizes[0, q], sizes[-1, q]
            standardised[row, q] = min(max(noise[row, q] / (lagged + 1e-300), -200.0), 200.0)
            size = abs(noise[row, q])
            if newest > 0:
                size = min(size, _LARGEST_SURPRISE * newest)
            for lag in range(len(sizes) - 1):
                sizes[lag, q] = sizes[lag + 1, q]
            sizes[-1, q] = _SIZE_DECAY * newest + (1 - _SIZE_DECAY) * size
    return standardised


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
