"""How far apart rows are: the length of their bars, or a sign that they are ticks."""

from collections import Counter
from math import gcd
from typing import Any

import numpy as np

from craft_stream.arrays import Ints
from craft_stream.market.times import DAY, HOUR, MINUTE, SECOND, WEEK

MONTH = 30 * DAY
_MONTHS_IN = {MONTH: 1, 91 * DAY: 3, 365 * DAY: 12}
_STEPS_KEPT = 1000
FRIDAY = 4
SATURDAY = 5
SUNDAY = 6


class Spacing:
    """Counts the steps between one symbol's rows."""

    def __init__(self) -> None:
        self.steps: Counter[int] = Counter()

    def observe(self, times: Ints, symbols: Ints | None = None) -> None:
        if symbols is None:
            symbols = np.zeros(len(times), np.int64)
        order = np.lexsort((times, symbols))
        self.add_steps(np.diff(times[order])[np.diff(symbols[order]) == 0])

    def add_steps(self, steps: Ints) -> None:
        sizes, counts = np.unique(steps[steps > 0], return_counts=True)
        self.steps.update(dict(zip(sizes.tolist(), counts.tolist(), strict=True)))
        if len(self.steps) > 4 * _STEPS_KEPT:
            self.steps = Counter(dict(self.steps.most_common(_STEPS_KEPT)))

    def median(self) -> int:
        half = self.steps.total() / 2
        sizes = sorted(self.steps)
        return sizes[int(np.searchsorted(np.cumsum([self.steps[size] for size in sizes]), half))]

    def is_irregular(self) -> bool:
        """Whether the steps are neither on a grid, nor those of a poll that comes a little late."""
        total = self.steps.total()
        if not total or max(self.steps.values()) > total / 2 or gcd(*self.steps) >= 5 * SECOND:
            return False
        median = self.median()
        near = sum(count for size, count in self.steps.items() if abs(size - median) < median / 5)
        return median < 0.9 * MINUTE or near < total / 2

    def bar_size(self, dated: bool) -> int | None:
        if not self.steps:
            return DAY if dated else None
        sizes = np.array(sorted(self.steps))
        shares = np.cumsum([self.steps[size] for size in sizes.tolist()]) / self.steps.total()
        median = self.median()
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


def period_ends(opens: Ints, size: int) -> Ints:
    """The close of each bar that starts at ``opens``; months have their true lengths."""
    if size not in _MONTHS_IN:
        return opens + size
    months = (opens + DAY // 2).astype("datetime64[ns]").astype("datetime64[M]")
    ends = (months + _MONTHS_IN[size]).astype("datetime64[ns]").astype(np.int64)
    return ends + (opens + DAY // 2) % DAY - DAY // 2


def starts_its_period(date: int, size: int) -> bool:
    """Whether a weekly or monthly candle with this date is named after its first day."""
    if size in _MONTHS_IN:
        return np.datetime64(date, "ns").astype("datetime64[D]").item().day < 15
    return size != WEEK or weekday(date) not in (FRIDAY, SATURDAY)


def weekday(times: Any) -> Any:
    """From 0 for Monday, in UTC. 1 January 1970 was a Thursday."""
    return (times // DAY + 3) % 7


def nearest_dates(times: Ints, lead: int) -> Ints:
    """Midnights on a clock ``lead`` ahead of UTC, as dates. Rounding absorbs daylight saving."""
    return (times + lead + DAY // 2) // DAY * DAY
