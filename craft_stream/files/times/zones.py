"""Time zones, and local times to UTC across clock changes."""

import re
from collections.abc import Callable
from datetime import UTC, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from craft_stream.arrays import Bools, Ints
from craft_stream.errors import InputError
from craft_stream.files.cells.stamps import NAIVE, Stamps
from craft_stream.market.times import DAY, HOUR, MINUTE, SECOND, format_time, to_datetime

_REGIONS = {
    **dict.fromkeys(("et", "est", "edt", "eastern"), "America/New_York"),
    **dict.fromkeys(("ct", "cdt", "central"), "America/Chicago"),
    **dict.fromkeys(("pt", "pst", "pdt", "pacific"), "America/Los_Angeles"),
    **dict.fromkeys(("cet", "cest", "mez", "mesz"), "Europe/Berlin"),
    **dict.fromkeys(("eet", "eest"), "Europe/Athens"),
    **dict.fromkeys(("aest", "aedt"), "Australia/Sydney"),
    "bst": "Europe/London",
    "msk": "Europe/Moscow",
    "kst": "Asia/Seoul",
    "sgt": "Asia/Singapore",
    "jst": "Asia/Tokyo",
    "hkt": "Asia/Hong_Kong",
}
_OFFSET = re.compile(r"(?:utc|gmt)? ?([-+])(0?\d|1[0-4])(?::?([0-5]\d))?")
_CHANGES_EVERY = 15 * MINUTE


@cache
def _names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}


def find_zone(name: str) -> tzinfo | None:
    """A zone from an IANA name, a common abbreviation or an offset such as UTC+2."""
    key = name.strip().lower()
    if key in ("utc", "gmt", "z"):
        return UTC
    if match := _OFFSET.fullmatch(key):
        east = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(east if match[1] == "+" else -east)
    known = _REGIONS.get(key) or _names().get(key)
    return ZoneInfo(known) if known else None


def zone_of_city(name: str) -> tzinfo | None:
    """The zone that is named after a city, such as New York."""
    ending = "/" + name.lower().replace(" ", "_").replace("beijing", "shanghai")
    known = [full for key, full in _names().items() if key.endswith(ending) and "etc/" not in key]
    return ZoneInfo(min(known)) if known else None


def _offsets(local: Ints, zone: tzinfo) -> tuple[Ints, Ints]:
    """The zone's lead over UTC before and after any clock change at each local time.

    The first is the larger in a repeated hour, and the smaller in an hour that was skipped.
    """
    if isinstance(zone, timezone):
        fixed = np.full(len(local), int(zone.utcoffset(None).total_seconds()) * SECOND)
        return fixed, fixed
    slots, where = np.unique(local // _CHANGES_EVERY, return_inverse=True)
    moments = [to_datetime(slot * _CHANGES_EVERY) for slot in slots.tolist()]
    leads = [[at.replace(tzinfo=zone, fold=fold).utcoffset() for at in moments] for fold in (0, 1)]
    before, after = np.array(leads, "timedelta64[ns]").astype(np.int64)
    return before[where], after[where]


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
        before, after = _offsets(stamps.local[naive], zone)
        offset[naive] = before
        # Where clocks change at midnight, a bare date is still a date.
        doubt[naive] = np.where(stamps.local[naive] % DAY == 0, 0, before - after)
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
