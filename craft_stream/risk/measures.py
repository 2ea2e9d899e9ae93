"""Quantiles, value at risk and expected shortfall of weighted samples.

Weights are non-negative and sum to one. Samples run along the first axis.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numba import njit

from craft_stream.arrays import Floats, Ints

TIE = 1e-11
"""Accumulated weight this close to a level has reached it, whatever the rounding."""


def weighted_quantiles(values: Floats, weights: Floats, levels: Sequence[float] | Floats) -> Floats:
    """The smallest value whose cumulative weight reaches each level.

    ``values`` is (n_samples, ...), and the result is (..., n_levels).
    """
    columns = np.ascontiguousarray(values.reshape(len(values), -1).T)
    wanted = np.asarray(levels, dtype=float) - TIE
    quantiles = np.empty((len(columns), len(wanted)))
    for column, found in zip(columns, quantiles, strict=True):
        order = np.argsort(column)
        ranks = np.searchsorted(np.cumsum(weights[order]), wanted)
        found[:] = column[order[np.minimum(ranks, len(order) - 1)]]
    return quantiles.reshape(*values.shape[1:], len(wanted))


def tail_risk(
    profits: Floats, weights: Floats, levels: Sequence[float] | Floats
) -> tuple[Floats, Floats]:
    """VaR and ES as positive losses, each (..., n_levels), of ``profits`` (n_samples, ...).

    VaR at level c is the smallest loss that is exceeded with probability at most 1 - c.
    ES is the mean of the worst 1 - c of the weight: VaR + E[(loss - VaR)+] / (1 - c).
    """
    columns = np.ascontiguousarray(profits.reshape(len(profits), -1).T, dtype=float)
    tails, widest_first = _tails(tuple(levels))
    found = np.empty((2, len(columns), len(tails)))
    _select_tails(columns, weights.astype(float), tails, widest_first, found)
    shape = (*profits.shape[1:], len(tails))
    return found[0].reshape(shape), found[1].reshape(shape)


@lru_cache(maxsize=64)
def _tails(levels: tuple[float, ...]) -> tuple[Floats, Ints]:
    return 1.0 - np.array(levels), np.argsort(levels)


def tail_weights(profits: Floats, weights: Floats, var: float, level: float) -> Floats:
    """Each sample's share in the ES at ``level``. Samples tied at the VaR share pro rata."""
    beyond = np.where(profits < -var, weights, 0.0)
    tied = np.where(profits == -var, weights, 0.0)
    return (beyond + tied * ((1 - level - beyond.sum()) / tied.sum())) / (1 - level)


@njit(cache=True, nogil=True, fastmath={"reassoc"}, error_model="numpy")
def _select_tails(columns, weights, tails, widest_first, found):  # type: ignore[no-untyped-def]
    """Weighted quickselect, among the samples left by a rough first cut."""
    size, few = columns.shape[1], min(columns.shape[1], 1024)
    picks = np.empty(size, np.uint32)
    tail_values, tail_masses = np.empty(size), np.empty(size)
    values, masses = np.empty(size), np.empty(size)
    for column in range(columns.shape[0]):
        samples = columns[column]
        total, squares = 0.0, 0.0
        for i in range(few):
            total += samples[i]
            squares += samples[i] * samples[i]
        spread = np.sqrt(abs(squares / few - (total / few) ** 2))
        cut = total / few - 1.2 * spread
        for attempt in range(3):
            count, mass = np.uint64(0), 0.0
            for i in range(size):
                picks[count] = i
                count += np.uint64(samples[i] <= cut)
            for i in range(count):
                tail_values[i], tail_masses[i] = samples[picks[i]], weights[picks[i]]
            for i in range(count):
                mass += tail_masses[i]
            if mass > tails[widest_first[0]] + 2 * TIE:
                break
            cut = cut + 0.7 * spread if attempt == 0 else np.inf
        for level in widest_first:
            remaining, below, pivot = count, 0.0, 0.0
            for i in range(count):
                values[i], masses[i] = tail_values[i], tail_masses[i]
            while remaining:
                pivot = values[remaining >> np.uint64(1)]
                less, equal = 0.0, 0.0
                for i in range(remaining):
                    less += masses[i] if values[i] < pivot else 0.0
                    equal += masses[i] if values[i] == pivot else 0.0
                side = -1.0
                if below + less <= tails[level] + TIE:
                    below, side = below + less + equal, 1.0
                    if below > tails[level] + TIE:
                        break
                kept = np.uint64(0)
                for i in range(remaining):
                    value = values[i]
                    values[kept], masses[kept] = value, masses[i]
                    kept += np.uint64(side * value > side * pivot)
                remaining = kept
            kept = np.uint64(0)  # the narrower tails lie within this one
            for i in range(count):
                value = tail_values[i]
                tail_values[kept], tail_masses[kept] = value, tail_masses[i]
                kept += np.uint64(value <= pivot)
            count, excess = kept, 0.0
            for i in range(count):
                excess += tail_masses[i] * (pivot - tail_values[i])
            found[0, column, level] = 0.0 - pivot
            found[1, column, level] = excess / tails[level] - pivot
