"""Moving averages of recent activity: the inputs of the volatility regression.

They are heterogeneous averages in the manner of the HAR model (Corsi, 2009), taken as log ratios
to a long-run baseline so that one set of coefficients serves every symbol.
"""

import numpy as np
from numba import njit

from craft_stream.arrays import Bools, Floats
from craft_stream.model.snapshot import Stored, StoredForm

SIZE, VOLUME, RANGE, REALISED, MOVE = range(5)
"""The rows of a bar's activity: |return|, volume, high - low, realised volatility, return."""
N_ACTIVITIES = 5

OWN_FEATURES = (
    *("size_2", "size_8", "size_32", "size_128", "volume_1", "volume_8", "inside_2", "inside_8"),
    *("trend_3", "trend_12", "trend_50", "direction_12", "size_8_squared"),
)
"""The number in a name is a half-life in bars."""
FEATURES = (*OWN_FEATURES, *(f"panel_{name}" for name in OWN_FEATURES), "constant")
_N_OWN = len(OWN_FEATURES)
_F_SIZE, _F_VOLUME, _F_INSIDE, _F_TREND, _F_DIRECTION, _F_SQUARED, _F_CONSTANT = map(
    FEATURES.index,
    ("size_2", "volume_1", "inside_2", "trend_3", "direction_12", "size_8_squared", "constant"),
)

# Each average is an activity and a half-life.
_FAST = [(SIZE, 2), (SIZE, 8), (SIZE, 32), (SIZE, 128), (VOLUME, 1), (VOLUME, 8)]
_FAST += [(RANGE, 2), (RANGE, 8), (REALISED, 2), (REALISED, 8)]
_BASELINES = [(SIZE, 1000), (VOLUME, 100), (RANGE, 128), (REALISED, 128)]  # in order of activity
_AVERAGES = [*_FAST, *_BASELINES, (SIZE, 20), (MOVE, 3), (MOVE, 12), (MOVE, 50)]
_ACTIVITIES, _HALF_LIVES = np.array(_AVERAGES).T.copy()
_DECAYS = 0.5 ** (1 / _HALF_LIVES)
_N_FAST = len(_FAST)
_SIZE_2, _SIZE_8, _SIZE_128, _VOLUME_1, _RANGE_2, _REALISED_2 = map(
    _AVERAGES.index, [(SIZE, 2), (SIZE, 8), (SIZE, 128), (VOLUME, 1), (RANGE, 2), (REALISED, 2)]
)
_LONG_RUN, _SIZE_20, _MOVE_3, _MOVE_12 = map(
    _AVERAGES.index, [(SIZE, 1000), (SIZE, 20), (MOVE, 3), (MOVE, 12)]
)

_TREND_UNITS = np.sqrt(_HALF_LIVES / 8)  # make a random walk's trends alike in size
_USUAL_TREND = 0.25
_LARGEST_TREND = 3.0
_TRUSTED_AFTER = 8  # bars, unless no symbol has that many yet
_CUSHION = 0.2  # keeps the log of a ratio finite when prices stand still
_SURPRISE = 10.0  # times the usual size, past which an input grows only as a logarithm
_SOFTENED_AFTER = 5  # bars, before which there is no usual size


class Features(Stored):
    """With A(x, n) the exponential average of activity x at half-life n, B(x) its baseline, and

        L(x, n) = log((A(x, n) / B(x) + 0.2) / 1.2)
        T(n) = A(move, n) √(n / 8) / (A(size, 20) + 0.1 B(size))

    a symbol's own features are

        size_n = L(size, n)                     volume_n = 2 L(√volume, n)
        trend_n = min(|T(n)|, 3) - 0.25         direction_12 = T(12), within ±3
        size_8_squared = min(size_8², 2)
        inside_n = the mean of L(range, n) and L(realised, n), less (size_n - size_128)

    and each panel feature is the mean of an own feature over the symbols. All are near zero in
    ordinary times, and zero if their activity is not observed.
    """

    form = StoredForm("features", "_averages", "_masses")

    def __init__(self, n_symbols: int) -> None:
        self._averages = np.zeros((len(_AVERAGES), n_symbols))
        self._masses = np.zeros((len(_AVERAGES), n_symbols))
        """The sum of the weights behind each average."""

    @property
    def long_run(self) -> Floats:
        """Each symbol's usual absolute return."""
        return self._averages[_LONG_RUN]

    def update(self, activity: Floats, flat: Bools) -> tuple[Floats, Bools]:
        """The features (n_features, n_symbols), and the symbols whose volatility is known.

        ``activity`` is (N_ACTIVITIES, n_symbols); NaN is not observed. The averages of ``flat``
        symbols go back to their baselines.
        """
        features = np.empty((len(FEATURES), len(flat)))
        known = np.empty(len(flat), bool)
        _update(activity, flat, self._averages, self._masses, features, known)
        return features, known


