"""How activity varies with the time of day, the day of the week and market closures.

A bar's factor is the product of one cell from each of several tables, and each cell moves
towards the ratio of the activity seen to that expected. The tables are kept on three clocks,
and the clock that has predicted best is used.
"""

from datetime import datetime
from functools import lru_cache
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
from numba import njit

from craft_stream.arrays import Floats
from craft_stream.market.times import DAY, HOUR, MINUTE, SECOND, WEEK
from craft_stream.model.scale.features import SIZE, VOLUME
from craft_stream.model.scale.timetable import Timetable, is_closure
from craft_stream.model.snapshot import Stored

_LOCAL_CLOCKS = ("America/New_York", "Europe/London")
_CLOCKS = range(1 + len(_LOCAL_CLOCKS))  # UTC is the first

# Cell 0 stands for "no such table here", and stays at 1. Hours and closures come first,
# because each symbol has its own of those as well as the panel's.
_CLOSURE, _HOUR, _DAY_PART, _WEEK_HOUR, _QUARTER, _MINUTE, _CELLS = np.cumsum(
    [1, 3, 24, 28, 168, 96, 60]
).tolist()
_PRIOR_BARS = np.repeat([np.inf, 5, 8, 60, 40, 60, 60], [1, 3, 24, 28, 168, 96, 60])
_OWN_PRIOR_BARS = np.repeat([np.inf, 30, 60], [1, 3, 24])
_MEMORY_BARS = 200
_KEENNESS = np.array(
    [1.0, 3.0]
)  # volume is less noisy than a return, so it leaves the prior sooner
_LEVEL_DECAY = 0.5 ** (1 / 24)
_LARGEST_RATIO = 6.0
_BOUNDS = 0.05, 20.0


@lru_cache(maxsize=64)
def _offsets(hour: int) -> tuple[int, ...]:
    shifts = (datetime.fromtimestamp(hour * 3600, ZoneInfo(z)).utcoffset() for z in _LOCAL_CLOCKS)
    return (0, *(int(shift.total_seconds()) * SECOND if shift else 0 for shift in shifts))


