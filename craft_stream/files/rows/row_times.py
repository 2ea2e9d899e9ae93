"""The times of one table's rows, in UTC, and what they show of its order and spacing."""

from collections.abc import Callable
from datetime import tzinfo
from typing import NamedTuple

import numpy as np

from craft_stream.arrays import Bools, Ints
from craft_stream.files.cells.stamps import NAIVE, Stamps
from craft_stream.files.formats.raw_table import Block, Labels, RawTable
from craft_stream.files.layout.table_layout import Layout
from craft_stream.files.read_report import ReadReport
from craft_stream.files.rows.bad_rows import Fault
from craft_stream.files.times.bar_close import BarStamps
from craft_stream.files.times.stamp_tally import StampTally
from craft_stream.files.times.zones import refuse_unzoned_repeat, to_utc
from craft_stream.market.times import DAY, MILLISECOND, MINUTE, SECOND


class BlockTimes(NamedTuple):
    stamps: Stamps
    utc: Ints
    """In a repeated hour, the earlier of the two readings."""
    doubt: Ints
    """How much later the other reading is; 0 outside repeated hours."""


class RowTimes:
    """For each block in turn: ``read`` its times, then ``observe`` those of the good rows."""

    def __init__(
        self, table: RawTable, layout: Layout, timezone: str | None, report: ReadReport
    ) -> None:
        self._table = table
        self._layout = layout
        self._report = report
        self.zone = _zone_of(table, layout, timezone)
        self.direction = 0
        """1 for oldest first, -1 for newest first, 0 until the rows show which."""
        self._first_time: int | None = None
        self._first_offset = NAIVE
        self._first_lead = 0
        self._tally = StampTally(bool(layout.time_column and layout.time_column.date_only))

    @property
    def naive(self) -> bool:
        return self._first_offset == NAIVE

    @property
    def oldest_first(self) -> slice:
        return slice(None, None, self.direction or 1)

    def read(self, block: Block, labels: Labels | None, faults: list[Fault]) -> BlockTimes:
        """Adds to ``faults`` the cells that are no times. A table with no times gives zeros."""
        time_column = self._layout.time_column
        if not time_column:
            zeros = np.zeros(len(block.lines), np.int64)
            return BlockTimes(Stamps(zeros, np.full_like(zeros, NAIVE), zeros == 0), zeros, zeros)
        stamps = time_column.read(block.columns)
        utc, doubt = to_utc(stamps, self.zone)
        column = time_column.column
        if time_column.time_of_day is not None and not stamps.valid.all():
            has_date = time_column.format.read(block.columns[column]).valid
            bad_times = has_date & ~stamps.valid
            faults.append(Fault(bad_times, time_column.time_of_day, "is not a time of day"))
        expected = time_column.format.describe()
        faults.append(Fault(~stamps.valid, column, f"is not one of its {expected}"))
        skipped = f"never came in {self.zone}: the clocks skipped it, so check --timezone"
        faults.append(Fault(doubt < 0, column, skipped))
        if time_column.date_only and (timed := utc % DAY != 0).any():
            timed &= ~_is_newest(utc, stamps.valid, labels)
            faults.append(Fault(timed, column, "has a time, unlike the dates above"))
        if time_column.is_end:
            utc = _whole_close(utc, stamps.valid)
        return BlockTimes(stamps, utc, doubt)

    def observe(self, block: Block, times: BlockTimes, good: Bools, symbols: Ints | None) -> None:
        """``symbols`` has a number for each row's symbol, if the rows name their symbols."""
        rows = slice(None) if good.all() else good
        utc = times.utc[rows]
        if not len(utc):
            return
        local = times.stamps.local[rows]
        if symbols is not None:
            symbols = symbols[rows]
        if self._first_time is None:
            # In a file of dates that is newest first, the top row may be a live one.
            at_midnight = local % DAY == 0
            first = int(at_midnight.argmax()) if at_midnight.mean() > 0.5 else 0
            self._first_time = int(utc[first])
            self._first_offset = int(times.stamps.offset[rows][first])
            self._first_lead = int(local[first]) - self._first_time
        steps = np.diff(utc)
        if not self.direction:
            within = steps if symbols is None else steps[symbols[1:] == symbols[:-1]]
            self.direction = int(np.sign(np.sign(within).sum() or np.sign(steps).sum()))
        if not self._layout.is_ticks:
            self._tally.update(symbols, utc, local, block.lines[rows])
            return
        backwards = steps > 0 if self.direction < 0 else steps < 0
        self._report.count("out_of_order", int(np.count_nonzero(backwards)))
        if self.naive and not self.zone:
            place = self.placer(block.lines[rows][self.oldest_first])
            refuse_unzoned_repeat(utc[self.oldest_first], place)

    def placer(self, lines: Ints) -> Callable[[int], str]:
        """Names the file and line of a position in ``lines``."""
        return lambda position: self._table.place(lines[position])

    def bar_stamps(self) -> BarStamps | None:
        layout = self._layout
        if not layout.time_column or not layout.timed or layout.is_ticks:
            return None
        if self._first_time is None:
            return None
        return BarStamps(
            name=self._table.name,
            time_column=layout.time_column,
            at_open=layout.stamped_at_open,
            are_candles=layout.shape == "candles",
            has_symbol_row=layout.has_symbol_row,
            first_time=self._first_time,
            first_offset=self._first_offset,
            first_lead=self._first_lead,
            tally=self._tally,
        )


def _zone_of(table: RawTable, layout: Layout, timezone: str | None) -> tzinfo | None:
    """The zone of times written with no offset; None for UTC by default."""
    time_column = layout.time_column
    if not time_column or not layout.timed or time_column.date_only:
        return None
    return time_column.zone(table.name, timezone) or layout.assumed_zone


def _is_newest(times: Ints, valid: Bools, labels: Labels | None) -> Bools:
    """Whether each row is the newest of its symbol in the block."""
    symbols = np.zeros(len(times), np.int64) if labels is None else labels.codes
    newest = np.full(symbols.max() + 1, np.iinfo(np.int64).min)
    np.maximum.at(newest, symbols[valid], times[valid])
    return times == newest[symbols]


def _whole_close(times: Ints, valid: Bools) -> Ints:
    """A close time is often the last instant of its bar, as in 09:59:59.999 or 09:59:59."""
    if (times[valid] % MINUTE == MINUTE - SECOND).all():
        return times + SECOND
    return np.where(times % SECOND >= SECOND - MILLISECOND, (times // SECOND + 1) * SECOND, times)
