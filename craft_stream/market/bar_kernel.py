"""The kernel that aggregates ordered ticks into bars, leaving bad prints out.

For each symbol, a bar holds the last good price, the sum of the sizes, the highest and lowest good
prices, and the realised variance ``sum((s[k] - s[k-1])**2)``. Here ``s`` is the last good price of
each sampling interval; the first difference reaches back to the previous bar's close.

A print at price ``p`` is *suspect* if it is far from the last good price, ``last``:

    |p - last| > max(bad_print * last, 12 * typical_step) * min(sqrt(1 + silence / 5 min), 3)

``typical_step`` is an exponential mean of the sizes of the last 50 or so price changes. A suspect
counts once a later print moves about as far. It is a bad print if the market comes back first, or
if its bar ends before either happens.
"""

from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

from craft_stream.arrays import Floats, Ints
from craft_stream.market.ticks import NO_ID, VOLUME_ONLY
from craft_stream.market.times import MILLISECOND, MINUTE, SECOND
from craft_stream.market.watermark import NEVER

MEASURES = 5
CLOSE, VOLUME, HIGH, LOW, VARIANCE = range(MEASURES)

# These names are stored in a live panel's cursor: see builder_state.py before changing one.
_INITIAL_STATE: dict[str, float | int] = {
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
    "suspect": np.nan,
    "suspect_time": NEVER,
    "suspect_count": 0,
    "suspect_volume": 0.0,
    "suspect_high": np.nan,
    "suspect_low": np.nan,
}
SYMBOL_STATE = np.dtype(
    [
        (name, np.int64 if isinstance(value, int) else np.float64)
        for name, value in _INITIAL_STATE.items()
    ]
)

_STEPS_TO_SUSPECT = 12.0
_STEP_MEMORY = 50
_STEPS_TO_LEARN = 10
_JUMP_WHILE_LEARNING = 0.04
_CONFIRM_AFTER = SECOND
_RUN_OF_SUSPECTS = 4
_CONFIRM_RUN_AFTER = 20 * MILLISECOND
_LEAST_SIMILAR_MOVE = 0.5
_MOST_SIMILAR_MOVE = 3.0
"""A move agrees with a suspect's if their ratio is between these."""
_WIDEN_OVER = 5 * MINUTE
_MAX_WIDENING = 3.0
_LARGEST_SIZE = 1e30
"""Some feeds write the largest float for a size that they do not know."""


def new_state(n_symbols: int) -> NDArray[np.void]:
    return np.array([tuple(_INITIAL_STATE.values())] * n_symbols, SYMBOL_STATE)


