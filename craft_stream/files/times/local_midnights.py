"""Daily closes whose stamps, written in UTC, are the start of a local day."""

from collections.abc import Iterator
from datetime import tzinfo
from typing import NamedTuple

import numpy as np

from craft_stream.arrays import Ints
from craft_stream.files.times.spacing import SATURDAY, SUNDAY, nearest_dates, weekday
from craft_stream.files.times.zones import find_zone
from craft_stream.market.times import DAY, HOUR, MINUTE, SECOND, WEEK, to_datetime

_ZONES = (
    *("Europe/London", "Europe/Berlin", "Europe/Athens", "Australia/Sydney", "Pacific/Auckland"),
    *("America/New_York", "America/Chicago", "America/Los_Angeles", "UTC-3", "UTC+5:30"),
    *(f"UTC+{hours}" for hours in range(1, 11)),
)
_NEW_YORK_OPEN = 9 * HOUR + 30 * MINUTE
_ASIA_CLOSES_FROM = 5 * HOUR + 30 * MINUTE
_GULF_CLOSES_BY = 13 * HOUR
"""In UTC. Markets there trade from Sunday to Thursday."""


class EarlyStamps(NamedTuple):
    moment: str
    """What each stamp is, such as "midnight in Europe/Berlin"."""
    lead: int | None
    """The local clock's lead over UTC, if the stamps surely stand for dates."""


def find_early_stamps(times: Ints) -> EarlyStamps | None:
    """22:00 UTC is Berlin's midnight but also New York's close; the days of the week tell which.

    Midnight in New York is on the same day in UTC, so there daylight saving has to tell.
    """
    if len(times) < 5 or (times % (30 * MINUTE)).any():
        return None
    for zone, lead in _zones_at(0, times, _ZONES):
        time_of_day = -lead % DAY
        clocks_change = len(np.unique(times % DAY)) > 1
        dates = weekday(nearest_dates(times, lead))
        are_working_days = (dates >= SATURDAY).mean() < 0.03 and times[-1] - times[0] >= WEEK
        if lead < 0:
            is_sure = are_working_days and clocks_change
            is_possible = (dates == 0).any() and (clocks_change or time_of_day < _ASIA_CLOSES_FROM)
        else:
            on_sundays = (weekday(times) == SUNDAY).any()
            could_be_gulf = 0 < time_of_day < _GULF_CLOSES_BY and not clocks_change
            is_sure = on_sundays and are_working_days and not could_be_gulf
            is_possible = on_sundays and (are_working_days or clocks_change)
        if is_sure or is_possible:
            return EarlyStamps(f"midnight in {zone}", lead if is_sure else None)
    if any(_zones_at(_NEW_YORK_OPEN, times, ("America/New_York",))):
        return EarlyStamps("the 09:30 open in New York", None)
    return None


def _zones_at(time_of_day: int, times: Ints, names: tuple[str, ...]) -> Iterator[tuple[str, int]]:
    """The zones whose clocks show ``time_of_day`` at all ``times``, each with its first lead."""
    for name in names:
        zone = find_zone(name)
        assert zone
        if all((time + _lead(time, zone)) % DAY == time_of_day for time in times.tolist()):
            yield name, _lead(int(times[0]), zone)


def _lead(time: int, zone: tzinfo) -> int:
    offset = to_datetime(time).astimezone(zone).utcoffset()
    return int(offset.total_seconds()) * SECOND if offset else 0
