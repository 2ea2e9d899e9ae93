"""Scores each forecast as it matures, and says whether the recent ones were calibrated."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import bdtrc

from craft_stream.arrays import Floats
from craft_stream.model.profiles import change
from craft_stream.model.rows import RowWindow
from craft_stream.model.settings import ModelSettings
from craft_stream.model.snapshot import Stored
from craft_stream.risk.portfolio import RISK_LEVELS

TRACKED_LEVELS = np.array([0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99])
COVERAGES = (0.98, 0.9, 0.5)
SPAN = 500
"""The matured forecasts, at each horizon, that the record covers."""
FEWEST = 50
ALARM = 1e-4
"""A count this unlikely fails calibration. It is where the Basel traffic light turns red."""
WARNING = 5e-3
_REFRESH = 5  # bars between recomputing one horizon of the bootstrap, to spread the cost

# The columns of a matured forecast's marks.
_SCORED, _LOSS, _BOOTSTRAP_LOSS = 0, 1, 2
_INSIDE, _WELL_INSIDE, _BREACHES = slice(3, 6), slice(6, 9), slice(9, 12)


@dataclass(frozen=True, eq=False)
class Outcome:
    """This bar's verdict on the forecasts made 1 to n bars ago, each at that horizon."""

    returns: Floats
    """(n, n_symbols); NaN where the symbol has no fresh price."""
    quantiles: Floats
    """(n, n_symbols, n_tracked_levels)"""
    breaches: Floats
    """(n, n_risk_levels): 1 where the equal-weight loss passed its VaR."""


class TrackRecord(Stored):
    def __init__(self, n_symbols: int, settings: ModelSettings) -> None:
        self._settings = settings
        window = settings.window
        self._prices = RowWindow(settings.history + window, (n_symbols,))
        self._stretches = RowWindow(settings.history + window, dtype=np.int64)
        self._stretch = self._bars = self._open = 0
        self._bootstrap: Floats | None = None
        # A ring of the last ``window`` forecasts, by bar number.
        self._quantiles = np.zeros((window, 2, window, n_symbols, len(TRACKED_LEVELS)))
        self._var = np.zeros((window, window, len(RISK_LEVELS)))
        self._marks = RowWindow(SPAN, (window, 12), np.float32)
        self._sums = np.zeros((window, 12))

    def observe(self, prices: Floats, fresh: Any, after_gap: bool) -> Outcome | None:
        self._bars += 1
        if after_gap:
            self._stretch, self._open = self._stretch + 1, 0
        self._prices.push(prices)
        self._stretches.push(self._stretch)
        if not self._open or not fresh.any():
            return None
        steps = np.arange(self._open)
        slots = (self._bars - 1 - steps) % self._settings.window
        returns = change(self._prices.rows[-2 - steps], prices, self._settings.differences)
        both = self._quantiles[slots, :, steps]
        breaches = 1.0 * (-returns.mean(axis=1)[:, None] > self._var[slots, steps])
        errors = (returns[:, None, :, None] - both)[:, :, fresh]
        over, under = errors[:, 0, :, :3], errors[:, 0, :, :3:-1]
        marks = np.zeros(self._sums.shape, np.float32)
        scored = marks[: self._open]
        scored[:, _SCORED] = 1
        scored[:, _LOSS : _BOOTSTRAP_LOSS + 1] = (errors * (TRACKED_LEVELS - (errors < 0))).sum(
            (2, 3)
        )
        scored[:, _INSIDE] = ((over >= 0) & (under <= 0)).sum(axis=1) / errors.shape[2]
        scored[:, _WELL_INSIDE] = ((over > 0) & (under < 0)).sum(axis=1) / errors.shape[2]
        scored[:, _BREACHES] = breaches
        expired = self._marks.push(marks)
        self._sums += marks
        if self._bars % SPAN == 0:
            self._sums = self._marks.rows.sum(axis=0, dtype=float)
        elif expired is not None:
            self._sums -= expired
        return Outcome(np.where(fresh, returns, np.nan), both[:, 0], breaches)

    def expect(self, quantiles: Floats, var: Floats) -> None:
        """Note this bar's forecast, at every step and at the tracked levels."""
        window = self._settings.window
        if self._bootstrap is None:
            self._bootstrap = np.array([self._unconditional(step) for step in range(window)])
        elif self._bars % _REFRESH == 0:
            step = self._bars // _REFRESH % window
            self._bootstrap[step] = self._unconditional(step)
        slot = self._bars % window
        self._quantiles[slot, 0], self._quantiles[slot, 1] = quantiles, self._bootstrap
        self._var[slot] = var
        self._open = min(self._open + 1, window)

    def _unconditional(self, step: int) -> Floats:
        """Quantiles of the history's own returns, or of zero if gaps have left none."""
        prices, stretches, ahead = self._prices.rows, self._stretches.rows, step + 1
        returns = change(prices[:-ahead], prices[ahead:], self._settings.differences)
        if stretches[0] != stretches[-1]:
            returns = returns[stretches[:-ahead] == stretches[ahead:]]
        if len(returns) == 0:
            return np.zeros((prices.shape[1], len(TRACKED_LEVELS)))
        ranks = np.ceil(TRACKED_LEVELS * len(returns)).astype(np.int64) - 1
        return np.sort(np.ascontiguousarray(returns.T), axis=1)[:, ranks]

    def summary(self) -> dict[str, Any]:
        sums = self._sums[np.array(self._settings.forecast_horizons) - 1].tolist()

        def shares(columns: slice, names: tuple[float, ...]) -> dict[str, list[float | None]]:
            return {
                repr(name): [
                    round(row[i] / row[_SCORED], 4) if row[_SCORED] else None for row in sums
                ]
                for i, name in enumerate(names, columns.start)
            }

        status, reason = self._verdict()
        return {
            "status": status,
            "reason": reason,
            "scored": [int(row[_SCORED]) for row in sums],
            "coverage": shares(_INSIDE, COVERAGES),
            "breaches": shares(_BREACHES, RISK_LEVELS),
            "skill": [
                round(1 - row[_LOSS] / row[_BOOTSTRAP_LOSS], 4)
                if row[_BOOTSTRAP_LOSS] > 0
                else None
                for row in sums
            ],
        }

    def _verdict(self) -> tuple[str, str]:
        """Binomial tests at each step h, on one trial in h, since the outcomes overlap.

        A bar is one trial however many symbols it has, for they may all move as one.
        """
        scored = self._sums[:, _SCORED]
        if scored[0] < FEWEST:
            return "too_early", f"{scored[0]:.0f} of {FEWEST} forecasts scored"
        counts = np.array(
            [
                self._sums[:, _BREACHES.stop - 1],
                scored - self._sums[:, _INSIDE.start + 1],
                self._sums[:, _WELL_INSIDE.start + 1],  # ties with a bound prove no excess width
            ]
        )
        steps = np.arange(1, len(scored) + 1)
        trials, events = (scored // steps).astype(np.int64), counts // steps
        chances = bdtrc(np.minimum(events, trials) - 1, trials, [[0.01], [0.1], [0.9]])
        test, step = np.unravel_index(chances.argmin(), chances.shape)
        if chances[test, step] >= WARNING:
            return "ok", ""
        finding = (
            "the 99% VaR was breached by {:.1%}",
            "the 90% interval missed {:.1%}",
            "the 90% interval is too wide: it held {:.1%}",
        )[test].format(counts[test, step] / scored[step])
        status = "failed" if chances[test, step] < ALARM else "warning"
        return status, f"{finding} of the last {scored[step]:.0f} outcomes at horizon {step + 1}"
