"""The moment at which each of a table's closes was known."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from craft_stream.arrays import Bools, Ints
from craft_stream.errors import InputError
from craft_stream.files.times.local_midnights import find_early_stamps
from craft_stream.files.times.spacing import Spacing, nearest_dates, period_ends, starts_its_period
from craft_stream.files.times.stamp_tally import StampTally
from craft_stream.files.times.time_column import TimeColumn
from craft_stream.market.times import DAY, HOUR, SECOND, format_duration

_STEPS_TO_TRUST = 20
_STEPS_TO_JUDGE = 10


@dataclass(frozen=True)
class BarStamps:
    """What is known of the stamps of one table of bars, once all its rows are read."""

    name: str
    time_column: TimeColumn
    at_open: bool
    """By the convention of its layout, a stamp marks the start of its bar."""
    are_candles: bool
    has_symbol_row: bool
    first_time: int
    first_offset: int
    """As written, or ``NAIVE``."""
    first_lead: int
    """Of the first row's clock over UTC."""
    tally: StampTally


@dataclass(frozen=True)
class BarCloses:
    """How one table's stamps become the times of its closes."""

    bar_size: int | None = None
    dated: bool = False
    """Each stamp stands for a whole day."""
    period: int = 0
    """The period that starts at each stamp, or 0 if the stamp is already its end."""
    lead: int = 0
    """Of the local midnights that stand for dates, over UTC."""
    assumption: str | None = None
    warning: str | None = None
    live_lines: tuple[int, ...] = ()
    """Live rows that fall within the bar before them, and so are no bars."""
    restamped: Mapping[int, int] = field(default_factory=dict)
    """The midnight that stands for the date of each other live row, by line."""

    def close_times(self, stamps: Ints) -> Ints:
        return period_ends(nearest_dates(stamps, self.lead) if self.dated else stamps, self.period)


def find_bar_closes(
    tables: Sequence[BarStamps], stamp: str | None, asked_size: int | None
) -> list[BarCloses]:
    """``tables`` have the same columns. One of few rows says little alone, so they are pooled."""
    spacings = [table.tally.spacing() for table in tables]
    pooled = Spacing()
    for spacing in spacings:
        pooled.steps += spacing.steps
    if not pooled.steps:
        pooled.observe(np.array([table.first_time for table in tables]))
    all_midnight = all(table.tally.all_midnight() for table in tables)
    found = []
    for table, own in zip(tables, spacings, strict=True):
        dated = _is_dated(table, stamp, all_midnight or bool(own.steps))
        alone = own.steps.total() >= _STEPS_TO_TRUST or dated != all_midnight
        spacing = own if alone and own.steps else pooled
        if dated:
            closes = _dated_closes(table, spacing, stamp, table.first_lead)
        else:
            closes = _timed_closes(table, spacing, stamp, asked_size)
        found.append(_with_live_rows(closes, table, own))
    return found


def _is_dated(table: BarStamps, stamp: str | None, midnight_tells: bool) -> bool:
    """Spreadsheets and pandas write a date as its midnight."""
    if table.time_column.date_only:
        return True
    if table.time_column.is_end or stamp == "close" or not table.tally.all_midnight():
        return False
    says_utc = table.time_column.format.kind == "text" and table.first_offset == 0
    if says_utc and not table.are_candles and not table.has_symbol_row:
        return False
    return midnight_tells


def _marks_open(table: BarStamps, stamp: str | None) -> bool:
    return stamp == "open" if stamp else table.at_open


def _dated_closes(table: BarStamps, spacing: Spacing, stamp: str | None, lead: int) -> BarCloses:
    size = spacing.bar_size(dated=True) or DAY
    first_date = int(nearest_dates(table.tally.first_times()[:1], lead)[0])
    if _marks_open(table, stamp) and size > DAY and (stamp or starts_its_period(first_date, size)):
        period = size
        assumption = "a date is the first day of its bar, which closes after its last (--stamp)"
    else:
        period = DAY
        assumption = "a date's close is known at the end of that day, midnight UTC"
    return BarCloses(size, True, period, lead, assumption)


