"""Today's correlations, from a weighted average of recent returns' outer products.

    C = Σ over rows of weight(age) x x',      R = C scaled to a unit diagonal ≈ Ψ + B B'

The weights blend three exponential decays. x is a return over the volatility that its whole
group shares: with a volatility for each symbol, an exact hedge would no longer cancel. B holds a
few factors, found by one step of subspace iteration per bar, and Ψ is the rest of R within each
group. A panel of one group needs no factors.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numba import njit

from craft_stream.arrays import Floats, Singles
from craft_stream.model.dependence.groups import SMALL_PANEL, Groups
from craft_stream.model.linalg import diagonalise

MEMORY = 1200
"""The rows that count."""
DECAYS = ((8, 0.2), (40, 0.4), (400, 0.4))
"""Half-lives in bars, and their shares."""
SLOW_DECAYS = ((400, 1.0),)
SPARE_FACTORS = 2

_LARGEST_RMS = 4.0  # of a row's z, past which the whole row is scaled down
_LARGEST_Z = 8.0  # past which a group's part of the row is scaled down
_LARGEST_LOG_RATIO = 4.0
NOISE_SHARE = 1.25  # of the first dropped eigenvalue, which is taken off each factor's
_LEAST_EIGENVALUE = 1e-6
_ROWS_PER_FACTOR = 8
_LEVERAGE_HALF_LIFE = 8
_LEVERAGE_PRIOR_ROWS = 400
_LEVERAGE_GAIN = 1.5  # offsets the part that is lost when each symbol keeps its own volatility


class Correlations(NamedTuple):
    spreads: Floats
    """(n_symbols,): the root of C's diagonal."""
    eigenvalues: Floats
    """Of Ψ, in no order: (n_groups, size)."""
    eigenvectors: Floats
    """(n_groups, size, size), in columns."""
    factors: Floats
    """B: (n_groups, size, n_factors)."""
    next_basis: Floats
    """(n_symbols, n_vectors): where the next bar's subspace step starts."""


def n_vectors(groups: Groups) -> int:
    n_symbols = int(groups.sizes.sum())
    n_factors = min(round(0.8 * n_symbols**0.5), 12)
    return 0 if len(groups.sizes) == 1 else n_factors + SPARE_FACTORS


def first_basis(groups: Groups) -> Floats:
    """Cosines, the first of which is constant: close to a market factor."""
    places = (np.arange(groups.sizes.sum())[:, None] + 0.5) / groups.sizes.sum()
    basis = np.cos(np.pi * places * np.arange(n_vectors(groups)))
    return basis / np.linalg.norm(basis, axis=0)


@lru_cache(maxsize=16)
def _row_weights(n_rows: int, size: int, decays: tuple[tuple[int, float], ...]) -> Floats:
    """Oldest first. A large group has more to estimate, so it forgets more slowly."""
    ages = np.arange(n_rows)[::-1] / max(size / SMALL_PANEL, 1)
    curves = [(0.5 ** (ages / half_life), share) for half_life, share in decays]
    return np.sum([share * curve / curve.sum() for curve, share in curves], axis=0)


