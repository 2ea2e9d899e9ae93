"""One bar, as a preset sees it: for the modelled symbols alone."""

from typing import NamedTuple

import numpy as np
from numba import njit

from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.market.bars import Bar

_LARGEST = 1e6  # return, and z; it keeps single precision finite on absurd prices


class BarMoves(NamedTuple):
    bar: Bar
    previous_time: int | None
    before: Floats
    """The last prices up to the bar before, in this bar's terms."""
    prices: Floats
    stale_for: Ints
    silent_before: Ints
    flat: Bools

    def total_volume(self) -> float:
        volumes = [] if self.bar.volume is None else self.bar.volume.tolist()
        known = [volume for volume in volumes if volume >= 0]
        return float(sum(known)) if known else np.nan


def returns_of(given: BarMoves, differences: bool) -> tuple[Floats, Floats, Bools, Bools]:
    """The returns since the last prices, the closes of the bar before, and who is silent or flat.

    A return is NaN if its symbol is either, and a close is NaN if that bar had none.
    """
    _, _, before, prices, stale_for, silent_before, flat = given
    return _returns(before, prices, stale_for, silent_before, flat, differences)


@njit(cache=True, nogil=True, error_model="numpy")
def _returns(before, prices, stale_for, silent_before, unchanged, differences):  # type: ignore[no-untyped-def]
    moves, closes = np.empty(len(prices)), np.empty(len(prices))
    silent, flat = np.empty(len(prices), np.bool_), np.empty(len(prices), np.bool_)
    for j in range(len(prices)):
        silent[j] = stale_for[j] > 0
        flat[j] = unchanged[j] and not silent[j]
        move = prices[j] - before[j] if differences else min(prices[j] / before[j] - 1, _LARGEST)
        moves[j] = np.nan if silent[j] or flat[j] else move
        closes[j] = np.nan if silent_before[j] else before[j]
    return moves, closes, silent, flat


@njit(cache=True, nogil=True, error_model="numpy")
def standardise(moves, volatility, known, silent_before):  # type: ignore[no-untyped-def]
    """z, who has a return and a volatility, and whose return is also of this one bar alone.

    z is zero for all but the last of those.
    """
    z = np.zeros(len(moves))
    moved, fresh = np.empty(len(moves), np.bool_), np.empty(len(moves), np.bool_)
    for j in range(len(moves)):
        moved[j] = known[j] and not np.isnan(moves[j])
        fresh[j] = moved[j] and not silent_before[j]
        if fresh[j]:
            z[j] = min(max(moves[j] / volatility[j], -_LARGEST), _LARGEST)
    return z, moved, fresh


@njit(cache=True, nogil=True, error_model="numpy")
def restore(z, volatility, moved, moves, log_volatility):  # type: ignore[no-untyped-def]
    """Set the ``moves`` of those that ``moved`` to z σ, and log σ. Returns whether any did."""
    any_moved = False
    for j in range(len(z)):
        z[j] = min(max(z[j], -_LARGEST), _LARGEST)
        log_volatility[j] = np.log(volatility[j]) if volatility[j] > 0 else np.nan
        if moved[j]:
            moves[j], any_moved = z[j] * volatility[j], True
    return any_moved
