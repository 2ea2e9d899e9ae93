"""The paths of a forecast, given that some symbols make stated moves by one horizon.

To keep only the paths that come near those moves would leave none for a real shock. Instead each
path is split, by weighted least squares, into what the shocked symbols explain and a residual:

    y[i] = mean + slopes @ z[i] + residual[i]

where z[i] holds path i's p shocked returns, centred and whitened. The shock's own z takes the
place of z[i], and the residual is rescaled from the size of path i's move to that of the shock:

    y'[i] = mean + slopes @ z + residual[i] * spread(z) / spread(z[i])
    spread(z)**2 = 1 - share + share * |z|**2 / p

This is the exact conditional law of a multivariate Student t with v degrees of freedom, for which
share = p / (v - 2 + p), and of a normal, for which it is zero. The share is fitted to the paths.
It is the same for all symbols, so that an exact hedge stays exact. Simple returns are taken in
logarithms, so that no price falls below zero and a cross rate follows its two legs.
"""

from collections.abc import Mapping
from functools import cached_property
from numbers import Real

import numpy as np

from craft_stream.arrays import Floats, Ints
from craft_stream.errors import InputError
from craft_stream.risk.distribution import Paths, blocks
from craft_stream.risk.valuation import Quotes

_SHARES = np.concatenate([[0.0], np.geomspace(0.002, 0.9, 40)])
_SAMPLED_SYMBOLS = 32  # on which the share is fitted
_COLLINEAR = 1e-8  # of the largest variance: a combination with less is taken never to move
_LEAST_GROWTH = 1e-12
_LARGEST_LOG = 50.0
_LARGEST_MOVE = 1e12


def check_moves(moves: Mapping[str, float], quotes: Quotes) -> dict[int, float]:
    """The moves by column."""
    if not hasattr(moves, "items") or not len(moves):
        raise InputError("give at least one move, as in {'BTCUSDT': -0.1}")
    checked: dict[int, float] = {}
    for symbol, move in moves.items():
        column = quotes.column(symbol)
        if not isinstance(move, Real) or not abs(float(move)) <= _LARGEST_MOVE:
            raise InputError(f"the move of {symbol!r} must be a number, at most 1e12 in size")
        if not quotes.differences and float(move) <= -1:
            raise InputError(f"the move of {symbol!r} must be above -1; a fall of 10% is -0.1")
        checked[column] = float(move)
    return checked


