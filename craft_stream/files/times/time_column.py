"""Which columns give a row's time, and in which zone."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np

from craft_stream.errors import InputError
from craft_stream.files.cells.numbers import Kind
from craft_stream.files.cells.stamps import NAIVE, Stamps, read_stamps
from craft_stream.files.cells.vocabulary import is_unnamed, meaning, role_of
from craft_stream.files.formats.raw_table import Cells, CellType, ColumnRequest, RawTable, quoted
from craft_stream.files.formats.sample import Sample
from craft_stream.files.times.stated_zone import StatedZone, zone_beside_rows, zone_in_name
from craft_stream.files.times.time_format import TimeFormat, find_time_format, read_time_of_day
from craft_stream.files.times.zones import find_zone
from craft_stream.market.times import DAY

_TIME_OF_DAY = re.compile("time|zeit|uhrzeit|heure|hora|время", re.I)
_HHMM = 4
_HHMMSS = 6
_HHMMSSFFF = 9


@dataclass
class TimeColumn:
    """Where a table keeps its times, and how to read them."""

    column: int
    format: TimeFormat
    time_of_day: int | None = None
    """The column of the time of day, if the date stands apart."""
    compact_digits: int = 0
    """The full length of a time of day written with no colons, such as 6 for 93000."""
    is_end: bool = False
    """The column is the bar's close time."""
    own_zone: StatedZone | None = None
    """Stated in the stamps or the column's name."""
    noted_zone: StatedZone | None = None
    """Stated elsewhere in the file, and so less surely of these times."""

    @property
    def cell_types(self) -> dict[int, CellType]:
        extra: dict[int, CellType] = {} if self.time_of_day is None else {self.time_of_day: "time"}
        return {self.column: self.format.cell_type, **extra}

    @property
    def date_only(self) -> bool:
        return self.format.date_only and self.time_of_day is None

    def read(self, columns: Mapping[int, Cells]) -> Stamps:
        date = self.format.read(columns[self.column])
        if self.time_of_day is None:
            return date
        time = read_time_of_day(columns[self.time_of_day], self.compact_digits)
        offset = np.where(time.offset == NAIVE, date.offset, time.offset)
        return Stamps(date.local + time.local, offset, date.valid & time.valid)

    def zone(self, place: str, given: str | None) -> tzinfo | None:
        """The zone of times written with no offset, if the file or ``--timezone`` names one."""
        if self.date_only:
            return None
        if self.own_zone and self.own_zone.zone:
            return self.own_zone.zone
        if given:
            return find_zone(given)
        stated = self.own_zone or self.noted_zone
        is_needed = self.format.zone_name or not self.format.has_offset
        if stated and not stated.zone and is_needed:
            raise InputError(f"{place}: the zone {quoted(stated.text)} is unclear; give --timezone")
        return stated.zone if stated else None

    def with_date_order(self, order: str | None) -> "TimeColumn":
        return replace(self, format=replace(self.format, order=order))

    def sampled(self, sample: Sample) -> Stamps:
        """The sample's times. Any order of day and month will do to see how they are spaced."""
        cells = {column: sample.cells(column) for column in self.cell_types}
        orders = ("dmy", "mdy") if self.format.date_mark else (None,)
        readings = [self.with_date_order(order).read(cells) for order in orders]
        return max(readings, key=lambda stamps: stamps.valid.sum())


def find_time_column(sample: Sample, names: list[str], columns: list[int]) -> TimeColumn | None:
    """None for a table with no times, whose rows are counted."""
    named = sorted(
        (column for column in columns if role_of(names[column]) in ("time", "end")),
        key=lambda column: (role_of(names[column]) != "end", meaning(names[column])[1]),
    )
    others = [column for column in columns if column not in named and names[column] != "_"]
    written = [column for column in others if sample.kind(column) is Kind.TIME]
    unknown = [] if named or written else [at for at in others if not role_of(names[at])][:20]
    formats = {
        column: time_format
        for column in named + written + unknown
        if (time_format := find_time_format(names[column], sample.cells(column)))
        and time_format.kind != "step"
        and (
            column in named + written or _is_time_index(sample, column, names[column], time_format)
        )
    }
    if len(named) > 1:
        # In a table with a date, a "Time" of 93000 is the time of day, not a serial number.
        exact = {
            at: time_format for at, time_format in formats.items() if time_format.kind != "serial"
        }
        formats = exact or formats
    if not formats:
        return _step_column(sample, names, columns, named)
    if unknown:
        # Trade ids can pass for epoch seconds, but hardly for a finer unit.
        formats = dict(sorted(formats.items(), key=lambda item: item[1].unit))
    column = min(formats, key=lambda at: (_is_rounded(formats[at]), formats[at].date_only))
    time_column = TimeColumn(column, formats[column], is_end=role_of(names[column]) == "end")
    stamps = time_column.sampled(sample)
    if not (stamps.local[stamps.valid] % DAY).any():
        _add_time_of_day(time_column, sample, [at for at in named + others if at != column], names)
    if _is_rounded(time_column.format):
        _check_rounded(time_column, sample, stamps)
    _find_zones(time_column, sample, names)
    return time_column


