"""How far event time has got. One wrong stamp must not move it; a new trading day must."""

import numpy as np
from numba import njit

from craft_stream.arrays import Ints
from craft_stream.market.times import DAY, MINUTE

NEVER = -(2**62)
FAR_FUTURE = 2**62
"""In place of a watermark: the tick's stamp is not believed."""

WITNESSES = 15
"""Following ticks that vote on a stamp that leaps ahead."""
MAX_LEAD = MINUTE
"""A tick that is further ahead of the rest is dropped; a nearer one waits for its bar."""
_WITNESSES_AGAINST_THE_CLOCK = 4
_LONG_WEEKEND = 5 * DAY


@njit(cache=True, nogil=True)
def advance_watermark(times: Ints, state: Ints, grace: int, now: int, ended: bool) -> Ints:
    """The watermark on arrival of each tick, or ``FAR_FUTURE``.

    ``state`` holds the watermark and its longest step so far. The result stops short at a leap
    with too few witnesses, unless the input has ``ended`` or the venue's clock, ``now``, can
    stand in for them.
    """
    marks = np.empty(len(times), np.int64)
    for i in range(len(times)):
        time, mark = times[i], state[0]
        marks[i] = mark
        if time <= mark:
            continue
        if mark == NEVER and i + 1 < len(times) and time < DAY < 3650 * DAY < times[i + 1]:
            # A zero for a missing stamp is late even at the very start.
            marks[i] = times[i + 1]
            continue
        leaps = time > mark + grace
        witnesses = min(len(times) - i - 1, WITNESSES)
        few = leaps and witnesses < WITNESSES
        if few and ended:
            if mark != NEVER and time - mark > max(_LONG_WEEKEND, 2 * state[1]):
                marks[i] = FAR_FUTURE
                continue
        elif few and time > now + MAX_LEAD:
            if now == NEVER or witnesses < _WITNESSES_AGAINST_THE_CLOCK:
                return marks[:i]
        elif few and witnesses == 0:
            time = max(mark, min(time, now))
        if leaps:
            voters = behind = far_behind = 0
            for witness in times[i + 1 : i + 1 + witnesses]:
                if witness >= mark - grace:
                    voters += 1
                    behind += witness < time - grace
                    far_behind += witness < time - grace - MAX_LEAD
            if 2 * far_behind > voters:
                marks[i] = FAR_FUTURE
            if 2 * behind > voters:
                continue
        if mark != NEVER:
            state[1] = max(state[1], time - mark)
        state[0] = time
    return marks
