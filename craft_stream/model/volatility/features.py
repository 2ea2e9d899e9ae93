"""Moving averages of recent activity: the inputs of the volatility forecast.

They are heterogeneous averages in the manner of the HAR model (Corsi, 2009), taken as log ratios
to a slower baseline so that one set of coefficients serves every symbol.
"""

import numpy as np
from numba import njit

from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.model.snapshot import Stored, StoredForm
from craft_stream.model.volatility.activity import (
    MOVE,
    N_ACTIVITIES,
    RANGE,
    REALISED,
    SIZE,
    VOLUME,
)
from craft_stream.model.windows import take_columns

HALF_LIVES = (0.5, 2, 8, 32, 128, 1000)
_N_FAST = 4
_HALF_LIFE_2, _HALF_LIFE_8, _HALF_LIFE_32, _BASELINE, _LONG_RUN = range(1, 6)
_DECAYS = 0.5 ** (1 / np.array(HALF_LIVES))
_SQUARE = N_ACTIVITIES  # the squared return is averaged too
_N_KINDS = N_ACTIVITIES + 1
_NET, _GROSS = range(2)  # the panel's |mean return| and mean |return|

OWN_FEATURES = (
    *(f"size_{n}" for n in HALF_LIVES[:_LONG_RUN]),
    *(f"{name}_{n}" for name in ("volume", "inside", "direction") for n in HALF_LIVES[:_N_FAST]),
    *("trend_2", "trend_8", "trend_32", "jumps_8", "jumps_32", "size_8_squared"),
)
"""The number in a name is a half-life in bars."""
FEATURES = (
    *OWN_FEATURES,
    *(f"panel_{name}" for name in OWN_FEATURES),
    *("together_2", "together_8", "together_32", "constant"),
)
_N_OWN = len(OWN_FEATURES)
# Each of these rows plus a half-life's place in HALF_LIVES is the row of that feature.
_F_SIZE = FEATURES.index("size_0.5")
_F_VOLUME = FEATURES.index("volume_0.5")
_F_INSIDE = FEATURES.index("inside_0.5")
_F_DIRECTION = FEATURES.index("direction_0.5")
_F_TREND = FEATURES.index("trend_2") - _HALF_LIFE_2
_F_JUMPS = FEATURES.index("jumps_8") - _HALF_LIFE_8
_F_TOGETHER = FEATURES.index("together_2") - _HALF_LIFE_2
_F_SQUARED = FEATURES.index("size_8_squared")
_F_CONSTANT = FEATURES.index("constant")

_TREND_UNITS = np.sqrt(np.array(HALF_LIVES) / 8)  # make a random walk's trends alike in size
_USUAL_TREND = 0.25
_LARGEST_TREND = 3.0
_USUAL_SQUARE = 1.7  # E r² / (E |r|)²
_TRUSTED_AFTER = 8  # bars, unless no symbol has that many yet
_CUSHION = 0.2  # keeps the log of a ratio finite when prices stand still
_SURPRISE = 10.0  # times the usual size, past which an input grows only as a logarithm
_SOFTENED_AFTER = 5  # bars, before which there is no usual size


