"""Scale = the long-run size of a move × the coming level × the seasons of the coming bars."""

import numpy as np
from numba import njit

from craft_stream.arrays import Floats
from craft_stream.market.bars import Bar
from craft_stream.model.last_prices import Tape
from craft_stream.model.snapshot import Stored
from craft_stream.model.volatility.features import (
    FEATURES,
    MOVE,
    RANGE,
    REALISED,
    SIZE,
    VOLUME,
    Features,
)
from craft_stream.model.volatility.regression import LevelRegression
from craft_stream.model.volatility.seasonality import Seasons


class Scaler(Stored):
    def __init__(self, n_symbols: int, window: int, timed: bool) -> None:
        self._window = window
        self._seasons = Seasons(n_symbols) if timed else None
        self._features = Features(n_symbols)
        self.regression = LevelRegression(n_symbols, window)
        self.known = np.zeros(n_symbols, dtype=bool)
        """Symbols that are moving, and have moved for long enough to have a scale."""

    def update(self, bar: Bar, moves: Floats, tape: Tape, differences: bool) -> Floats:
        """The expected size of the move over each horizon: (window, n_symbols).

        A move that says nothing teaches nothing. Nor does a flat symbol, such as a halted one,
        which goes back to its long-run scale.
        """
        inputs, after_gap = _observed(bar), bool(bar.after_gap)
        _measure(moves, tape.stretch, tape.prices, differences, tape.flat, after_gap, inputs)
        if self._seasons:
            scale = self._seasons.update(bar.time, inputs, after_gap, self._window)
        else:
            steps = np.arange(1.0, self._window + 1)[:, None]
            scale = np.sqrt(steps).repeat(len(moves), axis=1)
        row = np.empty((len(FEATURES) + 2, len(moves)))
        self.known = self._features.update(inputs, tape.flat, row)
        self.regression.update(row, self._features.long_run, scale)
        return scale


def _observed(bar: Bar) -> Floats:
    """What the bar has beyond its closes, in the rows of the inputs that they become."""
    inputs = np.empty((5, len(bar.close)))
    inputs.fill(np.nan)
    if bar.volume is not None:
        inputs[VOLUME] = bar.volume
    if bar.high is not None and bar.low is not None:
        inputs[RANGE] = bar.high - bar.low
    if bar.variance is not None:
        inputs[REALISED] = bar.variance
    return inputs


@njit(cache=True, nogil=True, error_model="numpy")
def _measure(moves, stretch, prices, differences, flat, after_gap, inputs):  # type: ignore[no-untyped-def]
    for j in range(len(moves)):
        move, unit = moves[j] / stretch[j], 1.0 if differences else prices[j]
        spread = inputs[RANGE, j] / unit
        inputs[SIZE, j], inputs[MOVE, j] = abs(move), move
        inputs[RANGE, j] = abs(move) if spread < abs(move) else spread
        inputs[REALISED, j] = np.sqrt(inputs[REALISED, j]) / unit
        if after_gap or flat[j] or np.isnan(move):
            for source in range(len(inputs)):
                inputs[source, j] = np.nan
