"""Quantiles, value at risk and expected shortfall of weighted samples.

Weights are non-negative and sum to one. Samples run along the first axis.
"""

from collections.abc import Sequence

import numpy as np
from numba import njit

from craft_stream.arrays import Floats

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
    tails = 1.0 - np.asarray(levels, dtype=float)
    var, es = np.empty((2, len(columns), len(tails)))
    widest_first = np.argsort(-tails)
    _select_tails(columns, np.array(weights, dtype=float), tails, widest_first, var, es)
    shape = (*profits.shape[1:], len(tails))
    return var.reshape(shape), es.reshape(shape)


def tail_weights(profits: Floats, weights: Floats, var: float, level: float) -> Floats:
    """Each sample's share in the ES at ``level``. Samples tied at the VaR share pro rata."""
    beyond = np.where(profits < -var, weights, 0.0)
    tied = np.where(profits == -var, weights, 0.0)
    return (beyond + tied * ((1 - level - beyond.sum()) / tied.sum())) / (1 - level)


@njit(cache=True, nogil=True)
def _select_tails(columns, weights, tails, widest_first, var, es):  # type: ignore[no-untyped-def]
    """Weighted quickselect. Each narrower tail is sought inside the one before."""
    size = columns.shape[1]
    tail_values, tail_masses = np.empty(size), np.empty(size)
    values, masses = np.empty(size), np.empty(size)
    for column in range(columns.shape[0]):
        source_values, source_masses, count = columns[column], weights, size
        for level in widest_first:
            pool_values, pool_masses, remaining = source_values, source_masses, count
            below, pivot = 0.0, 0.0
            while remaining > 0:
                # The least of a few lands near a small tail, and discards most of the pool.
                pivot = pool_values[remaining // 2]
                if remaining == size and tails[level] <= 0.1:
                    for probe in range(1, 5):
                        pivot = min(pivot, pool_values[probe * remaining // 5])
                less, equal = 0.0, 0.0
                for i in range(remaining):
                    less += pool_masses[i] * (pool_values[i] < pivot)
                    equal += pool_masses[i] * (pool_values[i] == pivot)
                go_lower = below + less > tails[level] + TIE
                if not go_lower:
                    below += less + equal
                    if below > tails[level] + TIE:
                        break
                kept = 0
                for i in range(remaining):
                    value = pool_values[i]
                    values[kept], masses[kept] = value, pool_masses[i]
                    kept += (value < pivot) if go_lower else (value > pivot)
                pool_values, pool_masses, remaining = values, masses, kept
            kept = 0
            for i in range(count):
                value = source_values[i]
                tail_values[kept], tail_masses[kept] = value, source_masses[i]
                kept += value <= pivot
            source_values, source_masses, count = tail_values, tail_masses, kept
            excess = 0.0
            for i in range(count):
                excess += tail_masses[i] * (pivot - tail_values[i])
            var[column, level] = 0.0 - pivot
            es[column, level] = excess / tails[level] - pivot