class Features(Stored):
    """With A(x, n) the exponential average of activity x at half-life n, and

        L(x, n, m) = log((A(x, n) / A(x, m) + 0.2) / 1.2)

    a symbol's own features are

        size_n = L(size, n, 1000)           volume_n = 2 L(√volume, n, 128)
        inside_n = the mean of L(range, n, 128) and L(realised, n, 128), less (size_n - size_128)
        direction_n = A(move, n) √(n / 8) / (A(size, 32) + 0.1 A(size, 1000)), within ±3
        trend_n = |direction_n| - 0.25      size_8_squared = min(size_8², 2)
        jumps_n = log(A(move², n) / 1.7 A(size, n)²) / 2, within ±1

    Each panel feature is the mean of an own feature over the symbols, and with u a return over
    its symbol's A(size, 1000), together_n = L(|mean u|, n, 1000) - L(mean |u|, n, 1000).
    All are near zero in ordinary times, and zero if their activity is not observed.
    """

    form = StoredForm("features", "_averages", "_masses", "_panel_averages", "_panel_masses")

    def __init__(self, n_symbols: int) -> None:
        self._averages = np.zeros((_N_KINDS, len(HALF_LIVES), n_symbols))
        self._masses = np.zeros(self._averages.shape)
        """The sum of the weights behind each average."""
        self._panel_averages = np.zeros((2, len(HALF_LIVES), 1))
        self._panel_masses = np.zeros(self._panel_averages.shape)

    @property
    def long_run(self) -> Floats:
        """Each symbol's usual absolute return."""
        return self._averages[SIZE, _LONG_RUN]

    def update(self, activity: Floats, flat: Bools) -> tuple[Floats, Bools]:
        """The features (n_features, n_symbols), and the symbols whose volatility is known.

        The fast averages of a ``flat`` symbol go back to their long-run values. Those of a symbol
        with no return follow the other symbols'.
        """
        features = np.empty((len(FEATURES), len(flat)))
        known = np.empty(len(flat), bool)
        state = self._averages, self._masses, self._panel_averages, self._panel_masses
        _update(activity, flat, *state, features, known)
        return features, known

    def reindex(self, columns: Ints) -> None:
        self._averages = take_columns(self._averages, columns, 0.0)
        self._masses = take_columns(self._masses, columns, 0.0)

    def start_from_peers(self, symbol: int, peers: Floats, ratios: Floats, masses: Floats) -> None:
        """Set a new symbol's sizes to ``ratios`` times its peers', at each half-life.

        ``peers`` weighs each other symbol's averages, in units of its long-run size.
        """
        sizes = self._averages[SIZE] @ (peers / np.maximum(self.long_run, 1e-300)) * ratios
        self._averages[SIZE, :, symbol] = sizes
        self._averages[_SQUARE, :, symbol] = _USUAL_SQUARE * sizes**2
        self._masses[[SIZE, MOVE, _SQUARE], :, symbol] = masses

    def take_returns_from(self, relearnt: "Features", symbol: int) -> None:
        """Replace what was learnt of one symbol with the only column of ``relearnt``."""
        self._averages[..., symbol] = relearnt._averages[..., 0]
        self._masses[..., symbol] = relearnt._masses[..., 0]

    def split(self, ratios: Floats) -> None:
        """Restate past volumes in new shares."""
        self._averages[VOLUME] *= np.sqrt(ratios)


@njit(cache=True, nogil=True, error_model="numpy")
def _recent_size(averages, j):  # type: ignore[no-untyped-def]
    return averages[SIZE, _HALF_LIFE_32, j] + 0.1 * averages[SIZE, _LONG_RUN, j]


@njit(cache=True, nogil=True, error_model="numpy")
def _log_ratio(average, baseline):  # type: ignore[no-untyped-def]
    return np.log((average / baseline + _CUSHION) / (1 + _CUSHION)) if baseline > 0 else 0.0


@njit(cache=True, nogil=True, error_model="numpy")
def _softened(activity, averages, masses):  # type: ignore[no-untyped-def]
    """The values to average. One past a limit l counts as l (1 + log(value / l))."""
    values = np.empty((_N_KINDS, activity.shape[1]))
    for j in range(activity.shape[1]):
        for kind in range(N_ACTIVITIES):
            value = np.sqrt(activity[kind, j]) if kind == VOLUME else activity[kind, j]
            is_return = kind in (SIZE, MOVE)
            usual = _recent_size(averages, j) if is_return else averages[kind, _BASELINE, j]
            limit = _SURPRISE * usual
            if masses[kind, _BASELINE, j] > _SOFTENED_AFTER and abs(value) > limit > 0:
                value = np.copysign(limit * (1 + np.log(abs(value) / limit)), value)
            values[kind, j] = value
        values[_SQUARE, j] = values[SIZE, j] ** 2
    return values


@njit(cache=True, nogil=True, error_model="numpy")
def _average_in(values, flat, averages, masses):  # type: ignore[no-untyped-def]
    """mass ← decay × mass + 1, and average ← average + (value - average) / mass.

    A symbol with no return gets its baseline times the others' mean ratio to theirs.
    """
    for kind in range(len(values)):
        unit = SIZE if kind == MOVE else kind
        ratio_sum, n_ratios = 0.0, 0
        for j in range(len(flat)):
            if not np.isnan(values[kind, j]) and averages[unit, _BASELINE, j] > 0:
                ratio_sum += values[kind, j] / averages[unit, _BASELINE, j]
                n_ratios += 1
        for j in range(len(flat)):
            value, n_speeds = values[kind, j], len(_DECAYS)
            if flat[j]:
                for speed in range(_LONG_RUN):
                    usual = 0.0 if kind == MOVE else averages[kind, _LONG_RUN, j]
                    averages[kind, speed, j] = usual
                continue
            if np.isnan(values[SIZE, j]) and masses[kind, _BASELINE, j]:
                value, n_speeds = averages[unit, _BASELINE, j] * ratio_sum / n_ratios, _N_FAST
            if np.isnan(value):
                continue
            for speed in range(n_speeds):
                mass = _DECAYS[speed] * masses[kind, speed, j] + 1
                averages[kind, speed, j] += (value - averages[kind, speed, j]) / mass
                masses[kind, speed, j] = mass