def find_date_order(table: RawTable, time_column: TimeColumn, request: ColumnRequest) -> str | None:
    """Reads on until one order of day, month and year fits more dates than the others."""
    misfits = Counter(dict.fromkeys(("dmy", "mdy", "ymd"), 0))
    travel = Counter(misfits)
    for block in table.blocks(request):
        for order in misfits:
            stamps = read_stamps(block.columns[time_column.column], order)
            misfits[order] += int((~stamps.valid).sum())
            travel[order] += int(np.abs(np.diff(stamps.local[stamps.valid] // DAY)).sum())
        best = [order for order, count in misfits.items() if count == min(misfits.values())]
        if "ymd" in best and len(best) > 1:
            # Read the wrong way round, 24/01/15 and 24/01/16 are a year apart.
            rivals = [order for order in best if order != "ymd"]
            wins = travel["ymd"] * 10 < min(travel[order] for order in rivals)
            loses = travel["ymd"] > 10 * min(travel[order] for order in rivals)
            best = ["ymd"] if wins else rivals if loses else best
        if len(best) == 1:
            return best[0]
    return None


def _is_rounded(time_format: TimeFormat) -> bool:
    return time_format.kind == "epoch" and time_format.precision > 0


def _is_time_index(sample: Sample, column: int, name: str, time_format: TimeFormat) -> bool:
    """Whether a column of numbers with no telling name is the time, not a price."""
    ordered = sample.is_ordered(column)
    if time_format.kind == "serial":
        return ordered and is_unnamed(name)
    return ordered and (time_format.kind == "text" or time_format.modern)


def _add_time_of_day(
    time_column: TimeColumn, sample: Sample, columns: list[int], names: list[str]
) -> None:
    for column in columns:
        texts = sample.texts(column)
        digits = 0
        if sample.kind(column) is Kind.NUMBER and _TIME_OF_DAY.match(names[column]):
            longest = max((len(text) for text in texts if text.isdigit()), default=0)
            if longest >= 3:
                digits = next((full for full in (_HHMM, _HHMMSS) if longest <= full), _HHMMSSFFF)
        elif sample.kind(column) is not Kind.TEXT:
            continue
        if (digits or ":" in texts[0]) and read_time_of_day(texts, digits).valid.mean() > 0.5:
            time_column.time_of_day = column
            time_column.compact_digits = digits
            return


def _check_rounded(time_column: TimeColumn, sample: Sample, stamps: Stamps) -> None:
    if (
        time_column.format.precision * 2 > DAY / 2
        or stamps.valid.mean() < 0.9
        or _is_one_day(stamps)
    ):
        raise InputError(
            f"{sample.table.place(sample.rows[0].line)}: the time "
            f"{quoted(sample.texts(time_column.column)[0])} is an epoch that a spreadsheet has "
            "rounded, and the lost digits cannot be restored; use the original file, or format the "
            "column as a whole number before saving"
        )


def _is_one_day(stamps: Stamps) -> bool:
    return len(np.unique(stamps.local[stamps.valid])) < 2


def _find_zones(time_column: TimeColumn, sample: Sample, names: list[str]) -> None:
    if written := time_column.format.zone_name:
        time_column.own_zone = StatedZone(written, find_zone(written))
    else:
        in_names = (zone_in_name(names[column]) for column in time_column.cell_types)
        time_column.own_zone = next(filter(None, in_names), None)
    if not (time_column.own_zone or time_column.date_only or time_column.format.has_offset):
        time_column.noted_zone = zone_beside_rows(sample, names, time_column.column)


def _may_count_rows(sample: Sample, name: str, column: int) -> bool:
    """In capitals, the usual letters for a row's number are tickers too."""
    if name in ("N", "I", "T"):
        return sample.is_ordered(column)
    return is_unnamed(name) or name in ("n", "i", "t")


def _step_column(
    sample: Sample, names: list[str], columns: list[int], named: list[int]
) -> TimeColumn | None:
    if {"year", "month"} <= {names[at].casefold() for at in columns}:
        raise InputError(
            f"{sample.table.name}: the year and the month are in separate columns; join them into "
            "one date, as in 2024-01-31"
        )
    counting = [at for at in columns if role_of(names[at]) == "step"]
    counting += [at for at in columns[:1] if _may_count_rows(sample, names[at], at)]
    garbled = [
        column
        for column in columns
        if sample.kind(column) is Kind.TEXT
        and names[column] != "_"
        and not role_of(names[column])
        and re.search(r"\d\d\D.*\d|\d{4}", sample.texts(column)[0])
    ]
    for column in named + garbled + counting:
        time_format = find_time_format(
            "step" if column in counting else names[column], sample.cells(column)
        )
        if time_format and time_format.kind == "step":
            return TimeColumn(column, time_format)
        if column not in counting:
            text = sample.texts(column)[0]
            cause = "has no date" if re.fullmatch(r"[\d:.]+:[\d:.]+", text) else "is not a time"
            raise InputError(
                f"{sample.table.place(sample.rows[0].line)}: {quoted(text)} in the column "
                f"{quoted(names[column])} {cause}; write times as 2024-01-31 or "
                "2024-01-31 09:30:00, or, if the rows are one bar each and oldest first, leave the "
                "column out with --columns"
            )
    return None
