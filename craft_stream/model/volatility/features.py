"""Moving averages of recent activity, as inputs to the forecast of its level."""

import numpy as np
from numba import njit

from craft_stream.arrays import Bools, Floats
from craft_stream.model.snapshot import Stored

OWN_FEATURES = (
    *("size_2", "size_8", "size_32", "size_128", "volume_1", "volume_8", "inside_2", "inside_8"),
    *("trend_3", "trend_12", "trend_50", "direction_12", "size_8_squared"),
)
"""The number in a name is a half-life in bars."""
FEATURES = (*OWN_FEATURES, *(f"panel_{name}" for name in OWN_FEATURES), "constant")

SIZE, VOLUME, RANGE, REALISED, MOVE = range(5)
_SHORT = [(SIZE, 2), (SIZE, 8), (SIZE, 32), (SIZE, 128), (VOLUME, 1), (VOLUME, 8)]
_SHORT += [(RANGE, 2), (RANGE, 8), (REALISED, 2), (REALISED, 8)]
_BASELINES = [(SIZE, 1000), (VOLUME, 100), (RANGE, 128), (REALISED, 128)]  # in order of source
_AVERAGES = [*_SHORT, *_BASELINES, (SIZE, 20), (MOVE, 3), (MOVE, 12), (MOVE, 50)]
_SOURCES, _HALF_LIVES = np.array(_AVERAGES).T.copy()
_DECAYS = 0.5 ** (1 / _HALF_LIVES)
_LONG = len(_SHORT)
_RECENT = _LONG + len(_BASELINES)
_OWN = len(OWN_FEATURES)
_TREND_UNITS = np.sqrt(_HALF_LIVES / 8)  # make a random walk's trends alike in size
_USUAL_TREND = 0.25
_TRUSTED_AFTER = 8  # bars, unless no symbol has that many yet
_CUSHION = 0.2  # keeps the log of a ratio finite when prices stand still
_SURPRISE = 10.0  # times the usual size, past which an input grows only as a logarithm


class Features(Stored):
    def __init__(self, n_symbols: int) -> None:
        self._averages = np.zeros((len(_AVERAGES), n_symbols))
        self._masses = np.zeros((len(_AVERAGES), n_symbols))

    @property
    def long_run(self) -> Floats:
        """Each symbol's usual size of move."""
        return self._averages[_LONG]

    def update(self, inputs: Floats, flat: Bools, row: Floats) -> Bools:
        """Fill a ``row`` for the regression. Returns the moving symbols that have a scale.

        ``inputs`` is (5, n_symbols), in the order of the sources; NaN is not observed. The
        recent averages of ``flat`` symbols go back to their long-run values. Features are near
        zero in ordinary times, and zero if unknown.
        """
        known = np.empty(len(flat), bool)
        _update(inputs, flat, self._averages, self._masses, row, known)
        return known


@njit(cache=True, nogil=True, error_model="numpy")
def _update(inputs, flat, averages, masses, features, known):  # type: ignore[no-untyped-def]
    n_symbols, logs = inputs.shape[1], np.empty(_LONG)
    for j in range(n_symbols):
        recent = averages[_RECENT, j] + 0.1 * averages[_LONG, j]
        for i in range(len(averages)):
            source = _SOURCES[i]
            value = np.sqrt(inputs[source, j]) if source == VOLUME else inputs[source, j]
            if flat[j] and source == MOVE:
                averages[i, j] = -_USUAL_TREND * recent / _TREND_UNITS[i]
            elif flat[j]:
                averages[i, j] = averages[_LONG + source, j]
            elif not np.isnan(value):
                limit = _SURPRISE * (
                    recent if source in (SIZE, MOVE) else averages[_LONG + source, j]
                )
                if masses[_RECENT, j] > 5 and abs(value) > limit > 0:
                    value = limit * (1 + np.log(abs(value) / limit)) * value / abs(value)
                masses[i, j] = _DECAYS[i] * masses[i, j] + 1
                averages[i, j] += (value - averages[i, j]) / masses[i, j]
        for i in range(_LONG):
            baseline = averages[_LONG + _SOURCES[i], j]
            ratio = averages[i, j] / baseline if baseline > 0 else 1.0
            logs[i] = features[min(i, 6), j] = np.log((ratio + _CUSHION) / (1 + _CUSHION))
        ranged, realised = not np.isnan(inputs[RANGE, j]), not np.isnan(inputs[REALISED, j])
        for i in range(2):
            features[4 + i, j] *= 0.0 if np.isnan(inputs[VOLUME, j]) else 2.0
            # What the inside of the bars says beyond what their closes already have.
            closes = logs[i] - logs[3]
            inside = ranged * (logs[6 + i] - closes) + realised * (logs[8 + i] - closes)
            features[6 + i, j] = inside / (2.0 if ranged and realised else 1.0)
        recent = averages[_RECENT, j] + 0.1 * averages[_LONG, j] + 1e-300
        for i in range(3):
            trend = averages[_RECENT + 1 + i, j] * _TREND_UNITS[_RECENT + 1 + i] / recent
            features[8 + i, j] = min(abs(trend), 3.0) - _USUAL_TREND
            if i == 1:
                features[11, j] = min(max(trend, -3.0), 3.0)
        features[12, j] = min(logs[1] * logs[1], 2.0)
    for i in range(_OWN):
        total = 0.0
        for j in range(n_symbols):
            total += features[i, j]
        for j in range(n_symbols):
            features[_OWN + i, j], features[2 * _OWN, j] = total / n_symbols, 1.0
    most_seen = 1.0
    for j in range(n_symbols):
        most_seen = max(most_seen, 0.0 if flat[j] else masses[_LONG, j])
    for j in range(n_symbols):
        known[j] = not flat[j] and masses[_LONG, j] >= min(most_seen, _TRUSTED_AFTER)
        features[-2, j] = inputs[MOVE, j]
        features[-1, j] = averages[_LONG, j] if known[j] else np.nan
