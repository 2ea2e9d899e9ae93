"""Proper scores of a weighted set of paths against one outcome. Lower is better.

Weights sum to one. The set is scored as the distribution that it is, so nothing here depends on
how a model made it. X and X' are independent draws from it, and y is the outcome. The scores are
those of Gneiting and Raftery (2007), unless another source is named.
"""

import numpy as np
from numba import njit
from scipy.spatial.distance import cdist

from craft_stream.arrays import Floats, Ints
from craft_stream.risk.binned_quantiles import TIE

EXACT_ENERGY_PATHS = 256
_PAIRS = 4096
_PAIR_STRIDE = 2531  # Odd and near _PAIRS over the golden ratio, so partners spread evenly.


def marginal_scores(
    columns: Floats, weights: Floats, outcomes: Floats, levels: Floats, tie_breaks: Floats
) -> tuple[Floats, Floats, Floats]:
    """CRPS, PIT and quantiles of each row X of ``columns``, exactly, from one sort.

    CRPS = E|X − y| − E|X − X'| / 2, and PIT = P(X < y) + u P(X = y) with u a uniform tie-break.
    ``columns`` is [column, path]; CRPS and PIT are [column], and the quantiles [column, level].
    The ascending ``levels`` follow ``weighted_quantiles``' rule.
    """
    return _scan(columns, _rough_order(columns), weights, outcomes, levels - TIE, tie_breaks)


def _rough_order(columns: Floats) -> Ints:
    """``argsort`` but for near ties, and far faster: the index rides in the value's last bits."""
    mask = (1 << (columns.shape[1] - 1).bit_length()) - 1
    keys = columns.view(np.int64) & ~mask
    keys |= np.arange(columns.shape[1])
    keys.view(np.float64).sort(axis=1)
    keys &= mask
    return keys


@njit(cache=True, nogil=True)
def _scan(
    columns: Floats,
    orders: Ints,
    weights: Floats,
    outcomes: Floats,
    levels: Floats,
    tie_breaks: Floats,
) -> tuple[Floats, Floats, Floats]:
    """One pass up each sorted column, with F the weight below a path and w its own.

    CRPS = 2 Σ w (x − y) (1{x > y} − F − w / 2).
    """
    n_columns, n_paths = columns.shape
    crps = np.empty(n_columns)
    pit = np.empty(n_columns)
    quantiles = np.empty((n_columns, len(levels)))
    values, masses = np.empty(n_paths), np.empty(n_paths)
    for column in range(n_columns):
        for rank in range(n_paths):  # An insertion sort, which settles the near ties.
            path = np.uint64(orders[column, rank])
            place = rank
            value = columns[column, path]
            while place and values[place - 1] > value:
                values[place], masses[place] = values[place - 1], masses[place - 1]
                place -= 1
            values[place], masses[place] = value, weights[path]
        quantiles[column] = values[-1]
        mass = below = tied = half_crps = 0.0
        level = 0
        for rank in range(n_paths):
            weight = masses[rank]
            error = values[rank] - outcomes[column]
            is_above = 1.0 if error > 0 else 0.0
            half_crps += weight * error * (is_above - mass - weight / 2)
            mass += weight
            below += weight if error < 0 else 0.0
            tied += weight if error == 0 else 0.0
            while level < len(levels) and mass >= levels[level]:
                quantiles[column, level] = values[rank]
                level += 1
        crps[column] = 2 * half_crps
        pit[column] = min(below + tie_breaks[column] * tied, 1.0)
    return crps, pit, quantiles


def pinball(quantiles: Floats, outcomes: Floats, levels: Floats) -> Floats:
    """(level − 1{y < q}) (y − q), with the levels on the last axis of ``quantiles``."""
    errors = outcomes[..., None] - quantiles
    return np.where(errors < 0, levels - 1, levels) * errors


