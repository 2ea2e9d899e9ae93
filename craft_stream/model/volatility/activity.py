"""What a bar says of each symbol's volatility: its activity, in units of one-bar returns."""

import numpy as np
from numba import njit

from craft_stream.arrays import Floats
from craft_stream.market.bars import Bar

SIZE, VOLUME, RANGE, REALISED, MOVE = range(5)
"""The rows of the activity: |return|, volume, true range, realised volatility, return."""
N_ACTIVITIES = 5


def activity_of(bar: Bar, moves: Floats, before: Floats, differences: bool) -> Floats:
    """(N_ACTIVITIES, n_symbols), with NaN for what was not observed.

    ``before`` holds the closes of the bar before, and NaN where that bar had none.
    """
    activity = np.empty((N_ACTIVITIES, len(moves)))
    activity.fill(np.nan)
    if bar.volume is not None:
        activity[VOLUME] = bar.volume
    if bar.high is not None and bar.low is not None:
        activity[RANGE] = np.maximum(bar.high, before) - np.minimum(bar.low, before)
    if bar.variance is not None:
        activity[REALISED] = bar.variance
    _complete(moves, before, differences, activity)
    return activity


@njit(cache=True, nogil=True, error_model="numpy")
def _complete(moves, before, differences, activity):  # type: ignore[no-untyped-def]
    for j in range(len(moves)):
        unit = 1.0 if differences else before[j]
        true_range = activity[RANGE, j] / unit
        activity[SIZE, j] = abs(moves[j])
        activity[MOVE, j] = moves[j]
        activity[RANGE, j] = abs(moves[j]) if true_range < abs(moves[j]) else true_range
        activity[REALISED, j] = np.sqrt(activity[REALISED, j]) / unit
        if np.isnan(moves[j]):
            for kind in range(N_ACTIVITIES):
                activity[kind, j] = np.nan