@njit(cache=True, nogil=True, error_model="numpy")
def _own_features(values, flat, averages, features):  # type: ignore[no-untyped-def]
    """By the formulas of ``Features``."""
    for j in range(len(flat)):
        for speed in range(_LONG_RUN):
            size = _log_ratio(averages[SIZE, speed, j], averages[SIZE, _LONG_RUN, j])
            features[_F_SIZE + speed, j] = size
        features[_F_SQUARED, j] = min(features[_F_SIZE + _HALF_LIFE_8, j] ** 2, 2.0)
        is_silent = np.isnan(values[SIZE, j])
        for speed in range(_N_FAST):
            volume = 0.0
            if is_silent or not np.isnan(values[VOLUME, j]):
                volume = _log_ratio(averages[VOLUME, speed, j], averages[VOLUME, _BASELINE, j])
            features[_F_VOLUME + speed, j] = 2 * volume
            # What the inside of the bars says beyond what their closes already have.
            closes = features[_F_SIZE + speed, j] - features[_F_SIZE + _BASELINE, j]
            inside, sources = 0.0, 0
            for kind in (RANGE, REALISED):
                baseline = averages[kind, _BASELINE, j]
                if baseline > 0 and (is_silent or not np.isnan(values[kind, j])):
                    inside += _log_ratio(averages[kind, speed, j], baseline) - closes
                    sources += 1
            features[_F_INSIDE + speed, j] = inside / max(sources, 1)
            trend = averages[MOVE, speed, j] * _TREND_UNITS[speed]
            trend /= _recent_size(averages, j) + 1e-300
            direction = min(max(trend, -_LARGEST_TREND), _LARGEST_TREND)
            features[_F_DIRECTION + speed, j] = direction
            if speed >= _HALF_LIFE_2:
                features[_F_TREND + speed, j] = 0.0 if flat[j] else abs(direction) - _USUAL_TREND
            if speed >= _HALF_LIFE_8:
                usual = _USUAL_SQUARE * averages[SIZE, speed, j] ** 2
                jumps = np.log(averages[_SQUARE, speed, j] / usual) / 2 if usual > 0 else 0.0
                features[_F_JUMPS + speed, j] = min(max(jumps, -1.0), 1.0)


@njit(cache=True, nogil=True, error_model="numpy")
def _update(activity, flat, averages, masses, panel_averages, panel_masses, features, known):  # type: ignore[no-untyped-def]
    """Every array but the panel's has a column per symbol. Fills ``features`` and ``known``."""
    n_symbols = len(flat)
    values = _softened(activity, averages, masses)
    _average_in(values, flat, averages, masses)
    _own_features(values, flat, averages, features)
    net, gross, n_moves, most_seen = 0.0, 0.0, 0, 1.0
    for j in range(n_symbols):
        relative = values[MOVE, j] / averages[SIZE, _LONG_RUN, j]
        if np.isfinite(relative):
            net += relative
            gross += abs(relative)
            n_moves += 1
        if not flat[j]:
            most_seen = max(most_seen, masses[SIZE, _LONG_RUN, j])
    panel = np.empty((2, 1))
    panel[_NET, 0] = abs(net) / n_moves
    panel[_GROSS, 0] = gross / n_moves
    _average_in(panel, np.zeros(1, np.bool_), panel_averages, panel_masses)
    for speed in range(_HALF_LIFE_2, _N_FAST):
        together = _log_ratio(panel_averages[_NET, speed, 0], panel_averages[_NET, _LONG_RUN, 0])
        sizes = _log_ratio(panel_averages[_GROSS, speed, 0], panel_averages[_GROSS, _LONG_RUN, 0])
        for j in range(n_symbols):
            features[_F_TOGETHER + speed, j] = together - sizes
    for i in range(_N_OWN):
        total = 0.0
        for j in range(n_symbols):
            total += features[i, j]
        for j in range(n_symbols):
            features[_N_OWN + i, j] = total / n_symbols
    for j in range(n_symbols):
        features[_F_CONSTANT, j] = 1.0
        is_trusted = masses[SIZE, _LONG_RUN, j] >= min(most_seen, _TRUSTED_AFTER)
        known[j] = is_trusted and not flat[j] and averages[SIZE, _LONG_RUN, j] > 0