def _timed_closes(
    table: BarStamps, spacing: Spacing, stamp: str | None, asked_size: int | None
) -> BarCloses:
    size = spacing.bar_size(dated=False)
    if table.time_column.is_end:
        closes = BarCloses(size)
    elif _marks_open(table, stamp):
        if not (size := size or asked_size):
            raise InputError(f"{table.name}: one candle does not show its length; give --bar")
        moved = f"times are opens, moved {format_duration(size)} to each candle's close (--stamp)"
        closes = BarCloses(size, period=size, assumption=moved)
    elif table.are_candles:
        closes = BarCloses(size)
    else:
        closes = BarCloses(size, assumption="times are when each close was known (--stamp)")
        if not stamp and size and size >= DAY - HOUR:
            return _unless_early(closes, table, spacing)
    if size and not asked_size and _has_no_bar_size(spacing, size):
        warning = (
            f"its times are irregular, yet each row is taken for a bar of {format_duration(size)}; "
            "give a longer --bar to make bars of one length"
        )
        return replace(closes, warning=warning)
    return closes


def _has_no_bar_size(spacing: Spacing, size: int) -> bool:
    is_a_grid = size % SECOND == 0 and all(step % size == 0 for step in spacing.steps)
    return spacing.steps.total() >= _STEPS_TO_JUDGE and not is_a_grid and spacing.is_irregular()


def _unless_early(closes: BarCloses, table: BarStamps, spacing: Spacing) -> BarCloses:
    """Daily closes may be stamped with the start of their day, in a zone that is not given."""
    early = None if table.first_lead else find_early_stamps(table.tally.first_times())
    if not early:
        return closes
    if early.lead is None:
        warning = (
            f"every time is {early.moment}, so each close may be that of the day which starts "
            "then; if it is, give --stamp open, and if it was known by then, --stamp close"
        )
        return replace(closes, warning=warning)
    assumption = (
        f"every time is {early.moment}, and stands for the date that starts then; its close is "
        "known at the end of that day, midnight UTC (--stamp)"
    )
    return replace(_dated_closes(table, spacing, None, early.lead), assumption=assumption)


def _with_live_rows(closes: BarCloses, table: BarStamps, spacing: Spacing) -> BarCloses:
    if not closes.bar_size:
        return closes
    before, newest = table.tally.last_rows()
    off_grid = table.tally.off_grid()
    if closes.dated:
        # A row at midnight shows its own clock; one at a local midnight in UTC does not.
        own_clock = closes.lead == table.first_lead
        dates = (newest["local"] if own_clock else newest["time"] + closes.lead) // DAY * DAY
        midnights = dates - closes.lead
        stamps = np.where(off_grid, midnights, newest["time"])
        previous_close = closes.close_times(before["time"])
        too_soon = (closes.close_times(stamps) <= previous_close) | (
            newest["time"] < previous_close
        )
    else:
        too_soon = newest["time"] - before["time"] < closes.bar_size
    live = (off_grid & too_soon) | _overlaps(closes, before["time"], newest["time"], spacing)
    restamped = {}
    if closes.dated:
        kept = off_grid & ~live
        restamped = dict(zip(newest["line"][kept].tolist(), midnights[kept].tolist(), strict=True))
    return replace(closes, live_lines=tuple(newest["line"][live].tolist()), restamped=restamped)


def _overlaps(closes: BarCloses, before: Ints, newest: Ints, spacing: Spacing) -> Bools:
    """Whether each newest row comes well inside the bar before it, as no earlier row does."""
    size = closes.bar_size or 0
    total = spacing.steps.total()
    steps = newest - before
    if total < _STEPS_TO_JUDGE or not (closes.dated or spacing.steps[size] > total / 2):
        return np.zeros(len(steps), bool)
    if closes.period == size:
        # The slack allows for daylight saving, and for a week that starts after a holiday.
        inside = period_ends(before, size) - newest > min(size // 5, 2 * DAY)
    else:
        inside = (size >= DAY) & (steps < DAY // 2)
    last_steps = Counter(steps.tolist())
    is_new = [spacing.steps[step] <= last_steps[step] for step in steps.tolist()]
    return inside & (steps > 0) & np.array(is_new, bool)
