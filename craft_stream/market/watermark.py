"""How far event time has got. One wrong stamp must not move it; a new trading day must."""

import numpy as np
from numba import njit

from craft_stream.arrays import Ints
from craft_stream.market.times import DAY, MINUTE

NEVER = -(2**62)
FAR_FUTURE = 2**62
"""In place of a watermark: the tick's stamp is not believed."""

WATERMARK, LONGEST_STEP = range(2)
"""Positions in the state of ``advance_watermark``."""

WITNESSES = 15
"""Following ticks that vote on a stamp that leaps ahead."""
MAX_LEAD = MINUTE
"""A tick that is further ahead of the rest is dropped; a nearer one waits for its bar."""
_WITNESSES_AGAINST_THE_CLOCK = 4
_LONG_WEEKEND = 5 * DAY
_TEN_YEARS = 3650 * DAY


@njit(cache=True, nogil=True)
def advance_watermark(times: Ints, state: Ints, grace: int, now: int, ended: bool) -> Ints:
    """The watermark on arrival of each tick, or ``FAR_FUTURE``.

    The watermark is the latest stamp that is believed. A stamp more than ``grace`` past it is a
    leap, and the ticks that follow, its witnesses, vote on it. If most are still behind it, the
    watermark stays; if most are over ``MAX_LEAD`` behind, the tick is rejected too.

    ``state`` is updated. The result stops short at a leap with too few witnesses, unless the input
    has ``ended`` or the venue's clock, ``now``, can stand in for them.
    """
    watermarks = np.empty(len(times), np.int64)
    for i in range(len(times)):
        time = times[i]
        watermark = state[WATERMARK]
        watermarks[i] = watermark
        if time <= watermark:
            continue
        if watermark == NEVER and i + 1 < len(times) and time < DAY < _TEN_YEARS < times[i + 1]:
            # A zero for a missing stamp is late even at the very start.
            watermarks[i] = times[i + 1]
            continue
        leaps = time > watermark + grace
        witnesses = min(len(times) - i - 1, WITNESSES)
        few = leaps and witnesses < WITNESSES
        if few and ended:
            if watermark != NEVER and time - watermark > max(
                _LONG_WEEKEND, 2 * state[LONGEST_STEP]
            ):
                watermarks[i] = FAR_FUTURE
                continue
        elif few and time > now + MAX_LEAD:
            if now == NEVER or witnesses < _WITNESSES_AGAINST_THE_CLOCK:
                return watermarks[:i]
        elif few and witnesses == 0:
            time = max(watermark, min(time, now))
        if leaps:
            voters = behind = far_behind = 0
            for witness in times[i + 1 : i + 1 + witnesses]:
                if witness >= watermark - grace:
                    voters += 1
                    behind += witness < time - grace
                    far_behind += witness < time - grace - MAX_LEAD
            if 2 * far_behind > voters:
                watermarks[i] = FAR_FUTURE
            if 2 * behind > voters:
                continue
        if watermark != NEVER:
            state[LONGEST_STEP] = max(state[LONGEST_STEP], time - watermark)
        state[WATERMARK] = time
    return watermarks
