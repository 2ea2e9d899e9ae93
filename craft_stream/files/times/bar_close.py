"""How long a table's bars are, and the moment at which each close was known."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from math import gcd

import numpy as np

from craft_stream.arrays import Ints
from craft_stream.errors import InputError
from craft_stream.files.times.time_column import TimeColumn
from craft_stream.market.times import DAY, HOUR, SECOND, WEEK, format_duration

MONTH = 30 * DAY
_MONTHS_IN = {MONTH: 1, 91 * DAY: 3, 365 * DAY: 12}
_STEPS_KEPT = 1000
_STEPS_TO_TRUST = 20
_FRIDAY = 1
_SATURDAY = 2
"""Days of the week are counted from Thursday, 1 January 1970."""


class Spacing:
    """Counts the steps between one symbol's rows."""

    def __init__(self) -> None:
        self.steps: Counter[int] = Counter()

    def observe(self, times: Ints, symbols: Ints | None = None) -> None:
        if symbols is None:
            steps = np.diff(np.sort(times))
        else:
            order = np.lexsort((times, symbols))
            steps = np.diff(times[order])[np.diff(symbols[order]) == 0]
        sizes, counts = np.unique(steps[steps > 0], return_counts=True)
        self.steps.update(dict(zip(sizes.tolist(), counts.tolist(), strict=True)))
        if len(self.steps) > 4 * _STEPS_KEPT:
            self.steps = Counter(dict(self.steps.most_common(_STEPS_KEPT)))

    def bar_size(self, dated: bool) -> int | None:
        if not self.steps:
            return DAY if dated else None
        sizes = np.array(sorted(self.steps))
        shares = np.cumsum([self.steps[size] for size in sizes.tolist()]) / self.steps.total()
        median = int(sizes[np.searchsorted(shares, 0.5)])
        if dated or sizes[0] >= DAY - HOUR:
            periods = [size for size in (WEEK, *_MONTHS_IN) if abs(median - size) <= size / 7]
            short = shares[np.searchsorted(sizes, median * 0.55, side="right") - 1]
            steady = self.steps.total() >= 2 and (sizes[0] > median * 0.55 or short < 0.05)
            if periods and steady:
                return periods[0]
            return median if len(sizes) == 1 and self.steps.total() > 4 and not dated else DAY
        usual, count = self.steps.most_common(1)[0]
        if count > self.steps.total() / 2:
            return usual
        # Candles in which nothing traded are often left out.
        grid = gcd(*self.steps)
        return grid if grid >= SECOND and median <= 100 * grid else median


@dataclass(frozen=True)
class BarStamps:
    """What is known of the stamps of one table of bars, once all its rows are read."""

    name: str
    time_column: TimeColumn
    at_open: bool
    """By the convention of its layout, a stamp marks the start of its bar."""
    are_candles: bool
    has_symbol_row: bool
    first_time: int
    first_offset: int
    """As written, or ``NAIVE``."""
    first_lead: int
    """Of the first row's clock over UTC."""
    all_midnight: bool
    spacing: Spacing


@dataclass(frozen=True)
class BarCloses:
    """How one table's stamps become the times of its closes."""

    bar_size: int | None = None
    dated: bool = False
    """Each stamp stands for a whole day."""
    period: int = 0
    """The period that starts at each stamp, or 0 if the stamp is already its end."""
    lead: int = 0
    """Of the local midnights that stand for dates, over UTC."""
    assumption: str | None = None

    def close_times(self, stamps: Ints) -> Ints:
        return _period_ends(_dates(stamps, self.lead) if self.dated else stamps, self.period)


def find_bar_closes(
    tables: Sequence[BarStamps], stamp: str | None, asked_size: int | None
) -> list[BarCloses]:
    """``tables`` have the same columns. One of few rows says little alone, so they are pooled."""
    pooled = Spacing()
    for table in tables:
        pooled.steps += table.spacing.steps
    if not pooled.steps:
        pooled.observe(np.array([table.first_time for table in tables]))
    all_midnight = all(table.all_midnight for table in tables)
    found = []
    for table in tables:
        dated = _is_dated(table, stamp, all_midnight)
        alone = table.spacing.steps.total() >= _STEPS_TO_TRUST or dated != all_midnight
        size = (table.spacing if alone and table.spacing.steps else pooled).bar_size(dated)
        if dated:
            found.append(_dated_closes(table, size or DAY, stamp))
        else:
            found.append(_timed_closes(table, size, stamp, asked_size))
    return found


def _is_dated(table: BarStamps, stamp: str | None, all_midnight: bool) -> bool:
    """Spreadsheets and pandas write a date as its midnight."""
    if table.time_column.date_only:
        return True
    if table.time_column.is_end or stamp == "close" or not table.all_midnight:
        return False
    says_utc = table.time_column.format.kind == "text" and table.first_offset == 0
    if says_utc and not table.are_candles and not table.has_symbol_row:
        return False
    return all_midnight or bool(table.spacing.steps)


def _marks_open(table: BarStamps, stamp: str | None) -> bool:
    return stamp == "open" if stamp else table.at_open


def _dated_closes(table: BarStamps, size: int, stamp: str | None) -> BarCloses:
    first_date = int(_dates(np.array([table.first_time]), table.first_lead)[0])
    if _marks_open(table, stamp) and size > DAY and (stamp or _starts_its_period(first_date, size)):
        period = size
        assumption = "a date is the first day of its bar, which closes after its last (--stamp)"
    else:
        period = DAY
        assumption = "a date's close is known at the end of that day, midnight UTC"
    return BarCloses(size, True, period, table.first_lead, assumption)


def _timed_closes(
    table: BarStamps, size: int | None, stamp: str | None, asked_size: int | None
) -> BarCloses:
    if table.time_column.is_end:
        return BarCloses(size)
    if not _marks_open(table, stamp):
        assumption = None if table.are_candles else "times are when each close was known (--stamp)"
        return BarCloses(size, assumption=assumption)
    if not (size := size or asked_size):
        raise InputError(f"{table.name}: one candle does not show its length; give --bar")
    assumption = f"times are opens, moved {format_duration(size)} to each candle's close (--stamp)"
    return BarCloses(size, period=size, assumption=assumption)


def _dates(times: Ints, lead: int) -> Ints:
    """Local midnights as the same dates in UTC. Rounding absorbs daylight saving."""
    return (times + lead + DAY // 2) // DAY * DAY


def _period_ends(opens: Ints, size: int) -> Ints:
    """The close of each bar that starts at ``opens``; months have their true lengths."""
    if size not in _MONTHS_IN:
        return opens + size
    months = (opens + DAY // 2).astype("datetime64[ns]").astype("datetime64[M]")
    ends = (months + _MONTHS_IN[size]).astype("datetime64[ns]").astype(np.int64)
    return ends + (opens + DAY // 2) % DAY - DAY // 2


def _starts_its_period(date: int, size: int) -> bool:
    """Whether a weekly or monthly candle with this date is named after its first day."""
    if size in _MONTHS_IN:
        return np.datetime64(date, "ns").astype("datetime64[D]").item().day < 15
    return size != WEEK or date // DAY % 7 not in (_FRIDAY, _SATURDAY)
