"""Which columns give a row's time, and in which zone."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo

import numpy as np

from craft_stream.errors import InputError
from craft_stream.files.formats.tables import Cells, Request, Table, Want, quoted
from craft_stream.files.layout.sample import Sample
from craft_stream.files.layout.vocabulary import is_unnamed, meaning, role_of
from craft_stream.files.rows.numbers import Kind
from craft_stream.files.times.time_format import Clock, find_clock, read_time_of_day
from craft_stream.files.times.time_text import NAIVE, Stamps, read_stamps
from craft_stream.files.times.zones import find_zone
from craft_stream.market.times import DAY

_TIME_OF_DAY = re.compile("time|zeit|uhrzeit|heure|hora|время", re.I)
_ZONE_IN_NAME = re.compile(r"[A-Za-z]+/[A-Za-z_]+|(?<![a-z])(?:utc|gmt)[-+][\d:]+|[a-z]+", re.I)


@dataclass
class Timing:
    column: int
    clock: Clock
    time_of_day: int | None = None
    compact_digits: int = 0
    is_end: bool = False
    """The column is the bar's close time."""
    zone: tzinfo | None = None
    """The zone that the file states."""

    @property
    def wants(self) -> dict[int, Want]:
        extra: dict[int, Want] = {} if self.time_of_day is None else {self.time_of_day: "time"}
        return {self.column: self.clock.want, **extra}

    @property
    def date_only(self) -> bool:
        return self.clock.date_only and self.time_of_day is None

    def read(self, columns: Mapping[int, Cells]) -> Stamps:
        date = self.clock.read(columns[self.column])
        if self.time_of_day is None:
            return date
        time = read_time_of_day(columns[self.time_of_day], self.compact_digits)
        offset = np.where(time.offset == NAIVE, date.offset, time.offset)
        return Stamps(date.local + time.local, offset, date.valid & time.valid)

    def sampled(self, sample: Sample) -> Stamps:
        """The sample's times. Any order of day and month will do to see how they are spaced."""
        cells = {column: sample.cells(column) for column in self.wants}
        orders = ("dmy", "mdy") if self.clock.date_mark else (None,)
        readings = [replace(self, clock=replace(self.clock, order=o)).read(cells) for o in orders]
        return max(readings, key=lambda stamps: stamps.valid.sum())


def find_timing(sample: Sample, names: list[str], columns: list[int]) -> Timing | None:
    """None for a table with no times, whose rows are counted."""
    named = sorted(
        (column for column in columns if role_of(names[column]) in ("time", "end")),
        key=lambda column: (role_of(names[column]) != "end", meaning(names[column])[1]),
    )
    others = [column for column in columns if column not in named and names[column] != "_"]
    written = [column for column in others if sample.kind(column) is Kind.TIME]
    unknown = [] if named or written else [at for at in others if not role_of(names[at])][:20]
    clocks = {
        column: clock
        for column in named + written + unknown
        if (clock := find_clock(names[column], sample.cells(column)))
        and clock.kind != "step"
        and (column in named + written or _is_time_index(sample, column, names[column], clock))
    }
    if len(named) > 1:
        # In a table with a date, a "Time" of 93000 is the time of day, not a serial number.
        exact = {at: clock for at, clock in clocks.items() if clock.kind != "serial"}
        clocks = exact or clocks
    if not clocks:
        return _step_timing(sample, names, columns, named)
    if unknown:
        # Trade ids can pass for epoch seconds, but hardly for a finer unit.
        clocks = dict(sorted(clocks.items(), key=lambda item: item[1].unit))
    column = min(clocks, key=lambda at: (_is_rounded(clocks[at]), clocks[at].date_only))
    timing = Timing(column, clocks[column], is_end=role_of(names[column]) == "end")
    stamps = timing.sampled(sample)
    if not (stamps.local[stamps.valid] % DAY).any():
        _add_time_of_day(timing, sample, [at for at in named + others if at != column], names)
    if _is_rounded(timing.clock):
        _check_rounded(timing, sample, stamps)
    timing.zone = _stated_zone(timing, names)
    return timing


