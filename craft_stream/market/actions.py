"""Corporate actions: splits and cash dividends."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from typing import NamedTuple


class Action(NamedTuple):
    time: int
    """The start of the ex-date, in UTC nanoseconds."""
    symbol: str
    split: float = 1.0
    """New shares per old one."""
    dividend: float = 0.0
    """Cash per new share."""

    def adjusted(self, price: float) -> float:
        """A price from before the ex-date, in the terms of those after it."""
        return price / self.split - self.dividend


def adjust_past(
    past: list[tuple[int, float]], actions: Iterable[Action], differences: bool
) -> list[tuple[int, float]]:
    """One symbol's closes, each after the end of its bar, in the terms that follow ``actions``."""
    for action in sorted(actions):
        count = bisect_right(past, action.time, key=lambda close: close[0])
        if not count:
            continue
        before = past[count - 1][1]
        after = action.adjusted(before)
        if differences:
            past = [(time, price + after - before) for time, price in past[:count]] + past[count:]
        elif after > 0:
            past = [(time, price * after / before) for time, price in past[:count]] + past[count:]
    return past


class ActionCalendar:
    def __init__(self, actions: Iterable[Action]) -> None:
        self.actions = sorted(set(actions))
        self._times = [action.time for action in self.actions]

    def between(self, earliest: int, latest: int) -> tuple[Action, ...]:
        """Those at ``earliest`` or after it, and before ``latest``."""
        first, last = bisect_left(self._times, earliest), bisect_left(self._times, latest)
        return tuple(self.actions[first:last])