def _cells(end: int, step: int, bar_size: int) -> tuple[int, ...]:
    """The cells of the bar that ends at ``end``, ``step`` after the one before."""
    daily = bar_size >= 20 * HOUR
    if is_closure(step, bar_size):
        brief = not daily and 2 * step < 9 * bar_size
        return (_CLOSURE + (0 if brief else 1 if 2 * step < 3 * DAY else 2), 0, 0, 0, 0)
    minute = (end - 1) % WEEK // MINUTE
    if daily:
        return (0, _DAY_PART + minute // 360, 0, 0, 0)
    hourly = (_HOUR + minute // 60 % 24, _DAY_PART + minute // 360, _WEEK_HOUR + minute // 60)
    if bar_size >= HOUR:
        return (*hourly, 0, 0)
    return (*hourly, _QUARTER + minute // 15 % 96, _MINUTE + minute % 60)


def _closure_prior(step: int, bar_size: int) -> float:
    """A shut market gathers about a tenth of an open one's variance."""
    return min(1 + 0.1 * (step / bar_size - 1), 400.0) ** 0.5 if is_closure(step, bar_size) else 1.0


class Seasons(Stored):
    """Activity has two channels: the size of the move, and volume."""

    def __init__(self, n_symbols: int) -> None:
        self._time: int | None = None
        self._bar_size, self._lead = 0, 0
        self._timetables = [Timetable() for _ in _CLOCKS]
        self._shared = np.ones((len(_CLOCKS), _CELLS, 2))
        self._own = np.ones((len(_CLOCKS), _DAY_PART, 2, n_symbols))
        self._visits = np.zeros((len(_CLOCKS), _CELLS, 2))
        self._level = np.zeros((len(_CLOCKS), 2, n_symbols))
        self._mass = np.zeros_like(self._level)
        self._losses = np.zeros(len(_CLOCKS))

    def update(self, time: int, inputs: Floats, after_gap: bool, count: int) -> Floats:
        """Learn a bar's ``inputs``, and divide them in place by the factors expected of it.

        Returns, for each of the next ``count`` bars, the root of the summed squares of the
        factors up to it: (count, n_symbols).
        """
        before, self._time = self._time, time
        step = 0 if before is None or after_gap else time - before
        if step:
            self._vote(step)
        size = self._bar_size
        offsets = _offsets(time // HOUR) if size < 20 * HOUR else (0,) * len(_CLOCKS)
        for timetable, offset in zip(self._timetables, offsets, strict=True):
            timetable.observe(time + offset, is_closure(step, size))
        best = int(self._losses.argmin())
        bars = [(time + offset, step) for offset in offsets]
        bars += [(b, b - a) for a, b in pairwise(self._timetables[best].upcoming(size, count))]
        cells = np.array([_cells(end, step, size) for end, step in bars])
        priors = np.array([_closure_prior(step, size) for _, step in bars])
        ahead = np.empty((count, inputs.shape[1]))
        tables = self._shared, self._own, self._visits, self._level, self._mass, self._losses
        _update(cells, priors, best, inputs, *tables, ahead)
        return ahead

    def _vote(self, step: int) -> None:
        """The bar size is the step that most bars have (Boyer and Moore's majority vote)."""
        if self._lead == 0:
            self._bar_size = step
        self._lead = min(self._lead + 1, 50) if step == self._bar_size else self._lead - 1


@njit(cache=True, nogil=True, error_model="numpy")
def _update(cells, priors, best, inputs, shared, own, visits, level, mass, losses, ahead):  # type: ignore[no-untyped-def]
    """``cells`` and ``priors`` describe this bar on each clock, then the coming bars."""
    least, most = _BOUNDS
    n_clocks, n_symbols = len(losses), inputs.shape[1]
    expected = np.empty((2, n_symbols))
    for clock in range(n_clocks):
        first = cells[clock, 0]
        for channel in range(2):
            common, total, count = priors[clock], 0.0, 0
            for cell in cells[clock]:
                common *= shared[clock, cell, channel]
            own_bars = (
                visits[clock, first, channel] + 1 + _OWN_PRIOR_BARS[first] / _KEENNESS[channel]
            )
            for symbol in range(n_symbols):
                factor = common * own[clock, first, channel, symbol]
                if clock == best:
                    expected[channel, symbol] = factor
                seen = inputs[channel, symbol] / factor
                if np.isnan(seen):
                    continue
                usual, bars = level[clock, channel, symbol], mass[clock, channel, symbol]
                if bars > 5 and usual > 0:
                    ratio = min(seen / usual, _LARGEST_RATIO)
                    seen = min(seen, 4 * _LARGEST_RATIO * usual)
                    total, count = total + ratio, count + 1
                    if channel == SIZE:
                        losses[clock] += ratio + np.log(factor * usual)
                    moved = own[clock, first, channel, symbol] * (1 + (ratio - 1) / own_bars)
                    own[clock, first, channel, symbol] = min(max(moved, least), most)
                bars = mass[clock, channel, symbol] = _LEVEL_DECAY * bars + 1
                level[clock, channel, symbol] += (seen - usual) / bars
            for i in range(cells.shape[1] if count else 0):
                cell = cells[clock, i]
                bars = visits[clock, cell, channel] = min(
                    visits[clock, cell, channel] + 1, _MEMORY_BARS
                )
                bars += _PRIOR_BARS[cell] / _KEENNESS[channel]
                moved = shared[clock, cell, channel] * (1 + (total / count - 1) / bars)
                shared[clock, cell, channel] = min(max(moved, least), most)
    for symbol in range(n_symbols):
        for source in range(len(inputs)):
            inputs[source, symbol] /= expected[VOLUME if source == VOLUME else SIZE, symbol]
        squares = 0.0
        for bar in range(n_clocks, len(cells)):
            factor = priors[bar] * own[best, cells[bar, 0], SIZE, symbol]
            for cell in cells[bar]:
                factor *= shared[best, cell, SIZE]
            squares += factor * factor
            ahead[bar - n_clocks, symbol] = np.sqrt(squares)
