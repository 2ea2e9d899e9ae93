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
    _select_tails(columns, np.require(weights, float, ["C", "W"]), tails, widest_first, found)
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
    size = columns.shape[1]
    tail_values, tail_masses = np.empty(size), np.empty(size)
    values, masses = np.empty(size), np.empty(size)
    for column in range(columns.shape[0]):
        samples = columns[column]
        total, squares = 0.0, 0.0
        for i in range(size):
            total += samples[i]
            squares += samples[i] * samples[i]
        spread = np.sqrt(abs(squares / size - (total / size) ** 2))
        cut = total / size - 1.3 * spread
        for attempt in range(3):
            mass = 0.0
            for i in range(size):
                mass += weights[i] if samples[i] <= cut else 0.0
            if mass > tails[widest_first[0]] + 2 * TIE:
                break
            cut = cut + 0.7 * spread if attempt == 0 else np.inf
        count = np.uint64(0)
        for i in range(size):
            tail_values[count], tail_masses[count] = samples[i], weights[i]
            count += np.uint64(samples[i] <= cut)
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
            excess = 0.0
            for i in range(count):
                excess += tail_masses[i] * max(pivot - tail_values[i], 0.0)
            found[0, column, level] = 0.0 - pivot
            found[1, column, level] = excess / tails[level] - pivot
