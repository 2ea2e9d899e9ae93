"""Scores each forecast as it matures, and sums up the recent ones."""

import operator
from typing import Any

import numpy as np
from numba import njit

from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.model.monitoring.counters import (
    BOOTSTRAP,
    BOOTSTRAP_LOSS,
    COVERAGES,
    INSIDE,
    LOSS,
    N_COUNTERS,
    OURS,
    SCORED,
    SPAN,
    TRACKED_LEVELS,
    ScoredBar,
    score_matured,
)
from craft_stream.model.monitoring.coverage_tests import verdict
from craft_stream.model.monitoring.hedge_record import hedge_summary
from craft_stream.model.settings import ModelSettings
from craft_stream.model.snapshot import Stored, StoredForm
from craft_stream.model.windows import NEW, RowWindow, take_columns
from craft_stream.risk.binned_quantiles import select_quantiles, selector
from craft_stream.risk.portfolio import RISK_LEVELS

_FEWEST_RETURNS = 20
_REFRESH = 5  # bars between recomputing one horizon of the bootstrap, to spread the cost

_COVERAGE_NAMES, _RISK_NAMES = tuple(map(repr, COVERAGES)), tuple(map(repr, RISK_LEVELS))


class TrackRecord(Stored):
    """Coverage, VaR breaches and pinball skill of the last 500 outcomes at each horizon."""

    form = StoredForm(
        "track_record",
        *("_settings", "_prices", "_gap_ids", "_gap_id", "_bars", "_open"),
        *("_bootstrap", "_quantiles", "_var", "_trading", "_equal", "_counters", "sums"),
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
        self._equal = np.zeros((window, n_symbols))
        self._counters = RowWindow(SPAN, (window, N_COUNTERS))
        self.sums = np.zeros((window, N_COUNTERS))

    @property
    def prices(self) -> Floats:
        return self._prices.rows

    def update(self, prices: Floats, priced: Bools, after_gap: bool) -> ScoredBar | None:
        """A symbol is judged only if it is ``priced``. Otherwise its outcome is not known."""
        self._bars += 1
        if after_gap:
            self._gap_id, self._open = self._gap_id + 1, 0
        self._prices.push(prices)
        self._gap_ids.push(self._gap_id)
        if not self._open:
            return None
        counters, misses = np.zeros(self.sums.shape), np.zeros(self._quantiles.shape[2:4])
        latest = self._prices.rows, priced, self._settings.differences
        forecasts = self._bars, self._open, self._quantiles, self._var, self._trading, self._equal
        any_scored, surprise = score_matured(*latest, *forecasts, counters, misses)
        if any_scored:
            expired = self._counters.push(counters)
            self.sums = self.sums + (counters if expired is None else counters - expired)
        if self._bars % SPAN == 0:  # against rounding drift
            self.sums = np.array(self._counters.rows).sum(axis=0)
        return ScoredBar(misses, surprise)

    def expect(self, quantiles: Floats, var: Floats, trading: Bools, equal: Floats) -> None:
        """Note this bar's forecast, at every step and at the tracked levels.

        Only symbols that are ``trading`` now will be judged. ``equal`` holds the VaR's weights.
        """
        window = self._settings.window
        if self._bootstrap is None:
            self._bootstrap = np.array([self._unconditional(step) for step in range(window)])
        elif self._bars % _REFRESH == 0:
            step = self._bars // _REFRESH % window
            self._bootstrap[step] = self._unconditional(step)
        slot = self._bars % window
        self._quantiles[slot, OURS] = quantiles
        self._quantiles[slot, BOOTSTRAP] = self._bootstrap
        self._var[slot] = var
        self._trading[slot] = trading
        self._equal[slot] = equal
        self._open = min(self._open + 1, window)

    def _unconditional(self, step: int) -> Floats:
        """Quantiles of the history's own returns, or of zero if gaps have left none.

        They are NaN for a symbol that has only just joined.
        """
        found = np.empty((self._trading.shape[1], len(TRACKED_LEVELS)))
        history = self._prices.rows, self._gap_ids.rows
        _past_quantiles(*history, step + 1, self._settings.differences, found)
        return found

    def restate(self, symbol: int, before: float, after: float) -> None:
        """Move a symbol's prices as an action moved its last one."""
        past = self._prices.rows[:, symbol]  # no view of these is kept
        if self._settings.differences:
            past += after - before
        else:
            past *= after / before

    def restate_before_jump(self, symbol: int, jump: float, growth: float) -> None:
        """The same, for the prices before a past change of ``jump`` in their logarithm."""
        prices = self._prices.rows[:, symbol]
        misses = np.nan_to_num(np.abs(np.diff(np.log(prices)) - jump), nan=np.inf)
        if misses.min() < abs(jump) / 10:
            prices[: misses.argmin() + 1] /= growth

    def reindex(self, columns: Ints, prices: Floats) -> None:
        """``prices`` are the newest, in the new columns."""
        self._prices.reindex(columns, np.nan)
        self._prices.rows[-1:, columns == NEW] = prices[columns == NEW]
        self._quantiles = take_columns(self._quantiles, columns, 0.0, axis=3)
        self._trading = take_columns(self._trading, columns, False)
        self._equal = take_columns(self._equal, columns, 0.0)
        if self._bootstrap is not None:
            self._bootstrap = take_columns(self._bootstrap, columns, np.nan, axis=1)


def record_summary(
    totals: Floats, horizons: tuple[int, ...], hedges: tuple[Ints, Ints] | None
) -> dict[str, Any]:
    """Lists hold one figure per horizon, or None where nothing has been scored yet.

    ``hedges`` are the sums and the steps of a ``HedgeRecord``.
    """
    sums = totals.tolist()
    columns = list(zip(*[sums[horizon - 1] for horizon in horizons], strict=True))
    scored = columns[SCORED]
    share = _share if 0 in scored else operator.truediv
    shares = [list(map(share, counts, scored)) for counts in columns[INSIDE:]]
    status, reason = verdict(sums, hedges)
    summary = {
        "status": status,
        "reason": reason,
        "scored": list(map(int, scored)),
        "coverage": dict(zip(_COVERAGE_NAMES, shares[: len(COVERAGES)], strict=True)),
        "breaches": dict(zip(_RISK_NAMES, shares[len(COVERAGES) :], strict=True)),
        "skill": [
            1 - ours / theirs if theirs > 0 else None
            for ours, theirs in zip(columns[LOSS], columns[BOOTSTRAP_LOSS], strict=True)
        ],
    }
    return summary | {"hedges": hedge_summary(*hedges)} if hedges else summary


@njit(cache=True, nogil=True, error_model="numpy")
def _past_quantiles(prices, gap_ids, ahead, differences, found):  # type: ignore[no-untyped-def]
    """Of each symbol's returns over ``ahead`` bars that span no gap."""
    returns = np.empty(len(prices))
    work = selector(np.ones(1), 0.0)
    for symbol in range(len(found)):
        count, n_unbroken = 0, 0
        for row in range(len(prices) - ahead):
            if gap_ids[row] == gap_ids[row + ahead]:
                start, end = prices[row, symbol], prices[row + ahead, symbol]
                returns[count] = end - start if differences else end / start - 1
                count += not np.isnan(start)
                n_unbroken += 1
        if count == 0 or count < min(n_unbroken, _FEWEST_RETURNS):
            found[symbol].fill(np.nan if n_unbroken else 0.0)
            continue
        if count != len(work.weights):
            work = selector(np.full(count, 1 / count), 0.0)
        select_quantiles(returns[:count], work, TRACKED_LEVELS, found[symbol])


def _share(count: float, scored: float) -> float | None:
    return count / scored if scored else None
