"""How activity varies with the time of day, the day of the week and market closures.

A bar's factor is the product of one cell from each of several tables. When the clock leaves
a cell, the cell moves towards the ratio of the activity seen in it to that expected: never
sooner, or on short bars the tables would chase the day's own noise. The tables are kept on
three clocks, and the clock that has predicted best is used.
"""

from datetime import datetime
from functools import lru_cache
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
from numba import njit

from craft_stream.arrays import Floats
from craft_stream.market.times import DAY, HOUR, MINUTE, SECOND, WEEK
from craft_stream.model.snapshot import Stored
from craft_stream.model.volatility.closures import Timetable, is_closure
from craft_stream.model.volatility.features import SIZE, VOLUME

_LOCAL_CLOCKS = ("America/New_York", "Europe/London")
_CLOCKS = range(1 + len(_LOCAL_CLOCKS))  # UTC is the first

# Cell 0 stands for "no such table here", and stays at 1. Hours and closures come first,
# because each symbol has its own of those as well as the panel's.
_CLOSURE, _HOUR, _DAY_PART, _WEEK_HOUR, _QUARTER, _MINUTE, _CELLS = np.cumsum(
    [1, 3, 24, 28, 168, 96, 60]
).tolist()
_TABLES = 5
_PRIOR_BARS = np.repeat([np.inf, 5, 8, 60, 40, 30, 60], [1, 3, 24, 28, 168, 96, 60])
_OWN_PRIOR_BARS = np.repeat([np.inf, 30, 60], [1, 3, 24])
_MEMORY_BARS = 200
_KEENNESS = np.array([1.0, 3.0])  # volume is less noisy, so it leaves the prior sooner
_ALIKE = 0.15  # the correlation between bars of one visit, which caps what a visit is worth
_LEVEL_BARS, _LEVEL_TIME = 24, 8 * HOUR  # the usual level's half-life is the longer of these
_LARGEST_RATIO = 6.0
_BOUNDS = 0.05, 20.0


@lru_cache(maxsize=64)
def _offsets(hour: int) -> tuple[int, ...]:
    shifts = (datetime.fromtimestamp(hour * 3600, ZoneInfo(z)).utcoffset() for z in _LOCAL_CLOCKS)
    return (0, *(int(shift.total_seconds()) * SECOND if shift else 0 for shift in shifts))


