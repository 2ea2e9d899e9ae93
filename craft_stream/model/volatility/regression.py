"""The volatility level: the prior network, corrected by a regression on the panel's own bars."""

import numpy as np
from numba import njit

from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.model.snapshot import Stored, StoredForm
from craft_stream.model.volatility.features import FEATURES
from craft_stream.model.volatility.network import prior_network
from craft_stream.model.windows import RowWindow

NEAR, FAR = range(2)
"""The two horizons: the next bar, and the whole window."""
_OWN_REGRESSORS = (
    *("size_2", "size_8", "size_32", "size_128", "volume_0.5", "volume_8", "inside_2", "inside_8"),
    *("trend_2", "trend_8", "trend_32", "direction_8", "size_8_squared"),
)
REGRESSORS = (*_OWN_REGRESSORS, *(f"panel_{name}" for name in _OWN_REGRESSORS), "constant")
_ROWS = np.array([FEATURES.index(name) for name in REGRESSORS])

LARGEST_RATIO = 8.0  # of an outcome to its forecast, so that one shock cannot steer a fit
_BATCH = 25  # bars between Newton steps
_PRIOR_BARS = 600
_RIDGE = 0.02
_DECAY = 0.5 ** (_BATCH / 4000)
_NET_SHARE = 0.3  # of the target that is the net move, which is noisier but sees trends
_LOG_LEVEL_BOUNDS = -2.5, 4.0

# A bar's example: the regressors, the network's two outputs, the move, the long-run size.
_NETWORK = len(REGRESSORS)
_MOVE, _LONG_RUN = _NETWORK + 2, _NETWORK + 3


def targets_of(moves: Floats, long_runs: Floats, window: int) -> Floats:
    """The y of ``LevelRegression`` at both horizons: (n_bars - window, 2, n_symbols)."""
    gross = np.cumsum(np.abs(np.nan_to_num(moves)), axis=0)
    net = np.cumsum(np.nan_to_num(moves), axis=0)
    holes = np.cumsum(np.isnan(moves), axis=0)
    far = (1 - _NET_SHARE) * (gross[window:] - gross[:-window]) / window
    far += _NET_SHARE * np.abs(net[window:] - net[:-window]) / np.sqrt(window)
    far[holes[window:] > holes[:-window]] = np.nan
    near = np.abs(moves[1 : len(far) + 1])
    return np.stack([near, far], axis=1) / long_runs[: len(far), None]


class LevelRegression(Stored):
    """Forecasts E[y] = exp(network(x) + x'β), with one β for each of two horizons h. The target is

        y = (0.7 Σ|r| / h + 0.3 |Σr| / √h) / the long-run |r|

    over the next h deseasonalised returns r. β is pooled over the n symbols, and starts at zero.
    Every 25 bars it takes a Fisher scoring step of a gamma regression (McCullagh and Nelder, 1989):

        I ← δI + X'X / n,    β ← β + (I + P)⁻¹ (X'(y / E[y] - 1) / n - (1 - δ) P β)

    δ gives a half-life of 4,000 bars. The prior's precision P is 600 bars' worth of I, with a
    small ridge.
    """

    form = StoredForm(
        "level_regression",
        *("_window", "_coefficients", "_information", "_bars", "_examples"),
        derived=("_network",),
    )

    def __init__(self, n_symbols: int, window: int) -> None:
        self._window = window
        self._coefficients: Floats = np.zeros((2, len(REGRESSORS)))
        self._information: Floats = np.zeros((len(REGRESSORS), len(REGRESSORS)))
        self._bars = 0
        self._examples = RowWindow(window + _BATCH, (_LONG_RUN + 1, n_symbols))
        self.derive()

    def derive(self) -> None:
        self._network = prior_network(self._window)

    def update(self, features: Floats, moves: Floats, long_run: Floats, known: Bools) -> Floats:
        """E[y] at both horizons: (2, n_symbols).

        Nothing is learnt from a symbol that is not ``known``, or from a move that is NaN.
        """
        levels, example = self._predict(features)
        example[_MOVE] = moves
        example[_LONG_RUN] = np.where(known, long_run, np.nan)
        self._examples.push(example)
        self._bars += 1
        if self._bars % _BATCH == 0 and len(self._examples) == self._examples.capacity:
            self._newton_step(self._examples.rows)
        return levels

    def levels(self, features: Floats) -> Floats:
        """E[y] at both horizons, with nothing learnt."""
        return self._predict(features)[0]

    def reindex(self, columns: Ints) -> None:
        self._examples.reindex(columns, np.nan)

    def forget(self, symbol: int) -> None:
        """Learn nothing from this symbol's recent bars."""
        examples = self._examples.rows.copy()
        examples[:, _LONG_RUN, symbol] = np.nan
        self._examples.replace(examples)

    def adopt(self, coefficients: Floats, information: Floats) -> None:
        """Take β and I from an earlier model."""
        self._coefficients, self._information = coefficients, information

    def _predict(self, features: Floats) -> tuple[Floats, Floats]:
        n_symbols = features.shape[1]
        levels, example = np.empty((2, n_symbols)), np.empty((_LONG_RUN + 1, n_symbols))
        _predict(features, *self._network, self._coefficients, levels, example)
        return levels, example

    def _newton_step(self, examples: Floats) -> None:
        targets = targets_of(examples[:, _MOVE], examples[:, _LONG_RUN], self._window)
        whole = ~np.isnan(targets[:, FAR])
        if not whole.any():
            return
        rows = examples[:_BATCH].transpose(0, 2, 1)[whole]
        inputs = rows[:, :_NETWORK].copy()
        logs = rows[:, _NETWORK:_MOVE] + inputs @ self._coefficients.T
        ratios = targets.transpose(0, 2, 1)[whole] / np.exp(logs.clip(*_LOG_LEVEL_BOUNDS))
        n_symbols = examples.shape[2]  # a bar counts once, since its symbols move together
        self._information = _DECAY * self._information + inputs.T @ inputs / n_symbols
        per_bar = self._information / self._information[-1, -1]  # the last regressor is constant
        precision = _PRIOR_BARS * (per_bar + _RIDGE * np.eye(len(REGRESSORS)))
        score = (np.minimum(ratios, LARGEST_RATIO) - 1).T @ inputs / n_symbols
        score -= (1 - _DECAY) * self._coefficients @ precision
        step = np.linalg.solve(self._information + precision, score.T).T
        self._coefficients = self._coefficients + step


@njit(cache=True, nogil=True)
def _predict(features, linear, hidden, output, coefficients, levels, example):  # type: ignore[no-untyped-def]
    """Fills ``levels``, and the regressors and the network's outputs in ``example``."""
    lowest, highest = _LOG_LEVEL_BOUNDS
    units = np.dot(hidden, features)
    for unit in range(len(units)):
        for j in range(units.shape[1]):
            units[unit, j] = max(units[unit, j], 0.0)
    direct, through_units = np.dot(linear, features), np.dot(output, units)
    for j in range(features.shape[1]):
        for horizon in (NEAR, FAR):
            log_level = direct[horizon, j] + through_units[horizon, j]
            example[_NETWORK + horizon, j] = log_level
            for regressor in range(len(_ROWS)):
                example[regressor, j] = features[_ROWS[regressor], j]
                log_level += coefficients[horizon, regressor] * example[regressor, j]
            levels[horizon, j] = np.exp(min(max(log_level, lowest), highest))
