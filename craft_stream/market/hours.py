"""When a market is open, and where its bars end."""

from datetime import date, tzinfo
from difflib import get_close_matches
from functools import cache
from typing import TypeVar

import numpy as np

from craft_stream.arrays import Bools, Ints
from craft_stream.errors import InputError
from craft_stream.market.times import DAY, WEEK, to_datetime

_Times = TypeVar("_Times", int, Ints)
_FIRST_MONDAY = 4 * DAY
_YEARS = range(1900, 2200)
_NO_MORE_SESSIONS = 2**62


def bar_ends(times: _Times, bar_size: int) -> _Times:
    """The end of the bar that holds each time, counted from the epoch. Weeks start on Monday."""
    origin = _FIRST_MONDAY if bar_size % WEEK == 0 else 0
    return ((times - origin) // bar_size + 1) * bar_size + origin


class TradingHours:
    """An exchange's sessions, each [open, close), with lunch breaks taken out."""

    def __init__(self, name: str) -> None:
        try:
            import exchange_calendars
        except ImportError:
            raise InputError(
                "--calendar needs exchange-calendars: install craft-stream[calendars]"
            ) from None
        known = {code.upper(): code for code in exchange_calendars.get_calendar_names()}
        if name.upper() not in known:
            close = get_close_matches(name.upper(), known, n=1)
            hint = f"did you mean {known[close[0]]}?" if close else "try XNYS, XLON or XTKS"
            raise InputError(f"--calendar: unknown exchange {name!r}; {hint}")
        self.name = known[name.upper()]
        self._years = range(0)
        self._opens = self._closes = np.empty(0, np.int64)

    @property
    def zone(self) -> tzinfo:
        return _zone_of(self.name)

    def is_open(self, times: Ints) -> Bools:
        return self.overlaps(times, times + 1)

    def overlaps(self, starts: Ints, ends: Ints) -> Bools:
        """Whether the market is open at some time in each [start, end)."""
        following = self._session_after(starts)
        return self._opens[following] < ends

    def next_open(self, time: int) -> int:
        """The first moment from ``time`` on at which the market is open."""
        following = self._session_after(np.array([time]))[0]
        if self._opens[following] == _NO_MORE_SESSIONS:
            raise InputError(
                f"--calendar {self.name} knows no session after {to_datetime(time):%Y-%m-%d}; "
                "upgrade exchange-calendars"
            )
        return max(time, int(self._opens[following]))

    def bar_ends(self, times: Ints, bar_size: int) -> Ints:
        """Like ``bar_ends``, but a bar ends as soon as no more trading can fall in it."""
        if bar_size >= DAY:
            # A session that spans midnight UTC belongs to the day of its close.
            following = self._session_after(times)
            times = self._closes[following] - 1
        ends = bar_ends(times, bar_size)
        self._session_after(ends)
        if bar_size >= DAY:
            return self._closes[np.searchsorted(self._closes, ends, side="right") - 1]
        return np.minimum(ends, self._closes[np.searchsorted(self._opens, ends) - 1])

    def is_after_close(self, time: int) -> bool:
        """Whether a session has closed on this day in UTC, and no other will."""
        following = self._session_after(np.array([time]))[0]
        if not following:
            return False
        last, coming = (self._closes[following - 1 : following + 1] - 1) // DAY
        return bool(last == time // DAY < coming)

    def next_days(self, end: int, count: int) -> tuple[int, ...]:
        """The ends of the ``count`` daily bars after one: at midnight, or as far from the close."""
        self._session_after(np.array([end, end + 2 * count * DAY]))
        if end % DAY == 0:
            first = int(self._closes.searchsorted(end, side="right"))
        else:
            first = int(self._opens.searchsorted(end))
        closes = self._closes[first:-1][: 2 * count + 2].tolist()  # a day may have two sessions
        by_day = {((close - 1) // DAY + 1) * DAY: close for close in closes}
        if end % DAY == 0:
            return tuple(by_day)[:count]
        lag = end - int(self._closes[first - 1])
        return tuple(close + lag for close in by_day.values())[:count] if first else ()

    def next_bars(self, previous: int, end: int, size: int, count: int) -> tuple[int, ...]:
        """The ends of the ``count`` intraday bars after those that end at ``previous`` and ``end``.

        They keep to the grid of those two, whether it is counted from the hour or from the open.
        """
        session = int(self._session_after(np.array([end, end + 2 * count * DAY]))[0])
        cut_short = self._closes[max(session - 2, 0) : session].tolist()
        origin = next((time % size for time in (end, previous) if time not in cut_short), 0)
        ends: list[int] = []
        while len(ends) < count and self._opens[session] != _NO_MORE_SESSIONS:
            start = max(end, int(self._opens[session]))
            end = start - (start - origin) % size + size
            while self._opens[session + 1] < end:
                session += 1
            if self._closes[session] <= end:
                end = int(self._closes[session])
                session += 1
            ends.append(end)
        return tuple(ends)

    def _session_after(self, times: Ints) -> Ints:
        """The index of the first session that closes after each time. Loads the years needed."""
        if len(times):
            first = to_datetime(int(times.min()) - 30 * DAY).year
            last = to_datetime(int(times.max()) + 30 * DAY).year
            if first not in self._years or last not in self._years:
                if self._years:
                    first, last = min(first, self._years[0]), max(last + 5, self._years[-1])
                self._opens, self._closes = _sessions(self.name, first, last)
                self._years = range(first, last + 1)
        return np.searchsorted(self._closes, times, side="right")


class BarGrid:
    """Where one panel's bars start and end."""

    def __init__(self, size: int, calendar: str | None) -> None:
        self.size = size
        self.hours = TradingHours(calendar) if calendar else None

    def ends(self, times: Ints) -> Ints:
        """The end of the bar that holds each time, which must be within trading hours."""
        return (self.hours.bar_ends if self.hours else bar_ends)(times, self.size)

    def end_of(self, time: int) -> int:
        """The end of the bar that holds ``time``, or of the next one if the market is shut."""
        if not self.hours:
            return bar_ends(time, self.size)
        return int(self.ends(np.array([self.hours.next_open(time)]))[0])

    def start_of(self, time: int) -> int:
        return bar_ends(time, self.size) - self.size

    def is_shut(self, start: int, end: int) -> bool:
        """Whether the calendar has no trading from ``start`` to ``end``, both included."""
        return bool(self.hours and self.hours.next_open(start) > end)


@cache
def _zone_of(name: str) -> tzinfo:
    import exchange_calendars

    return exchange_calendars.get_calendar(name).tz


@cache
def _sessions(name: str, first_year: int, last_year: int) -> tuple[Ints, Ints]:
    import exchange_calendars

    span = f"{first_year} to {last_year}"
    if first_year not in _YEARS or last_year not in _YEARS:
        raise InputError(f"--calendar {name} does not cover {span}")
    start, end = date(first_year, 1, 1), date(last_year, 12, 31)
    try:
        calendar = exchange_calendars.get_calendar(name, start, end)
    except ValueError:
        # Some calendars know their holidays for a limited run of years only.
        rules = type(exchange_calendars.get_calendar(name))
        earliest, latest = rules.bound_min(), rules.bound_max()
        start = max(start, earliest.date()) if earliest else start
        end = min(end, latest.date()) if latest else end
        if start >= end:
            raise InputError(f"--calendar {name} does not cover {span}") from None
        calendar = rules(start=start, end=end)
    has_break = calendar.break_starts.notna().to_numpy()
    opens = np.sort(np.append(calendar.opens_nanos, calendar.break_ends_nanos[has_break]))
    closes = np.sort(np.append(calendar.closes_nanos, calendar.break_starts_nanos[has_break]))
    return np.append(opens, _NO_MORE_SESSIONS), np.append(closes, _NO_MORE_SESSIONS)