@lru_cache(maxsize=2**14)
def _describe(minute: int, step: int, bar_size: int) -> bytes:
    """A bar's five cells and its prior factor, as packed floats, which are quick to stack.

    It ends in that minute of the week, ``step`` after the bar before.
    """
    daily, prior = bar_size >= 20 * HOUR, 1.0
    cells = [_HOUR + minute // 60 % 24, _DAY_PART + minute // 360, _WEEK_HOUR + minute // 60]
    cells += [_QUARTER + minute // 15 % 96, _MINUTE + minute % 60] if bar_size < HOUR else [0, 0]
    if is_closure(step, bar_size):
        brief = not daily and 2 * step < 9 * bar_size
        cells = [_CLOSURE + (0 if brief else 1 if 2 * step < 3 * DAY else 2), 0, 0, 0, 0]
        # A shut market gathers about a tenth of an open one's variance.
        prior = min(1 + 0.1 * (step / bar_size - 1), 400.0) ** 0.5
    elif daily:
        cells = [0, cells[1], 0, 0, 0]
    return np.array([*cells, prior]).tobytes()


class Seasons(Stored):
    """Activity has two channels: the size of the move, and volume."""

    def __init__(self, n_symbols: int) -> None:
        self._time: int | None = None
        self._bar_size, self._lead = 0, 0
        self._timetables = [Timetable() for _ in _CLOCKS]
        lanes = (len(_CLOCKS), 2, _TABLES + n_symbols)
        self._shared = np.ones((2, len(_CLOCKS), 2, _CELLS))
        self._own = np.ones((2, len(_CLOCKS), 2, n_symbols, _DAY_PART))
        self._shared[1] = self._own[1] = 0.0  # the factors, then the evidence behind them
        self._visits = np.zeros((*lanes, 3))  # the cell, its sum of ratios, and its bars
        self._levels = np.zeros((len(_CLOCKS), 2, n_symbols, 2))  # a decaying sum, and its mass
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
        closed = is_closure(step, size)
        for clock, timetable in enumerate(self._timetables):
            if step and timetable.expects_closure(size) != closed:
                self._losses[clock] += inputs.shape[1]  # about what a wrong opening bar costs
            timetable.observe(time + offsets[clock], closed)
        losses = self._losses.tolist()
        best = losses.index(min(losses))
        packed = [_describe((time + shift - 1) % WEEK // MINUTE, step, size) for shift in offsets]
        for start, end in pairwise(self._timetables[best].upcoming(size, count)):
            packed.append(_describe((end - 1) % WEEK // MINUTE, end - start, size))
        described = np.ndarray((len(packed), _TABLES + 1), float, b"".join(packed))
        ahead = np.empty((count, inputs.shape[1]))
        tables = self._shared, self._own, self._visits, self._levels, self._losses
        decay = 0.5 ** min(1 / _LEVEL_BARS, (size or HOUR) / _LEVEL_TIME)
        _update(described, best, decay, inputs, *tables, ahead)
        return ahead

    def _vote(self, step: int) -> None:
        """The bar size is the step that most bars have (Boyer and Moore's majority vote)."""
        if self._lead == 0:
            self._bar_size = step
        self._lead = min(self._lead + 1, 50) if step == self._bar_size else self._lead - 1


@njit(inline="always", error_model="numpy")
def _visit(visit, cell, ratio, factors, evidence, priors, keenness):  # type: ignore[no-untyped-def]
    """Add a bar's ratio to the visit under way, first settling it if the cell has changed."""
    left = int(visit[0])
    if cell != left:
        if visit[2]:
            worth = visit[2] / (1 + _ALIKE * (visit[2] - 1))
            evidence[left] = min(evidence[left] + worth, _MEMORY_BARS)
            rate = worth / (evidence[left] + priors[left] / keenness)
            moved = factors[left] * (1 + (min(visit[1] / visit[2], _LARGEST_RATIO) - 1) * rate)
            factors[left] = min(max(moved, _BOUNDS[0]), _BOUNDS[1])
        visit[0], visit[1], visit[2] = cell, 0.0, 0.0
    if not np.isnan(ratio):
        visit[1] += ratio
        visit[2] += 1


@njit(cache=True, nogil=True, error_model="numpy")
def _update(described, best, decay, inputs, shared, own, visits, levels, losses, ahead):  # type: ignore[no-untyped-def]
    """``described`` holds this bar on each clock, then the coming bars."""
    cells, priors = described.astype(np.int64), described[:, _TABLES]
    n_clocks, n_symbols = len(losses), inputs.shape[1]
    expected = np.empty((2, n_symbols))
    for clock in range(n_clocks):
        first = cells[clock, 0]
        for channel in range(2):
            common, total, count, keenness = priors[clock], 0.0, 0, _KEENNESS[channel]
            for table in range(_TABLES):
                common *= shared[0, clock, channel, cells[clock, table]]
            for symbol in range(n_symbols):
                factors, level = own[0, clock, channel, symbol], levels[clock, channel, symbol]
                factor = common * factors[first]
                if clock == best:
                    expected[channel, symbol] = factor
                seen, usual, ratio = inputs[channel, symbol] / factor, level[0] / level[1], np.nan
                if not np.isnan(seen):
                    if level[1] > 5 and usual > 0:
                        ratio = min(seen / usual, 5 * _LARGEST_RATIO)
                        seen, total, count = ratio * usual, total + ratio, count + 1
                        if channel == SIZE:
                            losses[clock] += min(ratio, _LARGEST_RATIO) + np.log(factor * usual)
                    level[0], level[1] = decay * level[0] + seen, decay * level[1] + 1
                visit, evidence = (
                    visits[clock, channel, _TABLES + symbol],
                    own[1, clock, channel, symbol],
                )
                _visit(visit, first, ratio, factors, evidence, _OWN_PRIOR_BARS, keenness)
            factors, evidence = shared[0, clock, channel], shared[1, clock, channel]
            for table in range(_TABLES):
                visit, cell = visits[clock, channel, table], cells[clock, table]
                _visit(visit, cell, total / count, factors, evidence, _PRIOR_BARS, keenness)
    for symbol in range(n_symbols):
        for source in range(len(inputs)):
            inputs[source, symbol] /= expected[VOLUME if source == VOLUME else SIZE, symbol]
        squares = 0.0
        for bar in range(n_clocks, len(cells)):
            factor = priors[bar] * own[0, best, SIZE, symbol, cells[bar, 0]]
            for table in range(_TABLES):
                factor *= shared[0, best, SIZE, cells[bar, table]]
            squares += factor * factor
            ahead[bar - n_clocks, symbol] = np.sqrt(squares)