def sampling_interval(bar_size: int) -> int:
    """Prices are sampled this sparsely for realised variance, or bid-ask bounce would swamp it."""
    wanted = min(max(bar_size // 5, 30 * SECOND), 5 * MINUTE)
    return bar_size // max(bar_size // wanted, 1)


@njit(cache=True, nogil=True)
def _is_far(state: Any, time: int, price: float, jump: float, relative: bool) -> bool:
    """The test for a suspect. Until its steps are known, a symbol is given a wide bound."""
    if state.steps < _STEPS_TO_LEARN:
        if not relative:
            return False
        jump = max(jump, _JUMP_WHILE_LEARNING)
    tolerance = max(jump * state.last if relative else 0.0, _STEPS_TO_SUSPECT * state.typical_step)
    move = abs(price - state.last)
    if not move > tolerance:
        return False
    silence = max(time - state.last_time, 0) / _WIDEN_OVER
    return move > tolerance * min(np.sqrt(1 + silence), _MAX_WIDENING)


@njit(cache=True, nogil=True)
def _sample(state: Any) -> None:
    """End a sampling interval: add its squared price change to the variance."""
    if not np.isnan(state.close):
        state.variance += (state.close - state.sampled) ** 2
        state.sampled = state.close


@njit(cache=True, nogil=True)
def _accept(state: Any, time: int, price: float, interval_start: int) -> None:
    """Take in a good print. One that is older than the last can only widen the range."""
    if np.isnan(state.close):
        state.close = state.high = state.low = price
        state.variance = 0.0
    elif state.last_time < interval_start:
        _sample(state)
    state.high = max(state.high, price)
    state.low = min(state.low, price)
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
def _hold_suspect(state: Any, price: float, size: float) -> None:
    if state.suspect_count == 0:
        state.suspect_volume = 0.0
        state.suspect_high = state.suspect_low = price
    state.suspect_count += 1
    state.suspect = price
    state.suspect_volume += size
    state.suspect_high = max(state.suspect_high, price)
    state.suspect_low = min(state.suspect_low, price)


@njit(cache=True, nogil=True)
def _release_suspects(state: Any) -> int:
    """Stop holding the suspects, and give their number."""
    count = state.suspect_count
    state.suspect_count = 0
    return count


@njit(cache=True, nogil=True)
def _close_bar(states: NDArray[np.void], bar: Floats) -> int:
    """Move the open bar into ``bar``, (MEASURES, n_symbols). Gives the number of bad prints."""
    bad_prints = 0
    for symbol in range(len(states)):
        state: Any = states[symbol]
        _sample(state)
        bad_prints += _release_suspects(state)
        bar[CLOSE, symbol] = state.close
        bar[VOLUME, symbol] = state.volume
        bar[HIGH, symbol] = state.high
        bar[LOW, symbol] = state.low
        bar[VARIANCE, symbol] = state.variance
        state.close = state.high = state.low = state.variance = np.nan
        state.volume = 0.0
    return bad_prints


@njit(cache=True, nogil=True)
def aggregate(
    states: NDArray[np.void],
    ticks: tuple[NDArray[Any], ...],
    ends: Ints,
    closing: Ints,
    interval: int,
    jump: float,
    relative: bool,
) -> tuple[Floats, int, int]:
    """Take the ticks in, and close the bars that end at ``closing``.

    ``states`` holds one ``SYMBOL_STATE`` per symbol, and is updated. ``ends`` is the end of each
    tick's bar, ``interval`` the sampling interval, and ``jump`` the ``bad_print`` setting, which
    is a share of the price if returns are ``relative``.

    Returns the closed bars, (n_bars, MEASURES, n_symbols), then the numbers of bad prints and of
    duplicates.
    """
    times, symbols, prices, sizes, ids, kinds = ticks
    bars = np.empty((len(closing), MEASURES, len(states)))
    closed = bad_prints = duplicates = interval_start = 0
    for i in range(len(times)):
        while closed < len(closing) and ends[i] > closing[closed]:
            bad_prints += _close_bar(states, bars[closed])
            closed += 1
        state: Any = states[symbols[i]]
        time = times[i]
        price = prices[i]
        size = sizes[i] if 0 < sizes[i] < _LARGEST_SIZE else 0.0
        if ids[i] != NO_ID and ids[i] == state.seen_id and time == state.seen_time:
            duplicates += 1
            continue
        state.seen_id = ids[i]
        state.seen_time = time
        if kinds[i] == VOLUME_ONLY:
            state.volume += size
            continue
        move = price - state.last
        suspect_move = state.suspect - state.last
        # Of about the same size, or one bad print could vouch for a far worse one.
        agrees = (
            suspect_move != 0 and _LEAST_SIMILAR_MOVE < move / suspect_move < _MOST_SIMILAR_MOVE
        )
        # Stray prints come in twos and threes, and one order can print many times at once.
        wait = _CONFIRM_RUN_AFTER if state.suspect_count >= _RUN_OF_SUSPECTS else _CONFIRM_AFTER
        confirms = agrees and time >= state.suspect_time + wait
        if jump > 0 and not confirms and _is_far(state, time, price, jump, relative):
            if not agrees:
                bad_prints += _release_suspects(state)
                state.suspect_time = time
            _hold_suspect(state, price, size)
            continue
        if not interval_start <= time < interval_start + interval:
            interval_start = time // interval * interval
        _accept(state, time, price, interval_start)
        state.volume += size
        if not agrees:
            bad_prints += _release_suspects(state)
        elif _release_suspects(state):
            state.volume += state.suspect_volume
            state.high = max(state.high, state.suspect_high)
            state.low = min(state.low, state.suspect_low)
        state.suspect = np.nan
    for bar in range(closed, len(closing)):
        bad_prints += _close_bar(states, bars[bar])
    return bars, bad_prints, duplicates