class ConditionalPaths:
    """Has the interface of ``Paths``. Nothing is worked out for symbols that are not asked for."""

    def __init__(self, paths: Paths, quotes: Quotes, step: int, moves: dict[int, float]) -> None:
        """``moves`` are returns at ``step``, by column."""
        self._paths = paths
        self._n_symbols = len(quotes.symbols)
        self._differences = quotes.differences
        self._step = step
        self._moves = moves
        self._ratios: dict[int, Floats] = {}
        self._fits: dict[int, tuple[Floats, Floats]] = {}

        columns = np.array(list(moves))
        shocked = self._read(np.array([step]), columns)[0]
        mean = shocked @ self.masses
        centred = shocked - mean[:, None]
        surprises = self._to_logs(np.array(list(moves.values()))) - mean
        deviations = np.sqrt(centred**2 @ self.masses)
        # A price that stands still says nothing of how others follow it, so it moves alone.
        leads = deviations > 1e-12 * np.abs(shocked).max(axis=1)
        leads &= [quotes.symbols[column] not in quotes.flat for column in moves]
        self._shifts = dict(zip(columns[~leads].tolist(), surprises[~leads], strict=True))

        self._effective_paths = 1 / (self.masses @ self.masses)
        if 2 * leads.sum() >= self._effective_paths:
            raise InputError(
                f"{self._effective_paths:.0f} effective paths are too few to say what follows "
                f"from {leads.sum()} moves; give fewer"
            )
        whitening = _whitening(centred[leads] / deviations[leads, None], self.masses)
        whitening /= deviations[leads]
        self._factors = whitening @ centred[leads]
        """z of each path: (p, n_paths)."""
        self._shock = whitening @ surprises[leads]

    @property
    def masses(self) -> Floats:
        return self._paths.masses

    @property
    def distance(self) -> float:
        """How unusual the moves are together, in standard deviations (Mahalanobis)."""
        return float(np.linalg.norm(self._shock))

    def every(self, steps: Ints, columns: Ints | None = None) -> Floats:
        columns = np.arange(self._n_symbols) if columns is None else columns
        returns = self._read(steps, columns)
        for step, values in zip(steps.tolist(), returns, strict=True):
            self._condition(values, step, columns, self._regress(values), slice(None))
        return returns

    def picked(self, picks: Ints, steps: Ints) -> Floats:
        returns = self._to_logs(self._paths.picked(picks, steps))
        columns = np.arange(self._n_symbols)
        for at, step in enumerate(steps.tolist()):
            self._condition(returns[:, at].T, step, columns, self._fit_of_all(step), picks)
        return returns

    def _condition(
        self,
        values: Floats,
        step: int,
        columns: Ints,
        fit: tuple[Floats, Floats],
        picks: Ints | slice,
    ) -> None:
        """Turn y, which is (n_columns, n_picks), into conditional returns in place."""
        mean, slopes = fit
        values -= mean[:, None] + slopes @ self._factors[:, picks]
        values *= self._spread_ratios(step)[picks]
        values += (mean + slopes @ self._shock)[:, None]
        for column, shift in self._shifts.items():
            values[columns == column] += shift * min((step + 1) / (self._step + 1), 1)
        if not self._differences:
            np.expm1(np.clip(values, np.log(_LEAST_GROWTH), _LARGEST_LOG), out=values)
        if step == self._step:
            for column, move in self._moves.items():
                values[columns == column] = move

    def _to_logs(self, returns: Floats) -> Floats:
        return returns if self._differences else np.log1p(np.maximum(returns, _LEAST_GROWTH - 1))

    def _read(self, steps: Ints, columns: Ints) -> Floats:
        return self._to_logs(self._paths.every(steps, columns))

    def _regress(self, values: Floats) -> tuple[Floats, Floats]:
        """The means and the slopes. The factors are orthonormal, so a slope is a covariance."""
        return values @ self.masses, values @ (self._factors * self.masses).T

    def _fit_of_all(self, step: int) -> tuple[Floats, Floats]:
        if step not in self._fits:
            columns = np.arange(self._n_symbols)
            fits = [
                self._regress(self._read(np.array([step]), columns[block])[0])
                for block in blocks(self._n_symbols, len(self.masses))
            ]
            means, slopes = zip(*fits, strict=True)
            self._fits[step] = np.concatenate(means), np.concatenate(slopes)
        return self._fits[step]

    @cached_property
    def _sampled(self) -> Ints:
        spaced = np.linspace(0, self._n_symbols - 1, _SAMPLED_SYMBOLS)
        return np.unique(spaced.round().astype(np.int64))

    def _spread_ratios(self, step: int) -> Floats:
        """spread(z) / spread(z[i]) for each path i, widened for the error of the slopes."""
        n_factors = len(self._factors)
        if not n_factors:
            return np.ones(len(self.masses))
        if step not in self._ratios:
            values = self._read(np.array([step]), self._sampled)[0]
            mean, slopes = self._regress(values)
            residuals = values - mean[:, None] - slopes @ self._factors
            unexplained = np.abs(residuals) @ self.masses > 1e-9 * np.abs(values) @ self.masses
            sizes = (self._factors**2).mean(axis=0)
            share = _likeliest_share(residuals[unexplained], sizes, self.masses)
            # As in any regression's prediction interval, with n observations and p slopes.
            slope_error = self.distance**2 / self._effective_paths
            overfit = 1 - n_factors / self._effective_paths
            at_shock = 1 - share + share * self.distance**2 / n_factors + slope_error
            self._ratios[step] = np.sqrt(at_shock / overfit / (1 - share + share * sizes))
        return self._ratios[step]


def _whitening(standardised: Floats, masses: Floats) -> Floats:
    """The matrix that turns these rows into uncorrelated ones of unit variance."""
    variances, directions = np.linalg.eigh((standardised * masses) @ standardised.T)
    kept = variances > _COLLINEAR * variances.max(initial=0.0)
    return (directions[:, kept] / np.sqrt(variances[kept])).T


def _likeliest_share(residuals: Floats, sizes: Floats, masses: Floats) -> float:
    """By the Laplace likelihood, which a few wild paths sway less than the normal one.

    ``residuals`` is (n_symbols, n_paths), and ``sizes`` is |z|**2 / p of each path.
    """
    if not len(residuals):
        return 0.0
    spreads = np.sqrt(1 - _SHARES[:, None] + _SHARES[:, None] * sizes)
    scales = (masses / spreads) @ np.abs(residuals).T
    losses = np.log(scales).mean(axis=1) + np.log(spreads) @ masses
    return float(_SHARES[losses.argmin()])