def estimate(
    span: tuple[Singles, int, int],
    groups: Groups,
    basis: Floats,
    decays: tuple[tuple[int, float], ...] = DECAYS,
) -> Correlations:
    """``span`` is the buffer of x (n_symbols, room), and where its rows start and end."""
    buffer, start, end = span
    n_rows, size = min(end - start, MEMORY), groups.members.shape[1]
    weights = _row_weights(n_rows, size, decays)
    # The first few rows cannot fill a matrix, so it starts as the identity.
    trust = 1 - math.exp(-n_rows / (size + 4))
    blocks, spreads = np.empty((len(groups.sizes), size, size)), np.empty(len(buffer))
    _correlate(buffer, end - n_rows, weights, groups.members, groups.sizes, trust, blocks, spreads)
    n_factors = min(basis.shape[1] - SPARE_FACTORS, n_rows // _ROWS_PER_FACTOR)
    if n_factors > 0:
        rows = buffer[:, end - n_rows : end]
        loadings, basis, scores = _subspace_step(rows, spreads, weights, basis, n_factors)
        factors = groups.gather(loadings * np.sqrt(trust))
        blocks -= factors @ factors.mT
        first = less_dispersed(loadings[:, 0], float(weights @ weights))
        factors[..., 0] = groups.gather(first) * np.sqrt(trust) * _leverage(scores)
    else:
        factors = np.empty((*groups.members.shape, 0))
    eigenvalues, eigenvectors = np.empty(groups.members.shape), np.empty(blocks.shape)
    _decompose_blocks(blocks, eigenvalues, eigenvectors)
    if len(groups.sizes) == 1 and size > 1:
        _stretch_leading(buffer, end - n_rows, n_rows, spreads, eigenvalues[0], eigenvectors[0])
    return Correlations(spreads, eigenvalues, eigenvectors, factors, basis)


def less_dispersed(loadings: Floats, per_row: float) -> Floats:
    """The first factor's loadings b, shrunk towards their mean by the James-Stein rule.

    Sampling noise, of variance (1 - b²)² × ``per_row``, spreads them out, and a least-variance
    portfolio would trust that spread (Goldberg, Papanicolaou and Shkolnik, 2022).
    """
    mean, noise = loadings.mean(), per_row * np.mean((1 - np.minimum(loadings**2, 1)) ** 2)
    return mean + max(1 - noise / (loadings.var() + 1e-12), 0.0) * (loadings - mean)


def _subspace_step(
    rows: Singles, spreads: Floats, weights: Floats, basis: Floats, n_factors: int
) -> tuple[Floats, Floats, Singles]:
    """B, the next basis, and the first factor's scores.

    With Y = R V, Nyström's approximation Y (V'Y)⁻¹ Y' never exceeds R, so Ψ stays positive.
    """
    scores = (basis.T / spreads).astype(np.float32) @ rows
    images = rows @ (scores * weights.astype(np.float32)).T / spreads[:, None]
    variances, turn = np.linalg.eigh(basis.T @ images)
    variances, turn = np.maximum(variances[::-1], 1e-3), turn[:, ::-1]
    images = images @ turn
    kept = variances[:n_factors]
    signal = np.maximum(kept - NOISE_SHARE * variances[n_factors], 0.0)
    loadings = images[:, :n_factors] * np.sqrt(signal) / kept
    # The small shift keeps the vectors independent when the rows have low rank.
    next_basis = np.linalg.qr(images + 1e-3 * basis @ turn)[0]
    return loadings, next_basis, turn[:, 0].astype(np.float32) @ scores


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _weighted_product(weighted, other):  # type: ignore[no-untyped-def]
    total = 0.0
    for i in range(len(weighted)):
        total += weighted[i] * other[i]
    return total


@njit(cache=True, nogil=True, error_model="numpy")
def _correlate(buffer, first, weights, members, sizes, trust, blocks, spreads):  # type: ignore[no-untyped-def]
    """Each group's block of trust × R + (1 - trust) × I. Padding is the identity."""
    weighted = np.empty(len(weights))
    for group, size in enumerate(sizes):
        block = blocks[group]
        for a in range(size):
            row = buffer[members[group, a], first:]
            for i in range(len(weights)):
                weighted[i] = weights[i] * row[i]
            for b in range(a + 1):
                block[a, b] = _weighted_product(weighted, buffer[members[group, b], first:])
            spreads[members[group, a]] = np.sqrt(block[a, a] + 1e-12)
        for a in range(len(block)):
            for b in range(a):
                if a < size:
                    block[a, b] *= trust / (spreads[members[group, a]] * spreads[members[group, b]])
                else:
                    block[a, b] = 0.0
                block[b, a] = block[a, b]
            block[a, a] = 1.0


@njit(cache=True, nogil=True)
def _decompose_blocks(blocks, eigenvalues, eigenvectors):  # type: ignore[no-untyped-def]
    width = blocks.shape[1]
    for group in range(len(blocks)):
        rows = np.eye(width)
        diagonalise(blocks[group], rows)
        for k in range(width):
            eigenvalues[group, k] = max(blocks[group, k, k], _LEAST_EIGENVALUE)
            for a in range(width):
                eigenvectors[group, a, k] = rows[k, a]


@njit(cache=True, nogil=True)
def _stretch_leading(buffer, first, n_rows, spreads, eigenvalues, eigenvectors):  # type: ignore[no-untyped-def]
    """In a panel of one group, the leading eigenvector plays the part of the first factor."""
    leading, scores = 0, np.zeros(n_rows, np.float32)
    for k in range(len(eigenvalues)):
        leading = k if eigenvalues[k] > eigenvalues[leading] else leading
    for symbol in range(len(spreads)):
        weight, row = (
            np.float32(eigenvectors[symbol, leading] / spreads[symbol]),
            buffer[symbol, first:],
        )
        for i in range(n_rows):
            scores[i] += weight * row[i]
    eigenvalues[leading] *= _leverage(scores) ** 2


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def _leverage(scores):  # type: ignore[no-untyped-def]
    """How much larger than usual the leading factor is expected to be, from its recent direction.

    Stocks fall together after a fall, and currencies do not. So the slope of the factor's size on
    its past trend is estimated from the same rows, and shrunk towards zero.
    """
    mean, size = 0.0, 1e-300
    for score in scores:
        mean += score / len(scores)
        size += abs(score) / len(scores)
    decay = 0.5 ** (1 / _LEVERAGE_HALF_LIFE)
    gain, per_size = np.sqrt(1 - decay**2), 1 / size
    trend, capped_trend, product, squares = 0.0, 0.0, 0.0, 0.0
    for score in scores:
        product += capped_trend * (min(abs(score) * per_size, 5.0) - 1)
        squares += capped_trend**2
        trend = decay * trend + gain * min(max((score - mean) * per_size, -5.0), 5.0)
        capped_trend = min(max(trend, -3.0), 3.0)
    slope = product / (squares + _LEVERAGE_PRIOR_ROWS)
    return np.exp(min(max(_LEVERAGE_GAIN * slope * capped_trend, -0.5), 0.5))


@njit(cache=True, nogil=True, error_model="numpy")
def share_volatility(standardised, log_volatility, reference, members, sizes, shared):  # type: ignore[no-untyped-def]
    """Fill one row of x = z exp(d - the group's mean of d), where d = log σ - ``reference``.

    Large rows are scaled down by one factor per group, which keeps their direction.
    """
    squares = 0.0
    for z in standardised:
        squares += np.float64(z) ** 2
    panel_excess = max(np.sqrt(squares / len(standardised)) / _LARGEST_RMS, 1.0)
    for group, size in enumerate(sizes):
        total, count, excess = 0.0, 0, panel_excess
        for symbol in members[group, :size]:
            excess = max(excess, abs(standardised[symbol]) / _LARGEST_Z)
            if not np.isnan(log_volatility[symbol] - reference[symbol]):
                total += log_volatility[symbol] - reference[symbol]
                count += 1
        for symbol in members[group, :size]:
            log_ratio = log_volatility[symbol] - reference[symbol] - total / count
            if np.isnan(log_ratio):
                log_ratio = 0.0
            log_ratio = min(max(log_ratio, -_LARGEST_LOG_RATIO), _LARGEST_LOG_RATIO)
            shared[symbol] = standardised[symbol] * np.exp(log_ratio) / excess


@njit(cache=True, nogil=True)
def share_all(standardised, log_volatility, reference, members, sizes, shared):  # type: ignore[no-untyped-def]
    for row in range(len(shared)):
        share_volatility(
            standardised[row], log_volatility[row], reference, members, sizes, shared[row]
        )