def fissler_ziegel(losses: Floats, var: Floats, es: Floats, level: float) -> Floats:
    """(loss − VaR)⁺ / ((1 − level) ES) + VaR / ES + log ES − 1, which scores VaR and ES together.

    It is the FZ0 of Patton, Ziegel and Chen (2019), from Fissler and Ziegel (2016). The difference
    of two such losses has no unit. It is NaN where ES is not positive.
    """
    es = np.where(es > 0, es, np.nan)
    return (np.maximum(losses - var, 0) / (1 - level) + var) / es + np.log(es) - 1


def _lengths(vectors: Floats) -> Floats:
    return np.sqrt(np.einsum("ij,ij->j", vectors, vectors))


def energy_score(points: Floats, weights: Floats, outcome: Floats, uniforms: Floats) -> float:
    """E‖X − y‖ − E‖X − X'‖ / 2, for ``points`` [symbol, path] and three ``uniforms``.

    Exact for a small set. For a large one the second term is estimated without bias: with r the
    distance to the mean, E r is exact, and only r + r' − ‖X − X'‖ is averaged over sampled pairs.
    That is at most twice the smaller r, so a far-out path adds no noise.
    """
    error = weights @ _lengths(points - outcome[:, None])
    if len(weights) <= EXACT_ENERGY_PATHS:
        return float(error - weights @ cdist(points.T, points.T) @ weights / 2)
    radii = _lengths(points - (points @ weights)[:, None])
    return float(error - weights @ radii + _mean_shortcut(points, weights, radii, uniforms) / 2)


@njit(cache=True, nogil=True, fastmath=True)
def _mean_shortcut(points: Floats, weights: Floats, radii: Floats, uniforms: Floats) -> float:
    """The mean of r + r' − ‖X − X'‖, over two systematic samples paired on a shifted lattice."""
    picks = np.empty((2, _PAIRS), np.uint64)
    for side in range(2):
        path = 0
        mass = weights[0]
        for pick in range(_PAIRS):
            while mass * _PAIRS <= pick + uniforms[side] and path < len(weights) - 1:
                path += 1
                mass += weights[path]
            picks[side, pick] = path
    shift = int(uniforms[2] * _PAIRS)
    total = 0.0
    for pair in range(_PAIRS):
        first = picks[0, pair]
        second = picks[1, (pair * _PAIR_STRIDE + shift) % _PAIRS]
        square = 0.0
        for symbol in range(len(points)):
            gap = points[symbol, first] - points[symbol, second]
            square += gap * gap
        total += radii[first] + radii[second] - np.sqrt(square)
    return total / _PAIRS


@njit(cache=True, nogil=True, fastmath=True)
def variogram_score(points: Floats, weights: Floats, outcome: Floats) -> float:
    """The sum over symbols i < j of (|y_i − y_j|^½ − E|X_i − X_j|^½)².

    ``points`` is [symbol, path]. From Scheuerer and Hamill (2015).
    """
    score = 0.0
    for first in range(len(points)):
        for second in range(first):
            expected = 0.0
            for path in range(len(weights)):
                gap = abs(points[first, path] - points[second, path])
                expected += weights[path] * np.sqrt(gap)
            score += (np.sqrt(abs(outcome[first] - outcome[second])) - expected) ** 2
    return score


def correlation(points: Floats, weights: Floats) -> Floats:
    """Of ``points`` [symbol, path]. A symbol that never moves is correlated with nothing."""
    shifted = points - points[:, :1]
    means = shifted @ weights
    covariance = _cross_moments(shifted, weights) - np.outer(means, means)
    variances = covariance.diagonal()
    deviations = np.sqrt(np.where(variances > 0, variances, np.inf))
    return covariance / np.outer(deviations, deviations)


@njit(cache=True, nogil=True, fastmath=True)
def _cross_moments(points: Floats, weights: Floats) -> Floats:
    """E[X_i X_j]. BLAS is several times slower on a matrix this thin."""
    moments = np.empty((len(points), len(points)))
    for first in range(len(points)):
        for second in range(first + 1):
            total = 0.0
            for path in range(len(weights)):
                total += weights[path] * points[first, path] * points[second, path]
            moments[first, second] = moments[second, first] = total
    return moments