@njit(inline="always")
def _recent_size(averages):  # type: ignore[no-untyped-def]
    return averages[_SIZE_20] + 0.1 * averages[_LONG_RUN]


@njit(inline="always", error_model="numpy")
def _update_averages(activity, flat, averages, masses):  # type: ignore[no-untyped-def]
    """For one symbol: mass ← decay × mass + 1, and average ← average + (x - average) / mass."""
    recent = _recent_size(averages)
    for i in range(len(averages)):
        kind = _ACTIVITIES[i]
        value = np.sqrt(activity[kind]) if kind == VOLUME else activity[kind]
        if flat and kind == MOVE:
            averages[i] = -_USUAL_TREND * recent / _TREND_UNITS[i]
        elif flat:
            averages[i] = averages[_LONG_RUN + kind]
        elif not np.isnan(value):
            limit = _SURPRISE * (recent if kind in (SIZE, MOVE) else averages[_LONG_RUN + kind])
            if masses[_SIZE_20] > _SOFTENED_AFTER and abs(value) > limit > 0:
                value = np.copysign(limit * (1 + np.log(abs(value) / limit)), value)
            masses[i] = _DECAYS[i] * masses[i] + 1
            averages[i] += (value - averages[i]) / masses[i]


@njit(inline="always", error_model="numpy")
def _own_features(activity, averages, logs, features):  # type: ignore[no-untyped-def]
    """For one symbol, by the formulas of ``Features``. ``logs`` is scratch space for L."""
    for i in range(_N_FAST):
        baseline = averages[_LONG_RUN + _ACTIVITIES[i]]
        ratio = averages[i] / baseline if baseline > 0 else 1.0
        logs[i] = np.log((ratio + _CUSHION) / (1 + _CUSHION))
    for speed in range(_F_VOLUME - _F_SIZE):
        features[_F_SIZE + speed] = logs[_SIZE_2 + speed]
    for speed in range(2):
        has_volume = not np.isnan(activity[VOLUME])
        features[_F_VOLUME + speed] = 2 * logs[_VOLUME_1 + speed] if has_volume else 0.0
        # What the inside of the bars says beyond what their closes already have.
        closes = logs[_SIZE_2 + speed] - logs[_SIZE_128]
        inside, sources = 0.0, 0
        for kind, fastest in ((RANGE, _RANGE_2), (REALISED, _REALISED_2)):
            if not np.isnan(activity[kind]):
                inside += logs[fastest + speed] - closes
                sources += 1
        features[_F_INSIDE + speed] = inside / max(sources, 1)
    recent = _recent_size(averages) + 1e-300
    for i in range(_MOVE_3, len(averages)):
        trend = min(max(averages[i] * _TREND_UNITS[i] / recent, -_LARGEST_TREND), _LARGEST_TREND)
        features[_F_TREND + i - _MOVE_3] = abs(trend) - _USUAL_TREND
        if i == _MOVE_12:
            features[_F_DIRECTION] = trend
    features[_F_SQUARED] = min(logs[_SIZE_8] ** 2, 2.0)


@njit(cache=True, nogil=True, error_model="numpy")
def _update(activity, flat, averages, masses, features, known):  # type: ignore[no-untyped-def]
    """Every array has a column per symbol. Fills ``features`` and ``known``."""
    n_symbols = len(flat)
    logs = np.empty(_N_FAST)
    most_seen = 1.0
    for j in range(n_symbols):
        _update_averages(activity[:, j], flat[j], averages[:, j], masses[:, j])
        _own_features(activity[:, j], averages[:, j], logs, features[:, j])
        if not flat[j]:
            most_seen = max(most_seen, masses[_LONG_RUN, j])
    for i in range(_N_OWN):
        total = 0.0
        for j in range(n_symbols):
            total += features[i, j]
        for j in range(n_symbols):
            features[_N_OWN + i, j] = total / n_symbols
    for j in range(n_symbols):
        features[_F_CONSTANT, j] = 1.0
        known[j] = not flat[j] and masses[_LONG_RUN, j] >= min(most_seen, _TRUSTED_AFTER)
