"""Predicts when the next bars will end, from the closures seen in earlier days and weeks."""

from craft_stream.market.times import DAY, WEEK
from craft_stream.model.snapshot import Stored, StoredForm

_MOST_CLOSURES = 256
_WEEKLY_MEMORY = 0.7  # a closure is expected once seen two weeks running, and survives a holiday


def is_closure(step: int, bar_size: int) -> bool:
    return 2 * step > 3 * bar_size


class ClosureSchedule(Stored):
    """Times are on one local clock, so a market keeps its hours across a clock change."""

    form = StoredForm("closure_schedule", "_start", "_last", "_weekly", "_daily")

    def __init__(self) -> None:
        self._start: int | None = None
        self._last = 0
        self._weekly: dict[int, tuple[float, int, int]] = {}  # belief, and the last two lengths
        self._daily: dict[int, int] = {}

    def update(self, time: int, closed: bool) -> None:
        """``closed``: the market was shut between the previous bar and this one."""
        if self._start is None:
            self._start = time
        before, self._last = self._last, time
        if not (closed or self._weekly or self._daily):
            return
        first_week = before - self._start < WEEK
        known = self._weekly.pop(before % WEEK, None)
        if closed and time > before:
            step = time - before
            belief, length, _ = known or (float(first_week), step, step)
            self._weekly[before % WEEK] = (1 - _WEEKLY_MEMORY * (1 - belief), step, length)
            if first_week and step < DAY and len(self._daily) < _MOST_CLOSURES:
                self._daily[before % DAY] = step
        elif known and known[0] > 0.1:
            self._weekly[before % WEEK] = (_WEEKLY_MEMORY * known[0], *known[1:])
        if not closed:
            self._daily.pop(before % DAY, None)
        if len(self._weekly) > _MOST_CLOSURES:
            del self._weekly[next(iter(self._weekly))]

    def _next_step(self, time: int, bar_size: int) -> int:
        if known := self._weekly.get(time % WEEK):
            return min(known[1:]) if known[0] > 0.5 else bar_size
        unseen = time < (self._start or 0) + WEEK
        return self._daily.get(time % DAY, bar_size) if unseen else bar_size

    def expects_closure(self, bar_size: int) -> bool:
        knows_any = bool(self._weekly or self._daily)
        return knows_any and is_closure(self._next_step(self._last, bar_size), bar_size)

    def upcoming(self, after: int, bar_size: int, count: int) -> list[int]:
        """The ends of the ``count`` bars that follow the one that ends at ``after``."""
        if bar_size and not (self._weekly or self._daily):
            return list(range(after + bar_size, after + (count + 1) * bar_size, bar_size))
        times = [after]
        for _ in range(count):
            times.append(times[-1] + self._next_step(times[-1], bar_size))
        return times[1:]
