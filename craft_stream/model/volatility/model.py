"""Volatility = the long-run size of a return × the coming level × the coming seasonal factors."""

import numpy as np
from numba import njit

from craft_stream.arrays import Floats
from craft_stream.market.bars import Bar
from craft_stream.model.last_prices import LastPrices
from craft_stream.model.snapshot import Stored, StoredForm
from craft_stream.model.volatility.features import (
    MOVE,
    N_ACTIVITIES,
    RANGE,
    REALISED,
    SIZE,
    VOLUME,
    Features,
)
from craft_stream.model.volatility.regression import LevelRegression
from craft_stream.model.volatility.seasonality import Seasonality


class VolatilityModel(Stored):
    """σ(h) = level(h) × √(s₁² + ... + s_h²), the expected absolute return over h bars.

    The level comes from ``LevelRegression`` on the ``Features``, and s from ``Seasonality``.
    """

    form = StoredForm("volatility", "_window", "_seasonality", "_features", "regression", "known")

    def __init__(self, n_symbols: int, window: int, timed: bool) -> None:
        self._window = window
        self._seasonality = Seasonality(n_symbols) if timed else None
        self._features = Features(n_symbols)
        self.regression = LevelRegression(n_symbols, window)
        self.known = np.zeros(n_symbols, dtype=bool)
        """Symbols that are moving, and have moved for long enough to have a volatility."""

    def update(self, bar: Bar, moves: Floats, last: LastPrices, differences: bool) -> Floats:
        """Learn a bar and its one-bar ``moves``. Returns σ as (window, n_symbols).

        A move that says nothing teaches nothing. Nor does a flat symbol, such as a halted one,
        which goes back to its long-run volatility.
        """
        activity, after_gap = _observed(bar), bool(bar.after_gap)
        _measure(moves, last.root_bars, last.prices, differences, last.flat, after_gap, activity)
        if self._seasonality:
            seasons = self._seasonality.update(bar.time, activity, after_gap, self._window)
        else:
            seasons = np.ones((self._window, len(moves)))
        features, self.known = self._features.update(activity, last.flat)
        long_run = self._features.long_run
        levels = self.regression.update(features, activity[MOVE], long_run, self.known)
        return levels * np.sqrt(np.cumsum(seasons**2, axis=0))


def _observed(bar: Bar) -> Floats:
    """What the bar has beyond its closes, in the rows of the activity that they become."""
    activity = np.empty((N_ACTIVITIES, len(bar.close)))
    activity.fill(np.nan)
    if bar.volume is not None:
        activity[VOLUME] = bar.volume
    if bar.high is not None and bar.low is not None:
        activity[RANGE] = bar.high - bar.low
    if bar.variance is not None:
        activity[REALISED] = bar.variance
    return activity


@njit(cache=True, nogil=True, error_model="numpy")
def _measure(moves, root_bars, prices, differences, flat, after_gap, activity):  # type: ignore[no-untyped-def]
    """Complete the activity, in units of one-bar returns. It is NaN where it says nothing."""
    for j in range(len(moves)):
        move = moves[j] / root_bars[j]
        unit = 1.0 if differences else prices[j]
        spread = activity[RANGE, j] / unit
        activity[SIZE, j] = abs(move)
        activity[MOVE, j] = move
        activity[RANGE, j] = abs(move) if spread < abs(move) else spread
        activity[REALISED, j] = np.sqrt(activity[REALISED, j]) / unit
        if after_gap or flat[j] or np.isnan(move):
            for kind in range(N_ACTIVITIES):
                activity[kind, j] = np.nan
