"""Quantiles, value at risk and expected shortfall of weighted samples.

Weights are non-negative and sum to one. Samples run along the first axis.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import njit

from craft_stream.arrays import Floats, Ints
from craft_stream.kernels import leaf
from craft_stream.risk.binned_quantiles import select_quantiles, selector


def weighted_quantiles(values: Floats, weights: Floats, levels: Sequence[float] | Floats) -> Floats:
    """The smallest value whose cumulative weight reaches each level.

    ``values`` is (n_samples, ...), and the result is (..., n_levels).
    """
    columns = np.ascontiguousarray(values.reshape(len(values), -1).T, dtype=float)
    found = np.empty((len(columns), len(levels)))
    _quantiles(columns, weights.astype(float), np.array(levels, float), found)
    return found.reshape(*values.shape[1:], len(levels))


@njit(cache=True, nogil=True)
def _quantiles(columns, weights, levels, found):  # type: ignore[no-untyped-def]
    work = selector(weights, 0.0)
    for column in range(len(columns)):
        select_quantiles(columns[column], work, levels, found[column])


def tail_risk(
    profits: Floats, weights: Floats, levels: Sequence[float] | Floats
) -> tuple[Floats, Floats]:
    """VaR and ES as positive losses, each (..., n_levels), of ``profits`` (n_samples, ...).

    VaR at level c is the smallest loss that is exceeded with probability at most 1 - c.
    ES is the mean of the worst 1 - c of the weight: VaR + E[(loss - VaR)+] / (1 - c).
    """
    losses = np.subtract(0.0, profits.reshape(len(profits), -1).T, dtype=float, order="C")
    found = np.empty((2, len(losses), len(levels)))
    _tail_risk(losses, weights.astype(float), np.array(levels, float), *found)
    var, es = found.reshape(2, *profits.shape[1:], len(levels))
    return var, es


@leaf(fastmath={"reassoc", "contract"})
def _mean_excess(losses, weights, mirror, threshold):  # type: ignore[no-untyped-def]
    excess = 0.0
    for i in range(len(losses)):
        own, mirrored = losses[i] - threshold, -losses[i] - threshold
        excess += weights[i] * (
            (own if own > 0 else 0.0) + (mirror * mirrored if mirrored > 0 else 0.0)
        )
    return excess


@leaf()
def select_tail_risk(losses, work, levels, var, es):  # type: ignore[no-untyped-def]
    """As ``tail_risk``, for one row of losses and a ``Selector``."""
    select_quantiles(losses, work, levels, var)
    for at in range(len(levels)):
        excess = _mean_excess(losses, work.weights, work.mirror, var[at])
        es[at] = var[at] + excess / (1 - levels[at])


@njit(cache=True, nogil=True, error_model="numpy")
def _tail_risk(losses, weights, levels, var, es):  # type: ignore[no-untyped-def]
    work = selector(weights, 0.0)
    for row in range(len(losses)):
        select_tail_risk(losses[row], work, levels, var[row], es[row])


class TailSlices(NamedTuple):
    """Runs of paths with a weight each. Run r is ``starts[r]`` up to ``starts[r + 1]``."""

    starts: Ints
    picks: Ints
    weights: Floats


@njit(cache=True, nogil=True, error_model="numpy")
def tail_slices(profits, masses, var, tails):  # type: ignore[no-untyped-def]
    """For each row of ``profits`` and each of the rising ``tails``, what it adds to the one before.

    A tail holds the paths that lose more than its ``var``. Paths tied at it share the rest.
    """
    starts, count = np.zeros(var.size + 1, np.int64), 0
    for row in range(len(profits)):
        for profit in profits[row]:
            count += profit <= -var[row, -1]
    picks, weights = np.empty(count * len(tails) + 1, np.int64), np.empty(count * len(tails) + 1)
    widest, taken, count = np.empty(len(masses), np.int64), np.empty(len(masses)), 0
    for row in range(len(profits)):
        size = 0
        for path, profit in enumerate(profits[row]):
            widest[size], taken[size] = path, 0.0
            size += profit <= -var[row, -1]
        for level, tail in enumerate(tails):
            beyond, tied = 0.0, 0.0
            for path in widest[:size]:
                beyond += masses[path] if profits[row, path] < -var[row, level] else 0.0
                tied += masses[path] if profits[row, path] == -var[row, level] else 0.0
            for at, path in enumerate(widest[:size]):
                weight = masses[path] if profits[row, path] <= -var[row, level] else 0.0
                if weight and profits[row, path] == -var[row, level]:
                    weight *= (tail - beyond) / tied
                picks[count], weights[count] = path, weight - taken[at]
                count += weight != taken[at]
                taken[at] = weight
            starts[row * len(tails) + level + 1] = count
    return TailSlices(starts, picks[:count], weights[:count])
