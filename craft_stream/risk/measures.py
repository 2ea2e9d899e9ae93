"""Quantiles, value at risk and expected shortfall of weighted samples.

Weights are non-negative and sum to one. Samples run along the first axis.
"""

from collections.abc import Sequence

import numpy as np
from numba import njit

from craft_stream.arrays import Floats
from craft_stream.risk.binned_quantiles import select_quantiles, selector


def weighted_quantiles(values: Floats, weights: Floats, levels: Sequence[float] | Floats) -> Floats:
    """The smallest value whose cumulative weight reaches each level.

    ``values`` is (n_samples, ...), and the result is (..., n_levels).
    """
    columns = np.ascontiguousarray(values.reshape(len(values), -1).T, dtype=float)
    order = np.argsort(levels)
    found = np.empty((len(columns), len(order)))
    _quantiles(columns, weights.astype(float), np.array(levels, float)[order], found)
    return found.take(order.argsort(), axis=1).reshape(*values.shape[1:], len(order))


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
    order = np.argsort(levels)
    found = np.empty((2, len(losses), len(order)))
    fill_tail_risk(losses, weights.astype(float), np.array(levels, float)[order], *found)
    var, es = found.take(order.argsort(), axis=2).reshape(2, *profits.shape[1:], len(order))
    return var, es


@njit(cache=True, nogil=True, fastmath={"reassoc"})
def _mean_excess(losses, weights, threshold):  # type: ignore[no-untyped-def]
    excess = 0.0
    for i in range(len(losses)):
        excess += weights[i] * (losses[i] - threshold if losses[i] > threshold else 0.0)
    return excess


@njit(cache=True, nogil=True, error_model="numpy")
def fill_tail_risk(losses, weights, levels, var, es):  # type: ignore[no-untyped-def]
    """As ``tail_risk``, for each row of ``losses`` at ascending ``levels``."""
    work = selector(weights, 0.0)
    for row in range(len(losses)):
        select_quantiles(losses[row], work, levels, var[row])
        for at in range(len(levels)):
            excess = _mean_excess(losses[row], weights, var[row, at])
            es[row, at] = var[row, at] + excess / (1 - levels[at])


def tail_weights(profits: Floats, weights: Floats, var: float, level: float) -> Floats:
    """Each sample's share in the ES at ``level``. Samples tied at the VaR share pro rata."""
    beyond = np.where(profits < -var, weights, 0.0)
    tied = np.where(profits == -var, weights, 0.0)
    return (beyond + tied * ((1 - level - beyond.sum()) / tied.sum())) / (1 - level)
