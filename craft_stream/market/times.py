"""Times and durations. Inside the package both are integer nanoseconds, and times are UTC."""

from datetime import UTC, date, datetime, timedelta

MILLISECOND = 1_000_000
SECOND = 1_000 * MILLISECOND
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_UNITS = {"w": WEEK, "d": DAY, "h": HOUR, "m": MINUTE, "s": SECOND, "ms": MILLISECOND}


def format_duration(duration: int) -> str:
    for name, unit in _UNITS.items():
        if duration and duration % unit == 0:
            return f"{duration // unit}{name}"
    return f"{duration / SECOND:.9f}".rstrip("0").rstrip(".") + "s"


def to_datetime(time: int) -> datetime:
    return _EPOCH + timedelta(microseconds=time // 1000)


def from_datetime(moment: date) -> int:
    """A naive datetime is UTC. A bare date is the end of that day, when its close is known."""
    if not isinstance(moment, datetime):
        return from_datetime(datetime(moment.year, moment.month, moment.day)) + DAY
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=UTC)
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000


def format_time(time: int, timed: bool = True) -> str:
    """RFC 3339 in UTC, or the step number for input that has no times."""
    return to_datetime(time).isoformat().replace("+00:00", "Z") if timed else str(time)
