"""How volatility and volume vary with the time of day, the day of the week and market closures."""

from collections.abc import Sequence
from datetime import datetime
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
from numba import njit

from craft_stream.arrays import Floats, Ints
from craft_stream.market.times import HOUR, SECOND
from craft_stream.model.snapshot import Stored, StoredForm
from craft_stream.model.volatility.activity import SIZE, VOLUME
from craft_stream.model.volatility.closures import ClosureSchedule, is_closure
from craft_stream.model.volatility.seasonal_cells import (
    DAILY,
    N_CELLS,
    N_OWN_CELLS,
    N_TABLES,
    OWN_PRIOR_BARS,
    PRIOR_BARS,
    find_cells,
)
from craft_stream.model.windows import NEW, take_columns

_LOCAL_ZONES = ("America/New_York", "Europe/London")
_N_CLOCKS = 1 + len(_LOCAL_ZONES)  # UTC is the first
_N_CHANNELS = 2  # the activities SIZE and VOLUME
_SYMBOL_AXIS = 2  # after the clock and the channel

_FACTOR, _EVIDENCE = range(2)  # of a cell; evidence is in bars
_CELL, _RATIO_SUM, _BARS = range(3)  # of the period that the clock is spending in one cell
_SUM, _MASS = range(2)  # of a symbol's usual level, which is their ratio

_MEMORY_BARS = 200
_LEARNING_RATES = np.array([1.0, 3.0])  # volume is less noisy, so it leaves the prior sooner
_WITHIN_PERIOD_CORRELATION = 0.15  # caps what the bars of one period are worth
_LEVEL_BARS, _LEVEL_TIME = 24, 8 * HOUR  # the usual level's half-life is the longer of these
_LEVEL_KNOWN_AFTER = 5  # bars
_LARGEST_RATIO = 6.0
_LARGEST_BAR_RATIO = 30.0
_FACTOR_BOUNDS = 0.05, 20.0
_LARGEST_LEAD = 50
_LAST_TIME = 2**63 - 1 - DAILY


@lru_cache(maxsize=64)
def _offsets(hour: int) -> tuple[int, ...]:
    """Each clock's offset from UTC, in that hour since 1970."""
    shifts = (datetime.fromtimestamp(hour * 3600, ZoneInfo(z)).utcoffset() for z in _LOCAL_ZONES)
    return (0, *(int(shift.total_seconds()) * SECOND if shift else 0 for shift in shifts))


