"""The volatility level: a gamma regression with a log link, pooled over symbols."""

import numpy as np
from numba import njit

from craft_stream.arrays import Bools, Floats
from craft_stream.model.snapshot import Stored, StoredForm
from craft_stream.model.volatility.features import FEATURES
from craft_stream.model.volatility.prior import PRIOR
from craft_stream.model.windows import RowWindow

_LARGEST_RATIO = 8.0  # of an outcome to its forecast, so that one shock cannot steer the fit
_BATCH = 25  # bars between Newton steps
_PRIOR_BARS = 600
_RIDGE = 0.02
_DECAY = 0.5 ** (_BATCH / 4000)
_NET_SHARE = 0.3  # of the target that is the net move, which is noisier but sees trends
_LOG_LEVEL_BOUNDS = -2.5, 4.0


def prior_coefficients(window: int) -> Floats:
    """(window, n_features), interpolated in log horizon between 1 bar and 10."""
    near, far = np.array([PRIOR[name] for name in FEATURES]).T
    shares = np.minimum(np.log10(np.arange(1, window + 1)), 1.0)[:, None]
    return near + shares * (far - near)


def examples(
    features: Floats, moves: Floats, long_runs: Floats, window: int
) -> tuple[Floats, Floats]:
    """Features (n, n_features) and targets (n, window) of the bars whose futures are whole.

    ``features`` is (n_bars, n_features, n_symbols), and the other two are (n_bars, n_symbols).
    """
    targets = np.empty((len(moves) - window, moves.shape[1], window))
    _targets(moves, long_runs, targets)
    known = ~np.isnan(targets[..., -1])
    return features[: len(targets)].transpose(0, 2, 1)[known], targets[known]


@njit(cache=True, nogil=True, error_model="numpy")
def _targets(moves, long_runs, targets):  # type: ignore[no-untyped-def]
    """The y of ``LevelRegression``, by bar, symbol and horizon."""
    for bar in range(len(targets)):
        for symbol in range(moves.shape[1]):
            gross, net = 0.0, 0.0
            for horizon in range(1, targets.shape[2] + 1):
                gross += abs(moves[bar + horizon, symbol])
                net += moves[bar + horizon, symbol]
                size = (1 - _NET_SHARE) * gross / horizon + _NET_SHARE * abs(net) / np.sqrt(horizon)
                targets[bar, symbol, horizon - 1] = size / long_runs[bar, symbol]


def gradient(inputs: Floats, targets: Floats, coefficients: Floats) -> Floats:
    """Of the gamma log likelihood: Σ (min(y / exp(x'β), 8) - 1) x, as (window, n_features)."""
    expected = np.exp(np.minimum(np.maximum(inputs @ coefficients.T, -5), 5))
    return (np.minimum(targets / expected, _LARGEST_RATIO) - 1).T @ inputs


class LevelRegression(Stored):
    """Forecasts E[y] = exp(x'β) from the features x, with one β per horizon h. The target is

        y = (0.7 Σ|r| / h + 0.3 |Σr| / √h) / the long-run |r|

    over the next h deseasonalised returns r. β starts at a prior β₀ fitted on many markets.
    Every 25 bars it takes one Fisher scoring step (McCullagh and Nelder, 1989) on those bars:

        I ← δI + X'X / n,    β ← β + (I + P)⁻¹ (gradient / n - (1 - δ) P (β - β₀))

    for n symbols. δ gives a half-life of 4,000 bars, and the prior's precision P is 600 bars'
    worth of I, with a small ridge.
    """

    form = StoredForm(
        "level_regression",
        *("_coefficients", "_information", "_bars", "features", "moves", "long_runs"),
        derived=("_prior",),
    )

    def __init__(self, n_symbols: int, window: int) -> None:
        self._coefficients = prior_coefficients(window)
        self._information = np.zeros((len(FEATURES), len(FEATURES)))
        self._bars = 0
        self.features = RowWindow(window + _BATCH, (len(FEATURES), n_symbols))
        self.moves = RowWindow(window + _BATCH, (n_symbols,))
        self.long_runs = RowWindow(window + _BATCH, (n_symbols,))
        self.derive()

    def derive(self) -> None:
        self._prior = prior_coefficients(len(self._coefficients))

    def update(self, features: Floats, moves: Floats, long_run: Floats, known: Bools) -> Floats:
        """The absolute return expected per bar over each horizon: (window, n_symbols).

        Nothing is learnt from a symbol that is not ``known``, or from a move that is NaN.
        """
        self.features.push(features)
        self.moves.push(moves)
        self.long_runs.push(np.where(known, long_run, np.nan))
        self._bars += 1
        if self._bars % _BATCH == 0 and len(self.moves) == self.moves.capacity:
            self._newton_step()
        levels = np.empty((len(self._coefficients), len(moves)))
        _predict(self._coefficients, features, long_run, levels)
        return levels

    def _newton_step(self) -> None:
        recent = self.features.rows, self.moves.rows, self.long_runs.rows
        inputs, targets = examples(*recent, len(self._prior))
        if len(inputs) == 0:
            return
        n_symbols = self.moves.rows.shape[1]  # a bar counts once, since its symbols move together
        self._information = _DECAY * self._information + inputs.T @ inputs / n_symbols
        per_bar = self._information / self._information[-1, -1]  # the last feature is constant
        precision = _PRIOR_BARS * (per_bar + _RIDGE * np.eye(len(FEATURES)))
        score = gradient(inputs, targets, self._coefficients) / n_symbols
        score -= (1 - _DECAY) * (self._coefficients - self._prior) @ precision
        self._coefficients += np.linalg.solve(self._information + precision, score.T).T


@njit(cache=True, nogil=True)
def _predict(coefficients, features, long_run, levels):  # type: ignore[no-untyped-def]
    """levels[h, j] = long_run[j] × exp(coefficients[h] · features[:, j])"""
    lowest, highest = _LOG_LEVEL_BOUNDS
    for step in range(len(levels)):
        for symbol in range(len(long_run)):
            log_level = 0.0
            for feature in range(coefficients.shape[1]):
                log_level += coefficients[step, feature] * features[feature, symbol]
            levels[step, symbol] = np.exp(min(max(log_level, lowest), highest)) * long_run[symbol]
