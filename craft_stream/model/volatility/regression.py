"""The level of the coming moves: a log-link regression on the features, pooled over symbols.

It starts from coefficients fitted on many markets, and takes a Newton step on the panel's
own recent bars now and then. There is one set of coefficients a horizon.
"""

import numpy as np
from numba import njit

from craft_stream.arrays import Floats
from craft_stream.model.snapshot import Stored
from craft_stream.model.volatility.features import FEATURES
from craft_stream.model.volatility.prior import PRIOR
from craft_stream.model.windows import RowWindow

LARGEST_RATIO = 8.0
_BATCH = 25
_PRIOR_BARS = 600
_DECAY = 0.5 ** (_BATCH / 4000)
_NET_SHARE = 0.3  # of the target that is the net move, which is noisier but sees trends


def prior_coefficients(window: int) -> Floats:
    """(window, n_features), interpolated in log horizon between 1 bar and 10."""
    near, far = np.array([PRIOR[name] for name in FEATURES]).T
    shares = np.minimum(np.log10(np.arange(1, window + 1)), 1.0)[:, None]
    return near + shares * (far - near)


def examples(
    features: Floats, moves: Floats, long_runs: Floats, window: int
) -> tuple[Floats, Floats]:
    """Features (n, n_features) and targets (n, window) of the bars whose futures are whole."""
    targets = np.empty((len(moves) - window, moves.shape[1], window))
    _targets(np.ascontiguousarray(moves), np.ascontiguousarray(long_runs), targets)
    known = ~np.isnan(targets[..., -1])
    return features[: len(targets)].transpose(0, 2, 1)[known], targets[known]


@njit(cache=True, nogil=True, error_model="numpy")
def _targets(moves, long_runs, targets):  # type: ignore[no-untyped-def]
    for bar in range(len(targets)):
        for symbol in range(moves.shape[1]):
            gross, net = 0.0, 0.0
            for step in range(1, targets.shape[2] + 1):
                gross, net = gross + abs(moves[bar + step, symbol]), net + moves[bar + step, symbol]
                size = (1 - _NET_SHARE) * gross / step + _NET_SHARE * abs(net) / np.sqrt(step)
                targets[bar, symbol, step - 1] = size / long_runs[bar, symbol]


def gradient(inputs: Floats, targets: Floats, coefficients: Floats) -> Floats:
    """Of the gamma log likelihood, with large surprises capped."""
    expected = np.exp(np.minimum(np.maximum(inputs @ coefficients.T, -5), 5))
    return (np.minimum(targets / expected, LARGEST_RATIO) - 1).T @ inputs


class LevelRegression(Stored):
    def __init__(self, n_symbols: int, window: int) -> None:
        self._prior = prior_coefficients(window)
        self._coefficients = self._prior.copy()
        self._information = np.zeros((len(FEATURES), len(FEATURES)))
        self.recent = RowWindow(window + _BATCH, (len(FEATURES) + 2, n_symbols))
        self._bars = 0

    def update(self, row: Floats, long_run: Floats, scale: Floats) -> None:
        """Multiply ``scale``, (window, n_symbols), by the size expected of the coming moves.

        ``row`` holds the features, then this bar's moves, then the long-run sizes. A NaN in
        either of the last two keeps that symbol out of the lesson.
        """
        self.recent.push(row)
        self._bars += 1
        if self._bars % _BATCH == 0 and len(self.recent) == self.recent.capacity:
            self._learn(self.recent.rows)
        _apply(self._coefficients, row, long_run, scale)

    def _learn(self, rows: Floats) -> None:
        inputs, targets = examples(rows[:, :-2], rows[:, -2], rows[:, -1], len(self._prior))
        if len(inputs) == 0:
            return
        n_symbols = rows.shape[2]  # a bar counts once, since its symbols move together
        self._information = _DECAY * self._information + inputs.T @ inputs / n_symbols
        typical = self._information / self._information[-1, -1]
        stiffness = _PRIOR_BARS * (typical + 0.02 * np.eye(len(FEATURES)))
        pull = gradient(inputs, targets, self._coefficients) / n_symbols
        pull -= (1 - _DECAY) * (self._coefficients - self._prior) @ stiffness
        self._coefficients += np.linalg.solve(self._information + stiffness, pull.T).T


@njit(cache=True, nogil=True)
def _apply(coefficients, row, long_run, scale):  # type: ignore[no-untyped-def]
    for step in range(len(scale)):
        for symbol in range(len(long_run)):
            level = 0.0
            for feature in range(coefficients.shape[1]):
                level += coefficients[step, feature] * row[feature, symbol]
            scale[step, symbol] *= np.exp(min(max(level, -2.5), 4.0)) * long_run[symbol]