class Seasonality(Stored):
    """A multiplicative intraday profile (Andersen and Bollerslev, 1997), learnt online.

    A bar's factor is the product of the panel's cell in each table and the symbol's own cell.
    With ρ the mean, over a period spent in one cell, of activity / (factor × usual level),

        cell ← cell × (1 + (ρ - 1) × worth / (evidence + prior))

    where a period of m bars is worth m / (1 + 0.15 (m - 1)) bars of evidence. A cell learns only
    once the clock has left it, or on short bars the tables would chase the day's own noise.
    The tables are kept on three clocks, and the one with the least gamma deviance is used.
    """

    form = StoredForm(
        "seasonality",
        *("_time", "_bar_size", "_lead", "_closures", "_panel_cells", "_own_cells"),
        *("_panel_periods", "_own_periods", "_levels", "_losses"),
    )

    def __init__(self, n_symbols: int) -> None:
        self._time: int | None = None
        self._bar_size = 0
        self._lead = 0
        self._closures = [ClosureSchedule() for _ in range(_N_CLOCKS)]
        lanes = (_N_CLOCKS, _N_CHANNELS)
        self._panel_cells = np.tile([1.0, 0.0], (*lanes, N_CELLS, 1))
        self._own_cells = np.tile([1.0, 0.0], (*lanes, n_symbols, N_OWN_CELLS, 1))
        self._panel_periods = np.zeros((*lanes, N_TABLES, 3))
        self._own_periods = np.zeros((*lanes, n_symbols, 3))
        self._levels = np.zeros((*lanes, n_symbols, 2))
        self._losses = np.zeros(_N_CLOCKS)

    def update(self, time: int, activity: Floats, after_gap: bool) -> None:
        """Learn a bar's ``activity``, and divide it in place by the factors expected of it."""
        step = 0 if self._time is None or after_gap else time - self._time
        self._time = time
        if step:
            self._vote_for_bar_size(step)
        size = self._bar_size
        offsets = _offsets(time // HOUR) if size < DAILY else (0,) * _N_CLOCKS
        closed = is_closure(step, size)
        for clock, closures in enumerate(self._closures):
            if step and closures.expects_closure(size) != closed:
                self._losses[clock] += activity.shape[1]  # about what a wrong opening bar costs
            closures.update(time + offsets[clock], closed)
        best = int(self._losses.argmin())
        decay = 0.5 ** min(1 / _LEVEL_BARS, (size or HOUR) / _LEVEL_TIME)
        cells = self._panel_cells, self._own_cells
        state = *cells, self._panel_periods, self._own_periods, self._levels, self._losses
        _learn(time, offsets, step, size, best, decay, activity, *state)

    def foresee(self, count: int, known_ends: Sequence[int] = ()) -> tuple[Floats, Ints]:
        """The volatility factors (count, n_symbols) of the coming bars, and their ends in UTC.

        Past the ``known_ends`` from a trading calendar, closures are expected as in earlier weeks.
        """
        time, size, best = self._time or 0, self._bar_size, int(self._losses.argmin())
        offset = _offsets(time // HOUR)[best] if size < DAILY else 0
        ends = [end + offset for end in (time, *known_ends[:count])]
        ends += self._closures[best].upcoming(ends[-1], size, count + 1 - len(ends))
        local_ends = np.array(ends if ends[-1] < _LAST_TIME else [min(e, _LAST_TIME) for e in ends])
        ahead = np.empty((count, self._levels.shape[2]))
        _foresee(local_ends, size, best, self._panel_cells, self._own_cells, ahead)
        return ahead, local_ends[1:] - offset

    def horizon_end(self, time: int, count: int) -> int:
        """When the ``count``-th bar after ``time`` is expected to end, at the latest."""
        size = self._bar_size
        offsets = _offsets(time // HOUR) if size < DAILY else (0,) * _N_CLOCKS
        return max(
            closures.upcoming(time + offset, size, count)[-1] - offset
            for closures, offset in zip(self._closures, offsets, strict=True)
        )

    def rewind(self, time: int) -> None:
        """Go back to an earlier bar, with all that has been learnt since."""
        self._time = time

    def reindex(self, columns: Ints) -> None:
        """A new symbol starts with the panel's profile alone."""
        self._own_cells = take_columns(self._own_cells, columns, 0.0, _SYMBOL_AXIS)
        self._own_cells[:, :, columns == NEW, :, _FACTOR] = 1.0
        self._own_periods = take_columns(self._own_periods, columns, 0.0, _SYMBOL_AXIS)
        self._levels = take_columns(self._levels, columns, 0.0, _SYMBOL_AXIS)

    def split(self, ratios: Floats) -> None:
        """Restate the usual volumes in new shares."""
        self._levels[:, VOLUME, :, _SUM] *= ratios

    def _vote_for_bar_size(self, step: int) -> None:
        """The bar size is the step that most bars have (Boyer and Moore's majority vote)."""
        if self._lead == 0:
            self._bar_size = step
        if step == self._bar_size:
            self._lead = min(self._lead + 1, _LARGEST_LEAD)
        else:
            self._lead -= 1


@njit(inline="always", error_model="numpy")
def _add_to_period(period, cell, ratio, table, priors, learning_rate):  # type: ignore[no-untyped-def]
    """Add a bar's ratio to the period under way. If its cell has changed, the old one learns."""
    left = int(period[_CELL])
    if cell != left:
        bars = period[_BARS]
        if bars:
            worth = bars / (1 + _WITHIN_PERIOD_CORRELATION * (bars - 1))
            table[left, _EVIDENCE] = min(table[left, _EVIDENCE] + worth, _MEMORY_BARS)
            rate = worth / (table[left, _EVIDENCE] + priors[left] / learning_rate)
            mean_ratio = min(period[_RATIO_SUM] / bars, _LARGEST_RATIO)
            factor = table[left, _FACTOR] * (1 + (mean_ratio - 1) * rate)
            table[left, _FACTOR] = min(max(factor, _FACTOR_BOUNDS[0]), _FACTOR_BOUNDS[1])
        period[_CELL], period[_RATIO_SUM], period[_BARS] = cell, 0.0, 0.0
    if not np.isnan(ratio):
        period[_RATIO_SUM] += ratio
        period[_BARS] += 1


@njit(cache=True, nogil=True, error_model="numpy")
def _learn(  # type: ignore[no-untyped-def]
    time,
    offsets,
    step,
    bar_size,
    best,
    decay,
    activity,
    panel_cells,
    own_cells,
    panel_periods,
    own_periods,
    levels,
    losses,
):
    """Teach one bar to every clock, then deseasonalise it by the ``best`` one."""
    n_symbols = activity.shape[1]
    cells = np.empty(N_TABLES, np.int64)
    expected = np.empty((_N_CHANNELS, n_symbols))
    for clock in range(_N_CLOCKS):
        prior = find_cells(time + offsets[clock], step, bar_size, cells)
        for channel in range(_N_CHANNELS):
            panel, rate = panel_cells[clock, channel], _LEARNING_RATES[channel]
            panel_factor, ratio_sum, n_ratios = prior, 0.0, 0
            for cell in cells:
                panel_factor *= panel[cell, _FACTOR]
            for symbol in range(n_symbols):
                own, level = own_cells[clock, channel, symbol], levels[clock, channel, symbol]
                factor = panel_factor * own[cells[0], _FACTOR]
                if clock == best:
                    expected[channel, symbol] = factor
                seen, usual = activity[channel, symbol] / factor, level[_SUM] / level[_MASS]
                ratio = np.nan
                if not np.isnan(seen):
                    if level[_MASS] > _LEVEL_KNOWN_AFTER and usual > 0:
                        ratio = min(seen / usual, _LARGEST_BAR_RATIO)
                        seen = ratio * usual
                        ratio_sum += ratio
                        n_ratios += 1
                        if channel == SIZE:
                            losses[clock] += min(ratio, _LARGEST_RATIO) + np.log(factor * usual)
                    level[_SUM] = decay * level[_SUM] + seen
                    level[_MASS] = decay * level[_MASS] + 1
                period = own_periods[clock, channel, symbol]
                _add_to_period(period, cells[0], ratio, own, OWN_PRIOR_BARS, rate)
            for table in range(N_TABLES):
                period = panel_periods[clock, channel, table]
                _add_to_period(period, cells[table], ratio_sum / n_ratios, panel, PRIOR_BARS, rate)
    for kind in range(len(activity)):
        for symbol in range(n_symbols):
            activity[kind, symbol] /= expected[VOLUME if kind == VOLUME else SIZE, symbol]


@njit(cache=True, nogil=True, error_model="numpy")
def _foresee(ends, bar_size, clock, panel_cells, own_cells, ahead):  # type: ignore[no-untyped-def]
    """The factors of the bars that end at ``ends[1:]``; ``ends[0]`` is the newest bar's end."""
    cells = np.empty(N_TABLES, np.int64)
    for bar in range(len(ahead)):
        factor = find_cells(ends[bar + 1], ends[bar + 1] - ends[bar], bar_size, cells)
        for cell in cells:
            factor *= panel_cells[clock, SIZE, cell, _FACTOR]
        for symbol in range(ahead.shape[1]):
            ahead[bar, symbol] = factor * own_cells[clock, SIZE, symbol, cells[0], _FACTOR]
