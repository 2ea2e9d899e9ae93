"""Time zones, and local times in UTC."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from craft_stream.arrays import Ints
from craft_stream.market.times import MINUTE, SECOND, to_datetime

_REGIONS = {
    **dict.fromkeys(("et", "est", "edt", "eastern"), "America/New_York"),
    **dict.fromkeys(("ct", "central"), "America/Chicago"),
    **dict.fromkeys(("pt", "pst", "pacific"), "America/Los_Angeles"),
    **dict.fromkeys(("cet", "cest", "mez", "mesz"), "Europe/Berlin"),
    "eet": "Europe/Athens",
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


def offsets(local: Ints, zone: tzinfo) -> tuple[Ints, Ints]:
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