def find_date_order(table: Table, timing: Timing, request: Request) -> str | None:
    """Reads on until one order of day, month and year fits more dates than the others."""
    misfits = Counter(dict.fromkeys(("dmy", "mdy", "ymd"), 0))
    travel = Counter(misfits)
    for block in table.blocks(request):
        for order in misfits:
            stamps = read_stamps(block.columns[timing.column], order)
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


def _is_rounded(clock: Clock) -> bool:
    return clock.kind == "epoch" and clock.precision > 0


def _is_time_index(sample: Sample, column: int, name: str, clock: Clock) -> bool:
    """Whether a column of numbers with no telling name is the time, not a price."""
    values = sample.numbers(column)
    steps = np.diff(values[np.isfinite(values)])
    ordered = len(steps) > 0 and max((steps >= 0).mean(), (steps <= 0).mean()) > 0.95
    if clock.kind == "serial":
        return ordered and is_unnamed(name)
    return ordered and (clock.kind == "text" or clock.modern)


def _add_time_of_day(timing: Timing, sample: Sample, columns: list[int], names: list[str]) -> None:
    for column in columns:
        texts = sample.texts(column)
        digits = 0
        if sample.kind(column) is Kind.NUMBER and _TIME_OF_DAY.match(names[column]):
            longest = max((len(text) for text in texts if text.isdigit()), default=0)
            digits = 0 if longest < 3 else 4 if longest <= 4 else 6 if longest <= 6 else 9
        elif sample.kind(column) is not Kind.TEXT:
            continue
        if (digits or ":" in texts[0]) and read_time_of_day(texts, digits).valid.mean() > 0.5:
            timing.time_of_day, timing.compact_digits = column, digits
            return


def _check_rounded(timing: Timing, sample: Sample, stamps: Stamps) -> None:
    if timing.clock.precision * 2 > DAY / 2 or stamps.valid.mean() < 0.9 or _is_one_day(stamps):
        raise InputError(
            f"{sample.table.place(sample.rows[0].line)}: the time "
            f"{quoted(sample.texts(timing.column)[0])} is an epoch that a spreadsheet has rounded, "
            "and the lost digits cannot be restored; use the original file, or format the column "
            "as a whole number before saving"
        )


def _is_one_day(stamps: Stamps) -> bool:
    return len(np.unique(stamps.local[stamps.valid])) < 2


def _stated_zone(timing: Timing, names: list[str]) -> tzinfo | None:
    if timing.clock.zone_name:
        return find_zone(timing.clock.zone_name)
    for column in timing.wants:
        if names[column].endswith("[G]"):
            return UTC
        for word in _ZONE_IN_NAME.findall(names[column]):
            if len(word) > 1 and not role_of(word) and (zone := find_zone(word)):
                return zone
    return None


def _step_timing(
    sample: Sample, names: list[str], columns: list[int], named: list[int]
) -> Timing | None:
    if {"year", "month"} <= {names[at].casefold() for at in columns}:
        raise InputError(
            f"{sample.table.name}: the year and the month are in separate columns; join them into "
            "one date, as in 2024-01-31"
        )
    counting = [at for at in columns if role_of(names[at]) == "step"]
    counting += [at for at in columns[:1] if is_unnamed(names[at]) or names[at].lower() in "nit"]
    garbled = [
        column
        for column in columns
        if sample.kind(column) is Kind.TEXT
        and names[column] != "_"
        and not role_of(names[column])
        and re.search(r"\d\d\D.*\d|\d{4}", sample.texts(column)[0])
    ]
    for column in named + garbled + counting:
        clock = find_clock("step" if column in counting else names[column], sample.cells(column))
        if clock and clock.kind == "step":
            return Timing(column, clock)
        if column not in counting:
            text = sample.texts(column)[0]
            cause = "has no date" if re.fullmatch(r"[\d:.]+:[\d:.]+", text) else "is not a time"
            raise InputError(
                f"{sample.table.place(sample.rows[0].line)}: {quoted(text)} in the column "
                f"{quoted(names[column])} {cause}; write times as 2024-01-31 or "
                "2024-01-31 09:30:00, or leave the column out with --columns"
            )
    return None
