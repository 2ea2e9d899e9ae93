"""Ticks in, bars out. The bars depend on the order of the ticks, never on their batching."""

import numpy as np

from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.errors import InputError
from craft_stream.market import bar_kernel
from craft_stream.market.bars import LARGEST_PRICE, SMALLEST_PRICE, Bar, BarColumns
from craft_stream.market.builder_state import BuilderState, decode_state
from craft_stream.market.hours import BarGrid
from craft_stream.market.settings import BarSettings
from craft_stream.market.ticks import AFTER_LOSS, CANCEL, CORRECT, NO_ID, Ticks
from craft_stream.market.times import MILLISECOND, MINUTE, format_duration
from craft_stream.market.watermark import (
    FAR_FUTURE,
    LONGEST_STEP,
    NEVER,
    WATERMARK,
    advance_watermark,
)

MAX_QUIET_BARS = 20_000
"""A silence that would take more bars than this makes none, whatever ``max_silence`` says."""

_AMENDABLE = MINUTE
_LATEST_STAMP = FAR_FUTURE - 1
_COUNTERS = (
    "late",
    "duplicate",
    "unknown_symbol",
    "invalid_price",
    "bad_print",
    "far_future",
    "outside_hours",
    "amended",
    "amended_too_late",
)


class BarBuilder:
    """Builds one panel's bars.

    A tick is first *unverified*, while its stamp waits for witnesses. It is then *pending* until
    its bar closes or a minute has passed, so that it can be put in order, or cancelled. Last it
    is aggregated into the open bar.
    """

    def __init__(
        self, n_symbols: int, bar_size: int, settings: BarSettings, returns: str = "simple"
    ) -> None:
        if bar_size < MILLISECOND:
            raise InputError(f"--bar must be at least 1ms, not {format_duration(bar_size)}")
        self.grid = BarGrid(bar_size, settings.calendar)
        self.counters = dict.fromkeys(_COUNTERS, 0)
        self.closed_until = NEVER
        """No bar will end at or before this time."""
        self._settings = settings
        self._relative = returns == "simple"
        self._hold = settings.grace + _AMENDABLE
        self._watermark = np.array([NEVER, 0])
        self._states = bar_kernel.new_state(n_symbols)
        self._unverified = Ticks.empty()
        self._pending: list[tuple[Ticks, Ints]] = []
        """Ticks with the times they are sorted by."""
        self._due = FAR_FUTURE
        """The watermark at which there is next something to aggregate or close."""
        self._open_end = NEVER
        """The end of the bar that the kernel has begun."""
        self._traded_until = NEVER
        """The end of the newest bar with a trade; a silence is measured from there."""
        self._gap_end = NEVER
        """The end of the newest bar that follows a loss."""

    @property
    def watermark(self) -> int:
        return int(self._watermark[WATERMARK])

    @property
    def due(self) -> int:
        """No bar with ticks in it closes before the watermark gets here."""
        return self._due

    @property
    def aggregated_until(self) -> int:
        """A repeat of an earlier tick than this may no longer be known for one."""
        return self.watermark - self._hold

    def add(self, ticks: Ticks, now: int | None = None) -> list[Bar]:
        """With the venue's clock, ``now``, a stamp that it bears out needs no witnesses."""
        return self.add_as_columns(ticks, now).bars()

    def add_as_columns(self, ticks: Ticks, now: int | None = None) -> BarColumns:
        known = (ticks.symbol >= 0) & (ticks.symbol < len(self._states))
        ticks = self._keep(ticks, known, "unknown_symbol")
        least = SMALLEST_PRICE if self._relative else -LARGEST_PRICE
        valid = (least <= ticks.price) & (ticks.price <= LARGEST_PRICE)
        ticks = self._keep(ticks, valid | (ticks.kind == CANCEL), "invalid_price")
        ticks = self._keep(ticks, ticks.time < _LATEST_STAMP, "far_future")
        self._unverified = Ticks.join([self._unverified, ticks])
        self._admit(NEVER if now is None else now)
        return self._close(self.watermark)

    def advance(self, now: int, *, quiet_bars: bool = False) -> list[Bar]:
        """Nothing more has arrived by ``now``, on the venue's clock.

        Bars in which nothing traded normally wait for the next trade to show that the market
        was open and the feed alive. ``quiet_bars`` says that this is known already.
        """
        self._admit(now)
        self._watermark[WATERMARK] = max(self.watermark, now)
        bars = self._close(self.watermark).bars()
        if quiet_bars:
            ends = self._quiet_ends(self.watermark - self._settings.grace + 1)
            bars += self._without_trades(ends).bars()
        return bars

    def close_complete(self, until: int) -> list[Bar]:
        """Every tick before ``until`` has been added, so bars that end by then need no grace."""
        if len(self._unverified):
            return []
        return self._close(self.watermark, min(until, self.watermark)).bars()

    def finish(self) -> list[Bar]:
        """The input has ended: close every bar."""
        return self.finish_as_columns().bars()

    def finish_as_columns(self) -> BarColumns:
        self._admit(NEVER, ended=True)
        return self._close(FAR_FUTURE)

    def skip_to(self, time: int, *, follows: bool) -> None:
        """Forget what is open, and make no bar that ends by ``time``.

        ``follows`` says that no input was lost, so a silence from then on makes quiet bars.
        """
        self._unverified = Ticks.empty()
        self._pending = []
        self._due = FAR_FUTURE
        self._open_end = NEVER
        self._states = bar_kernel.new_state(len(self._states))
        self.closed_until = max(self.closed_until, time)
        self._watermark[WATERMARK] = NEVER
        self._traded_until = self.closed_until if follows else NEVER

    def follow(self, bar: Bar) -> None:
        """Carry on from a bar that was made elsewhere, such as a venue's candle."""
        before = self._states
        self.skip_to(bar.time, follows=True)
        priced = ~np.isnan(bar.close)
        self._states["last"] = self._states["sampled"] = np.where(priced, bar.close, before["last"])
        self._states["last_time"] = np.where(priced, bar.time - 1, before["last_time"])

    def take_symbols(self, columns: list[int]) -> None:
        """Go on with the symbols now at ``columns``, where -1 stands for a new one."""
        places = np.full(len(self._states), -1)
        for place, column in enumerate(columns):
            if column >= 0:
                places[column] = place
        self._states = np.append(self._states, bar_kernel.new_state(1))[columns]
        ticks, order = self._take_pending()
        for own in (ticks, self._unverified):
            own.symbol[:] = places[own.symbol]
        self._put_pending(ticks[ticks.symbol >= 0], order[ticks.symbol >= 0])
        self._unverified = self._unverified[self._unverified.symbol >= 0]

    def state(self) -> bytes:
        """All that ``restore`` needs. The counters are not part of it."""
        ticks, order = self._take_pending()
        self._put_pending(ticks, order)
        return BuilderState(
            bar_size=self.grid.size,
            closed_until=self.closed_until,
            open_end=self._open_end,
            traded_until=self._traded_until,
            gap_end=self._gap_end,
            watermark=self.watermark,
            longest_step=int(self._watermark[LONGEST_STEP]),
            symbols=self._states,
            unverified=self._unverified,
            pending=ticks,
            pending_order=order,
        ).encode()

    def restore(self, data: bytes) -> None:
        state = decode_state(data, len(self._states), self.grid.size)
        self.closed_until = state.closed_until
        self._open_end = state.open_end
        self._traded_until = state.traded_until
        self._gap_end = state.gap_end
        self._watermark[WATERMARK] = state.watermark
        self._watermark[LONGEST_STEP] = state.longest_step
        self._states = state.symbols
        self._unverified = state.unverified
        self._take_pending()
        self._put_pending(state.pending, state.pending_order)

    def _keep(self, ticks: Ticks, kept: Bools, cause: str) -> Ticks:
        dropped = len(kept) - int(np.count_nonzero(kept))
        self.counters[cause] += dropped
        return ticks[kept] if dropped else ticks

    def _keep_both(
        self, ticks: Ticks, watermarks: Ints, kept: Bools, cause: str
    ) -> tuple[Ticks, Ints]:
        ticks = self._keep(ticks, kept, cause)
        return ticks, watermarks if len(ticks) == len(watermarks) else watermarks[kept]

    def _admit(self, now: int, ended: bool = False) -> None:
        """Make pending those unverified ticks whose stamps can be judged, and are in time."""
        grace = self._settings.grace
        watermarks = advance_watermark(self._unverified.time, self._watermark, grace, now, ended)
        if not len(watermarks):
            return
        ticks = self._unverified[: len(watermarks)]
        self._unverified = self._unverified[len(watermarks) :]
        amends = np.flatnonzero(ticks.kind >= CANCEL)
        amendments, amended_at = ticks[amends], watermarks[amends]
        if len(amendments):
            ticks, watermarks = ticks[ticks.kind < CANCEL], watermarks[ticks.kind < CANCEL]
        kept = watermarks != FAR_FUTURE
        ticks, watermarks = self._keep_both(ticks, watermarks, kept, "far_future")
        # Before the calendar sees them, since it cannot place a stamp in the distant past.
        kept = ticks.time > watermarks - grace - 2 * self.grid.size
        ticks, watermarks = self._keep_both(ticks, watermarks, kept, "late")
        if self.grid.hours:
            kept = self.grid.hours.is_open(ticks.time)
            ticks, watermarks = self._keep_both(ticks, watermarks, kept, "outside_hours")
        kept = self.grid.ends(ticks.time) > np.maximum(watermarks - grace, self.closed_until)
        ticks, watermarks = self._keep_both(ticks, watermarks, kept, "late")
        self._put_pending(ticks, np.maximum(ticks.time, watermarks - self._hold))
        for row, watermark in enumerate(amended_at):
            self._amend(amendments[row : row + 1], watermark)

    def _amend(self, change: Ticks, watermark: int) -> None:
        ticks, order = self._take_pending()
        found = (ticks.id == change.id) & (ticks.symbol == change.symbol) & (change.id != NO_ID)
        found &= order >= watermark - self._hold
        found &= self.grid.ends(ticks.time) > watermark - self._settings.grace
        self.counters["amended" if found.any() else "amended_too_late"] += 1
        if change.kind[0] == CORRECT:
            ticks.price[found], ticks.size[found] = change.price[0], change.size[0]
        else:
            ticks, order = ticks[~found], order[~found]
        self._put_pending(ticks, order)

    def _take_pending(self) -> tuple[Ticks, Ints]:
        parts, self._pending = self._pending, []
        self._due = FAR_FUTURE if self._open_end == NEVER else self._open_end + self._settings.grace
        order = np.concatenate([np.empty(0, np.int64), *(order for _, order in parts)])
        return Ticks.join([ticks for ticks, _ in parts]), order

    def _put_pending(self, ticks: Ticks, order: Ints) -> None:
        if len(ticks):
            self._pending.append((ticks, order))
            first = int(ticks.time.min())
            closes = self.grid.end_of(first) + self._settings.grace
            self._due = min(self._due, closes, first + 2 * self._hold)

    def _close(self, watermark: int, complete_until: int = NEVER) -> BarColumns:
        """Aggregate the pending ticks that can no longer change, and close the bars due."""
        limit = max(watermark - self._settings.grace, complete_until)
        if limit + self._settings.grace < self._due:
            return self._without_trades([])
        ticks, order = self._take_pending()
        ends = self.grid.ends(ticks.time)
        ready = (ends <= limit) | (order < watermark - self._hold)
        rows = _in_order(ready, order, ticks.id)
        ordered, ends = ticks[rows], ends[rows]
        gaps = {self._gap_end, *self._ends_after_losses(ordered, ends)}
        self._gap_end = max(gaps)
        opened = np.append(self._open_end, ends)
        opened = opened[np.diff(opened, prepend=NEVER) > 0]
        closing = opened[opened <= limit]
        self._open_end = int(opened[-1]) if len(opened) > len(closing) else NEVER
        values, bad_prints, duplicates = bar_kernel.aggregate(
            self._states,
            ordered.columns,
            ends,
            closing,
            bar_kernel.sampling_interval(self.grid.size),
            self._settings.bad_print,
            self._relative,
        )
        self.counters["bad_print"] += bad_prints
        self.counters["duplicate"] += duplicates
        self._take_pending()
        waiting = np.flatnonzero(~ready)
        self._put_pending(ticks[waiting], order[waiting])
        return self._with_quiet_bars(closing.tolist(), values, gaps)

    def _with_quiet_bars(self, traded: list[int], values: Floats, gaps: set[int]) -> BarColumns:
        ends: list[int] = []
        places = []
        for end in traded:
            if end not in gaps and (end - self.closed_until > self.grid.size or self.grid.hours):
                ends += self._quiet_ends(end)
            places.append(len(ends))
            ends.append(end)
            self.closed_until = self._traded_until = end
        closed = self._without_trades(ends)
        closed.values[:, places] = values.swapaxes(0, 1)
        for place in places:
            closed.after_gap[place] = ends[place] in gaps
        return closed

    def _without_trades(self, ends: list[int]) -> BarColumns:
        values = np.full((bar_kernel.MEASURES, len(ends), len(self._states)), np.nan)
        values[bar_kernel.VOLUME] = 0.0
        return BarColumns(ends, values, [False] * len(ends))

    def _ends_after_losses(self, ticks: Ticks, ends: Ints) -> list[int]:
        """The bars that a loss reaches into from an earlier one; others spoil no close."""
        if not (marked := ticks.kind == AFTER_LOSS).any():
            return []
        _, firsts = np.unique([ends, ticks.symbol], axis=1, return_index=True)
        rows = firsts[marked[firsts]]
        has_traded = ~np.isnan(self._states["close"][ticks.symbol[rows]])
        return ends[rows[~has_traded | (ends[rows] != self._open_end)]].tolist()

    def _quiet_ends(self, before: int) -> list[int]:
        """Of bars with no trade that end before ``before``, unless the silence is a shut market."""
        if self._traded_until == NEVER:
            return []
        longest = min(self._settings.max_silence, MAX_QUIET_BARS * self.grid.size)
        ends: list[int] = []
        if self.grid.hours:
            end = self._traded_until
            while (end := self.grid.end_of(end)) < before and len(ends) * self.grid.size <= longest:
                ends.append(end)
        elif before - self.grid.size - self._traded_until <= longest:
            ends = list(range(self.grid.end_of(self.closed_until), before, self.grid.size))
        if len(ends) * self.grid.size > longest:
            return []
        ends = [end for end in ends if end > self.closed_until]
        self.closed_until = max([self.closed_until, *ends])
        return ends


def _in_order(chosen: Bools, order: Ints, ids: Ints) -> slice | Ints:
    """The chosen rows by ``order``, then id. Mostly they lead the rest and need no sorting."""
    count = int(np.count_nonzero(chosen))
    if chosen[:count].all():
        steps = np.diff(order[:count])
        if not ((steps < 0) | ((steps == 0) & (ids[1:count] < ids[: max(count - 1, 0)]))).any():
            return slice(count)
    rows = np.flatnonzero(chosen)
    return rows[np.lexsort((ids[rows], order[rows]))]


def warm_builder() -> None:
    """Compile or load the kernels now, so that the first live tick does not wait for them."""
    builder = BarBuilder(1, MINUTE, BarSettings())
    builder.add(Ticks.of([MINUTE], [0], [1.0]))
    builder.finish()
