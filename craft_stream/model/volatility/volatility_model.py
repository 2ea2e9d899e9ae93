"""Volatility = the long-run size of a return × the coming level × the coming seasonal factors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numba import njit

from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.model.snapshot import Stored, StoredForm
from craft_stream.model.volatility.activity import MOVE, N_ACTIVITIES, SIZE
from craft_stream.model.volatility.features import Features
from craft_stream.model.volatility.regression import FAR, NEAR, LevelRegression
from craft_stream.model.volatility.seasonality import Seasonality
from craft_stream.model.windows import take_columns


@lru_cache(maxsize=16)
def far_shares(window: int) -> Floats:
    """a(k) = log k / log window: how far the level at step k has gone from near to far."""
    return np.log(np.arange(1, window + 1)) / np.log(max(window, 2))


@dataclass(frozen=True, eq=False)
class VolatilityForecast(Stored):
    """σ(k) = long-run size × level(k) × seasonal factor(k), the absolute return expected of the
    k-th bar ahead, where 1 / level(k) = (1 - a(k)) / near + a(k) / far.
    """

    form = StoredForm("volatility_forecast", "steps", "panel_levels", "known", "ends")

    steps: Floats
    """σ: (window, n_symbols)."""
    panel_levels: Floats
    """Geometric means over the symbols: of near, of far, and of the next seasonal factor."""
    known: Bools
    """Symbols that are moving, and have moved for long enough to have a volatility."""
    ends: Ints
    """When the coming bars are expected to end. Empty if bars have no times."""

    def reindexed(self, columns: Ints) -> "VolatilityForecast":
        return VolatilityForecast(
            take_columns(self.steps, columns, 0.0),
            self.panel_levels,
            take_columns(self.known, columns, False),
            self.ends,
        )


class VolatilityModel(Stored):
    """The level comes from ``LevelRegression`` on the ``Features`` of deseasonalised activity."""

    form = StoredForm("volatility", "_window", "seasonality", "features", "regression", "forecast")

    def __init__(self, n_symbols: int, window: int, timed: bool) -> None:
        self._window = window
        self.seasonality = Seasonality(n_symbols) if timed else None
        self.features = Features(n_symbols)
        self.regression = LevelRegression(n_symbols, window)
        steps, known = np.zeros((window, n_symbols)), np.zeros(n_symbols, bool)
        self.forecast = VolatilityForecast(steps, np.ones(3), known, _NO_ENDS)

    def update(
        self, time: int, activity: Floats, flat: Bools, after_gap: bool, next_ends: Sequence[int]
    ) -> None:
        """Learn a bar's activity, which is deseasonalised in place, and renew ``forecast``.

        A ``flat`` symbol, such as a halted one, goes back to its long-run volatility.
        """
        if self.seasonality:
            self.seasonality.update(time, activity, after_gap)
            steps, ends = self.seasonality.foresee(self._window, next_ends)
        else:
            steps, ends = np.ones((self._window, len(flat))), _NO_ENDS
        features, known = self.features.update(activity, flat)
        long_run = self.features.long_run
        levels = self.regression.update(features, activity[MOVE], long_run, known)
        panel_levels = np.empty(3)
        _spread_over_steps(levels, long_run, far_shares(self._window), steps, panel_levels)
        self.forecast = VolatilityForecast(steps, panel_levels, known, ends)

    def rescale(self, symbol: int, next_volatility: float) -> None:
        """Correct one symbol's forecast, until the next bar renews it."""
        steps = self.forecast.steps.copy()
        steps[:, symbol] *= next_volatility / steps[0, symbol]
        self.forecast = replace(self.forecast, steps=steps)

    def follow_peers(self, symbol: int, peers: Floats) -> None:
        """Give a new symbol its peers' forecast at its own long-run size, until the next bar."""
        steps, known = self.forecast.steps.copy(), self.forecast.known.copy()
        long_run = self.features.long_run
        steps[:, symbol] = long_run[symbol] * (steps @ (peers / np.maximum(long_run, 1e-300)))
        known[symbol] = True
        self.forecast = replace(self.forecast, steps=steps, known=known)

    def relearn(self, symbol: int, moves: Floats) -> Floats:
        """Learn one symbol again from its deseasonalised returns.

        Returns the deseasonalised volatility that is then forecast after each.
        """
        features, volatility = Features(1), np.empty(len(moves))
        activity, flat = np.full((N_ACTIVITIES, 1), np.nan), np.zeros(1, bool)
        for row, move in enumerate(moves):
            activity[MOVE], activity[SIZE] = move, abs(move)
            levels = self.regression.levels(features.update(activity, flat)[0])
            volatility[row] = levels[NEAR, 0] * features.long_run[0]
        self.features.take_returns_from(features, symbol)
        self.regression.forget(symbol)
        return volatility

    def reindex(self, columns: Ints) -> None:
        for part in (self.seasonality, self.features, self.regression):
            if part:
                part.reindex(columns)
        self.forecast = self.forecast.reindexed(columns)

    def split(self, ratios: Floats) -> None:
        """``ratios`` are new shares per old one."""
        self.features.split(ratios)
        if self.seasonality:
            self.seasonality.split(ratios)


_NO_ENDS = np.zeros(0, np.int64)


@njit(cache=True, nogil=True, error_model="numpy")
def _spread_over_steps(levels, long_run, shares, steps, panel_levels):  # type: ignore[no-untyped-def]
    """Multiply the seasonal ``steps`` by the long-run size and the level of each step.

    The regression's far level is a mean over the window. From it comes the level at the last
    step, which gives that mean in logs.
    """
    mean_share = 0.0
    for share in shares:
        mean_share += share / len(shares)
    log_near, log_far, log_season = 0.0, 0.0, 0.0
    for j in range(len(long_run)):
        near = levels[NEAR, j]
        far = near * (levels[FAR, j] / near) ** (1 / mean_share) if mean_share else near
        log_near += np.log(near)
        log_far += np.log(far)
        log_season += np.log(steps[0, j])
        for step in range(len(steps)):
            steps[step, j] *= long_run[j] / ((1 - shares[step]) / near + shares[step] / far)
    for place, total in enumerate((log_near, log_far, log_season)):
        panel_levels[place] = np.exp(total / len(long_run))
