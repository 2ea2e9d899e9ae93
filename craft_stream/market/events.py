"""Scheduled events, such as earnings and economic releases. Their times are known ahead."""

from bisect import bisect_left
from collections.abc import Iterable
from typing import NamedTuple


class Event(NamedTuple):
    start: int
    """Its instant in UTC nanoseconds, or the start of its date."""
    end: int
    """The same instant, or the end of its date."""
    name: str
    symbols: tuple[str, ...] = ()
    """Symbols or currency codes. With none, it concerns every symbol."""
    importance: str = ""


class EventCalendar:
    def __init__(self, events: Iterable[Event], end: int | None = None) -> None:
        """Give the ``end`` of the last event in the file, if some of its events were left out."""
        self.events = sorted(set(events))
        self.end = max((event.end for event in self.events), default=None) if end is None else end
        self._starts = [event.start for event in self.events]
        self._longest = max((event.end - event.start for event in self.events), default=0)

    def between(self, earliest: int, latest: int) -> tuple[Event, ...]:
        """Those that end at ``earliest`` or after it, and start before ``latest``."""
        first = bisect_left(self._starts, earliest - self._longest)
        started = self.events[first : bisect_left(self._starts, latest)]
        return tuple(event for event in started if event.end >= earliest)
