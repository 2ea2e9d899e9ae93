"""Corporate actions: splits and cash dividends."""

from bisect import bisect_left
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


class ActionCalendar:
    def __init__(self, actions: Iterable[Action]) -> None:
        self.actions = sorted(set(actions))
        self._times = [action.time for action in self.actions]

    def between(self, earliest: int, latest: int) -> tuple[Action, ...]:
        """Those at ``earliest`` or after it, and before ``latest``."""
        first, last = bisect_left(self._times, earliest), bisect_left(self._times, latest)
        return tuple(self.actions[first:last])
