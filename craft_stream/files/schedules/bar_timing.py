"""How dates and trading hours line up with one panel's bars."""

from dataclasses import dataclass
from datetime import UTC, tzinfo
from functools import cached_property
from typing import Self

from craft_stream.files.settings import ReadSettings
from craft_stream.files.times.zones import find_zone
from craft_stream.market.hours import TradingHours
from craft_stream.market.times import DAY, HOUR, from_datetime, to_datetime

# Every market's daily candle spans this time in UTC, whether it opens that day or the eve before.
_INSIDE_A_CANDLE = 18 * HOUR


@dataclass(frozen=True)
class BarTiming:
    size: int
    calendar: str | None = None
    timezone: str | None = None
    date_start: int | None = None
    """Where a date starts within its day in UTC. None for the market's own midnight."""

    @classmethod
    def of(cls, size: int, end: int, settings: ReadSettings, from_opens: bool = False) -> Self:
        """``end`` is any bar's. Candles are ``from_opens`` if stamped with an opening time."""
        date_start = None
        if size >= DAY and end % DAY == 0:
            date_start = 0  # such a bar stands for its date, wherever the market is
        elif size == DAY and from_opens:
            date_start = _INSIDE_A_CANDLE
        return cls(size, settings.calendar, settings.timezone, date_start)

    @cached_property
    def _hours(self) -> TradingHours | None:
        return TradingHours(self.calendar) if self.calendar else None

    @cached_property
    def _zone(self) -> tzinfo:
        if self._hours:
            return self._hours.zone
        return find_zone(self.timezone or "UTC") or UTC

    def start_of_date(self, date: int) -> int:
        """``date`` is given as its midnight in UTC."""
        if self.date_start is not None:
            return date + self.date_start
        return from_datetime(to_datetime(date).replace(tzinfo=self._zone))

    def instant(self, time: int) -> int:
        """A bar that stands for a date ends at midnight, but holds nothing after the close."""
        if self.date_start == 0 and self._hours and self._hours.is_after_close(time):
            return (time // DAY + 1) * DAY
        return time

    @property
    def foresees(self) -> bool:
        """Holidays hardly move the ends of bars longer than a day."""
        return bool(self._hours) and self.size <= DAY

    def next_ends(self, previous: int, end: int, count: int) -> tuple[int, ...]:
        assert self._hours
        if self.size == DAY:
            return self._hours.next_days(end, count)
        return self._hours.next_bars(previous, end, self.size, count)
