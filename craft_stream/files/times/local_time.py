"""Local times to UTC across clock changes, where only the order of the rows can decide."""

from collections.abc import Callable
from datetime import tzinfo

import numpy as np

from craft_stream.arrays import Bools, Ints
from craft_stream.errors import InputError
from craft_stream.files.times.time_text import NAIVE, Stamps
from craft_stream.files.times.zones import offsets
from craft_stream.market.times import DAY, HOUR, MINUTE, format_time, to_datetime


def to_utc(stamps: Stamps, zone: tzinfo | None) -> tuple[Ints, Ints]:
    """Each time's first reading, and how much later its second is.

    That is positive in a repeated hour, and negative in one that the clocks skipped.
    """
    naive = stamps.offset == NAIVE
    doubt = np.zeros(len(naive), np.int64)
    if not naive.any():
        return stamps.local - stamps.offset, doubt
    offset = np.where(naive, 0, stamps.offset)
    if zone and (naive := naive & stamps.valid).any():
        before, after = offsets(stamps.local[naive], zone)
        offset[naive] = before
        # Where clocks change at midnight, a bare date is still a date.
        doubt[naive] = (before - after) * (stamps.local[naive] % DAY != 0)
    return stamps.local - offset, doubt


def second_pass(
    times: Ints, symbols: Ints, are_ticks: bool, choice: str | None, place: Callable[[int], str]
) -> Bools:
    """Which of these rows, all in repeated hours and oldest first, come after the change."""
    second = np.zeros(len(times), bool)
    nights = np.cumsum(np.abs(np.diff(times, prepend=times[0])) > DAY)
    for night in np.unique(nights):
        tonight = np.flatnonzero(nights == night)
        together = _steps_back(times[tonight], are_ticks=True)
        for symbol in np.unique(symbols[tonight]):
            rows = tonight[symbols[tonight] == symbol]
            backs = _steps_back(times[rows], are_ticks)
            if len(backs) == 1:
                second[rows[backs[0] :]] = True
            elif len(together) == 1:
                second[rows] = rows >= tonight[together[0]]
            elif choice:
                second[rows] = choice == "second"
            else:
                raise InputError(
                    f"{place(int(rows[0]))}: this local time came twice, when the clocks went "
                    "back, and the order of the rows does not say which is meant; give "
                    "--repeated-hour first or --repeated-hour second"
                )
    return second


def _steps_back(times: Ints, are_ticks: bool) -> Ints:
    return np.flatnonzero(np.diff(times) <= (-MINUTE if are_ticks else 0)) + 1


def may_be_clock_change(time: int) -> bool:
    """Whether a local time is in the small hours of a Sunday in spring or autumn."""
    moment = to_datetime(time)
    return moment.weekday() == 6 and moment.hour <= 3 and moment.month in (3, 4, 9, 10, 11)


def refuse_unzoned_repeat(times: Ints, place: Callable[[int], str]) -> None:
    """Ticks that start an hour again would be shuffled together if they were sorted."""
    steps = np.diff(times)
    for at in np.flatnonzero((steps < -HOUR // 2) & (steps >= -HOUR)).tolist():
        if times[at] // HOUR == times[at + 1] // HOUR and may_be_clock_change(int(times[at + 1])):
            raise InputError(
                f"{place(at + 1)}: the time goes back to {format_time(int(times[at + 1]))[:19]}, "
                "as when a local hour is repeated at the end of daylight saving; name the zone "
                "with --timezone"
            )
