"""The kernel that folds ordered ticks into bars, leaving bad prints out.

A print far from the last good price is doubted. It counts once a later print agrees with it, and
is a bad print if the market comes back first, or if its bar ends before anyone knows.
"""

from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

from craft_stream.arrays import Floats, Ints
from craft_stream.market.ticks import NO_ID, VOLUME_ONLY
from craft_stream.market.times import MILLISECOND, MINUTE, SECOND
from craft_stream.market.watermark import NEVER

_START: dict[str, float | int] = {
    # The open bar.
    "close": np.nan,
    "volume": 0.0,
    "high": np.nan,
    "low": np.nan,
    "variance": np.nan,
    # The last good print, the last price sampled for the variance, and the last tick of any kind.
    "last": np.nan,
    "last_time": NEVER,
    "sampled": np.nan,
    "seen_time": NEVER,
    "seen_id": NO_ID,
    # The mean size of a price change, and how many there have been.
    "typical_step": 0.0,
    "steps": 0,
    # Prints that wait to be confirmed.
    "doubted": np.nan,
    "doubted_time": NEVER,
    "doubted_count": 0,
    "doubted_volume": 0.0,
    "doubted_high": np.nan,
    "doubted_low": np.nan,
}
SYMBOL_STATE = np.dtype(
    [(name, np.int64 if isinstance(value, int) else np.float64) for name, value in _START.items()]
)

_STEPS_TO_DOUBT = 12.0
_STEP_MEMORY = 50
_STEPS_TO_LEARN = 10
_JUMP_WHILE_LEARNING = 0.04
_CONFIRM_AFTER = SECOND
_CROWD = 4
_CROWD_CONFIRMS_AFTER = 20 * MILLISECOND
_WIDEN_OVER = 5 * MINUTE
_MAX_WIDENING = 3.0
_LARGEST_SIZE = 1e30
"""Some feeds write the largest float for a size that they do not know."""


def new_state(n_symbols: int) -> NDArray[np.void]:
    return np.array([tuple(_START.values())] * n_symbols, SYMBOL_STATE)


def sampling_interval(bar_size: int) -> int:
    """Prices are sampled this sparsely for realised variance, or bid-ask bounce would swamp it."""
    wanted = min(max(bar_size // 5, 30 * SECOND), 5 * MINUTE)
    return bar_size // max(bar_size // wanted, 1)


@njit(cache=True, nogil=True)
def _is_far(state: Any, time: int, price: float, jump: float, relative: bool) -> bool:
    if state.steps < _STEPS_TO_LEARN:
        if not relative:
            return False
        jump = max(jump, _JUMP_WHILE_LEARNING)
    tolerance = max(jump * state.last if relative else 0.0, _STEPS_TO_DOUBT * state.typical_step)
    move = abs(price - state.last)
    if not move > tolerance:
        return False
    quiet = max(time - state.last_time, 0) / _WIDEN_OVER
    return move > tolerance * min(np.sqrt(1 + quiet), _MAX_WIDENING)


@njit(cache=True, nogil=True)
def _sample(state: Any) -> None:
    if not np.isnan(state.close):
        state.variance += (state.close - state.sampled) ** 2
        state.sampled = state.close


@njit(cache=True, nogil=True)
def _accept(state: Any, time: int, price: float, interval_start: int) -> None:
    if np.isnan(state.close):
        state.close = state.high = state.low = price
        state.variance = 0.0
    elif state.last_time < interval_start:
        _sample(state)
    state.high, state.low = max(state.high, price), min(state.low, price)
    if time < state.last_time:
        return
    if np.isnan(state.sampled):
        state.sampled = price
    step = abs(price - state.last)
    if step > 0:
        state.steps += 1
        state.typical_step += (step - state.typical_step) / min(state.steps, _STEP_MEMORY)
    state.close = state.last = price
    state.last_time = time


@njit(cache=True, nogil=True)
def _doubt(state: Any, price: float, size: float) -> None:
    if state.doubted_count == 0:
        state.doubted_volume, state.doubted_high, state.doubted_low = 0.0, price, price
    state.doubted_count += 1
    state.doubted = price
    state.doubted_volume += size
    state.doubted_high = max(state.doubted_high, price)
    state.doubted_low = min(state.doubted_low, price)


@njit(cache=True, nogil=True)
def _release_doubted(state: Any) -> int:
    count, state.doubted_count = state.doubted_count, 0
    return count


@njit(cache=True, nogil=True)
def _close_bar(states: NDArray[np.void], bar: Floats) -> int:
    bad_prints = 0
    for symbol in range(len(states)):
        state: Any = states[symbol]
        _sample(state)
        bad_prints += _release_doubted(state)
        bar[0, symbol], bar[1, symbol] = state.close, state.volume
        bar[2, symbol], bar[3, symbol], bar[4, symbol] = state.high, state.low, state.variance
        state.close = state.high = state.low = state.variance = np.nan
        state.volume = 0.0
    return bad_prints


@njit(cache=True, nogil=True)
def fold(
    states: NDArray[np.void],
    ticks: tuple[NDArray[Any], ...],
    ends: Ints,
    closing: Ints,
    interval: int,
    jump: float,
    relative: bool,
) -> tuple[Floats, int, int]:
    """Fold the ticks in, and close the bars that end at ``closing``.

    Returns those bars as [bar, (close, volume, high, low, variance), symbol], then the numbers of
    bad prints and duplicates.
    """
    times, symbols, prices, sizes, ids, kinds = ticks
    bars = np.empty((len(closing), 5, len(states)))
    closed = bad_prints = duplicates = interval_start = 0
    for i in range(len(times)):
        while closed < len(closing) and ends[i] > closing[closed]:
            bad_prints += _close_bar(states, bars[closed])
            closed += 1
        state: Any = states[symbols[i]]
        time, price = times[i], prices[i]
        size = sizes[i] if 0 < sizes[i] < _LARGEST_SIZE else 0.0
        if ids[i] != NO_ID and ids[i] == state.seen_id and time == state.seen_time:
            duplicates += 1
            continue
        state.seen_id, state.seen_time = ids[i], time
        if kinds[i] == VOLUME_ONLY:
            state.volume += size
            continue
        move, doubted_move = price - state.last, state.doubted - state.last
        # Of about the same size, or one bad print could vouch for a far worse one.
        agrees = doubted_move != 0 and 0.5 < move / doubted_move < 3
        # Stray prints come in twos and threes, and one order can print many times at once.
        wait = _CROWD_CONFIRMS_AFTER if state.doubted_count >= _CROWD else _CONFIRM_AFTER
        confirms = agrees and time >= state.doubted_time + wait
        if jump > 0 and not confirms and _is_far(state, time, price, jump, relative):
            if not agrees:
                bad_prints += _release_doubted(state)
                state.doubted_time = time
            _doubt(state, price, size)
            continue
        if not interval_start <= time < interval_start + interval:
            interval_start = time // interval * interval
        _accept(state, time, price, interval_start)
        state.volume += size
        if not agrees:
            bad_prints += _release_doubted(state)
        elif _release_doubted(state):
            state.volume += state.doubted_volume
            state.high = max(state.high, state.doubted_high)
            state.low = min(state.low, state.doubted_low)
        state.doubted = np.nan
    for bar in range(closed, len(closing)):
        bad_prints += _close_bar(states, bars[bar])
    return bars, bad_prints, duplicates
