"""Scale = the long-run size of a move × the coming level × the seasons of the coming bars."""

import numpy as np

from craft_stream.arrays import Bools, Floats
from craft_stream.market.bars import Bar
from craft_stream.model.scale.features import (
    FEATURES,
    MOVE,
    RANGE,
    REALISED,
    SIZE,
    VOLUME,
    Features,
)
from craft_stream.model.scale.regression import LevelRegression
from craft_stream.model.scale.seasons import Seasons
from craft_stream.model.snapshot import Stored

_TRUSTED_AFTER = 8  # bars, unless no symbol has that many yet


class Scaler(Stored):
    def __init__(self, n_symbols: int, window: int, timed: bool) -> None:
        self._window = window
        self._seasons = Seasons(n_symbols) if timed else None
        self._features = Features(n_symbols)
        self.regression = LevelRegression(n_symbols, window)
        self.known = np.zeros(n_symbols, dtype=bool)
        """Symbols that are moving, and have moved for long enough to have a scale."""

    def update(self, bar: Bar, moves: Floats, units: Floats | float, flat: Bools) -> Floats:
        """The expected size of the move over each horizon: (window, n_symbols).

        ``units`` turns a price change into a move. A NaN move teaches nothing. Nor does a
        ``flat`` symbol, such as a halted one, which goes back to its long-run scale.
        """
        inputs = _measure(bar, moves, units)
        np.copyto(inputs, np.nan, where=bar.after_gap or flat | np.isnan(moves))
        if self._seasons:
            ahead = self._seasons.update(bar.time, inputs, bar.after_gap, self._window)
        else:
            ahead = np.sqrt(np.arange(1.0, self._window + 1))[:, None]
        np.sqrt(inputs[VOLUME], out=inputs[VOLUME])
        row = np.empty((len(FEATURES) + 2, len(moves)))
        self._features.update(inputs, flat, row)
        long_run = self._features.long_run
        seen = self._features.seen * ~flat
        self.known = seen >= min(max(*seen.tolist(), 1.0), _TRUSTED_AFTER)
        row[-2], row[-1] = inputs[MOVE], np.where(self.known, long_run, np.nan)
        return self.regression.update(row) * long_run * ahead


def _measure(bar: Bar, moves: Floats, units: Floats | float) -> Floats:
    inputs = np.full((5, len(moves)), np.nan)
    inputs[SIZE] = np.abs(moves)
    if bar.volume is not None:
        inputs[VOLUME] = bar.volume
    if bar.high is not None and bar.low is not None:
        inputs[RANGE] = np.maximum((bar.high - bar.low) / units, inputs[SIZE])
    if bar.variance is not None:
        inputs[REALISED] = np.sqrt(bar.variance) / units
    inputs[MOVE] = moves
    return inputs
