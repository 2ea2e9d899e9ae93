"""Scores each forecast as it matures, and sums up the recent ones."""

import operator
from typing import Any

import numpy as np
from numba import njit

from craft_stream.arrays import Bools, Floats
from craft_stream.model.monitoring.coverage_tests import verdict
from craft_stream.model.monitoring.scoring import (
    BOOTSTRAP_LOSS,
    COVERAGES,
    INSIDE,
    LOSS,
    N_COUNTERS,
    SCORED,
    TRACKED_LEVELS,
    ScoredBar,
    score_matured,
)
from craft_stream.model.settings import ModelSettings
from craft_stream.model.snapshot import Stored, StoredForm
from craft_stream.model.windows import RowWindow
from craft_stream.risk.portfolio import RISK_LEVELS

SPAN = 500
"""The matured forecasts, at each horizon, that the record covers."""
_REFRESH = 5  # bars between recomputing one horizon of the bootstrap, to spread the cost

_COVERAGE_NAMES, _RISK_NAMES = tuple(map(repr, COVERAGES)), tuple(map(repr, RISK_LEVELS))


class TrackRecord(Stored):
    """Coverage, VaR breaches and pinball skill of the last 500 outcomes at each horizon."""

    form = StoredForm(
        "track_record",
        *("_settings", "_prices", "_gap_ids", "_gap_id", "_bars", "_open"),
        *("_bootstrap", "_quantiles", "_var", "_trading", "_counters", "_sums"),
    )

    def __init__(self, n_symbols: int, settings: ModelSettings) -> None:
        self._settings = settings
        window = settings.window
        self._prices = RowWindow(settings.history + window, (n_symbols,))
        self._gap_ids = RowWindow(settings.history + window, dtype=np.int64)
        self._gap_id = self._bars = self._open = 0
        self._bootstrap: Floats | None = None
        # A ring of the last ``window`` forecasts, by bar number.
        self._quantiles = np.zeros((window, 2, window, n_symbols, len(TRACKED_LEVELS)))
        self._var = np.zeros((window, window, len(RISK_LEVELS)))
        self._trading = np.zeros((window, n_symbols), dtype=bool)
        self._counters = RowWindow(SPAN, (window, N_COUNTERS))
        self._sums = np.zeros((window, N_COUNTERS))

    def update(self, prices: Floats, after_gap: bool) -> ScoredBar | None:
        self._bars += 1
        if after_gap:
            self._gap_id, self._open = self._gap_id + 1, 0
        self._prices.push(prices)
        self._gap_ids.push(self._gap_id)
        if not self._open:
            return None
        counters, misses = np.zeros(self._sums.shape), np.zeros(self._quantiles.shape[2:4])
        latest = self._prices.rows, self._settings.differences
        forecasts = self._bars, self._open, self._quantiles, self._var, self._trading
        any_scored, surprise = score_matured(*latest, *forecasts, counters, misses)
        if any_scored:
            expired = self._counters.push(counters)
            self._sums += counters if expired is None else counters - expired
        if self._bars % SPAN == 0:  # against rounding drift
            self._sums = np.array(self._counters.rows).sum(axis=0)
        return ScoredBar(counters, misses, surprise)

    def expect(self, quantiles: Floats, var: Floats, trading: Bools) -> None:
        """Note this bar's forecast, at every step and at the tracked levels.

        Only symbols that are ``trading`` now will be judged. To choose them by whether they
        trade later would be to choose by the outcome.
        """
        window = self._settings.window
        if self._bootstrap is None:
            self._bootstrap = np.array([self._unconditional(step) for step in range(window)])
        elif self._bars % _REFRESH == 0:
            step = self._bars // _REFRESH % window
            self._bootstrap[step] = self._unconditional(step)
        slot = self._bars % window
        self._quantiles[slot, 0], self._quantiles[slot, 1] = quantiles, self._bootstrap
        self._var[slot], self._trading[slot] = var, trading
        self._open = min(self._open + 1, window)

    def _unconditional(self, step: int) -> Floats:
        """Quantiles of the history's own returns, or of zero if gaps have left none."""
        prices, gap_ids, ahead = self._prices.rows, self._gap_ids.rows, step + 1
        returns = np.empty((prices.shape[1], max(len(prices) - ahead, 0)))
        count = _past_returns(prices, gap_ids, ahead, self._settings.differences, returns)
        if count == 0:
            return np.zeros((len(returns), len(TRACKED_LEVELS)))
        returns[:, :count].sort()
        return returns.take(np.ceil(TRACKED_LEVELS * count).astype(np.int64) - 1, axis=1)

    def summary(self) -> dict[str, Any]:
        """Lists hold one figure a horizon, or None where nothing has been scored yet."""
        sums = self._sums.tolist()
        columns = list(
            zip(*[sums[horizon - 1] for horizon in self._settings.forecast_horizons], strict=True)
        )
        scored = columns[SCORED]
        share = _share if 0 in scored else operator.truediv
        shares = [list(map(share, counts, scored)) for counts in columns[INSIDE:]]
        status, reason = verdict(sums)
        return {
            "status": status,
            "reason": reason,
            "scored": list(map(int, scored)),
            "coverage": dict(zip(_COVERAGE_NAMES, shares[:3], strict=True)),
            "breaches": dict(zip(_RISK_NAMES, shares[3:], strict=True)),
            "skill": [
                1 - ours / theirs if theirs > 0 else None
                for ours, theirs in zip(columns[LOSS], columns[BOOTSTRAP_LOSS], strict=True)
            ],
        }


@njit(cache=True, nogil=True, error_model="numpy")
def _past_returns(prices, gap_ids, ahead, differences, returns):  # type: ignore[no-untyped-def]
    """Fill each symbol's row with its returns that span no gap. Returns how many there are."""
    count = 0
    for row in range(len(prices) - ahead):
        if gap_ids[row] == gap_ids[row + ahead]:
            for symbol in range(len(returns)):
                start, end = prices[row, symbol], prices[row + ahead, symbol]
                returns[symbol, count] = end - start if differences else end / start - 1
            count += 1
    return count


def _share(count: float, scored: float) -> float | None:
    return count / scored if scored else None
