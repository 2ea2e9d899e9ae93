"""Moving each table's stamps to the moment that its closes were known."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np

from craft_stream.arrays import Ints
from craft_stream.errors import InputError
from craft_stream.files.assemble.spool import Run, Spool
from craft_stream.files.rows.decode import Part
from craft_stream.files.settings import ReadSettings
from craft_stream.files.times.spacing import Spacing, period_ends, starts_its_period
from craft_stream.market.times import DAY, format_duration

_STEPS_TO_TRUST = 20


def move_to_closes(parts: Sequence[Part], spool: Spool, settings: ReadSettings) -> None:
    """Also sets each part's ``bar_size`` and ``dated``."""
    runs: dict[int, list[Run]] = defaultdict(list)
    for run in spool.runs:
        runs[run.rank[0]].append(run)
    families = defaultdict(list)
    for index, part in enumerate(parts):
        if part.layout.timed and not part.layout.is_ticks and part.first_time is not None:
            families[tuple(part.layout.names)].append((index, part))
    for family in families.values():
        # A file of a few rows says little of its spacing, so those with the same columns pool.
        pooled = Spacing()
        for _, part in family:
            pooled.steps += part.spacing.steps
        if not pooled.steps:
            pooled.observe(np.array([part.first_time for _, part in family]))
        all_midnight = all(part.all_midnight for _, part in family)
        for index, part in family:
            part.dated = _is_dated(part, settings, all_midnight)
            alone = part.spacing.steps.total() >= _STEPS_TO_TRUST or part.dated != all_midnight
            spacing = part.spacing if alone and part.spacing.steps else pooled
            part.bar_size = spacing.bar_size(part.dated)
            shift = _shift(part, settings)
            if part.dated or shift:
                spool.retime(runs[index], partial(_closes, part, shift))


def _is_dated(part: Part, settings: ReadSettings, all_midnight: bool) -> bool:
    """Spreadsheets and pandas write a date as its midnight."""
    timing = part.layout.timing
    assert timing
    if timing.date_only:
        return True
    if timing.is_end or settings.stamp == "close" or not part.all_midnight:
        return False
    says_utc = timing.clock.kind == "text" and part.first_offset == 0
    if says_utc and part.layout.shape != "candles" and not part.layout.has_symbol_row:
        return False
    return all_midnight or bool(part.spacing.steps)


def _shift(part: Part, settings: ReadSettings) -> int:
    """The period that starts at each stamp, or 0 if the stamp is already its end."""
    timing, size, note = part.layout.timing, part.bar_size, part.layout.assumptions.append
    assert timing and part.first_time is not None
    at_open = settings.stamp == "open" if settings.stamp else part.layout.stamped_at_open
    if part.dated:
        assert size
        date = int(_dates(part, np.array([part.first_time]))[0])
        if at_open and size > DAY and (settings.stamp or starts_its_period(date, size)):
            note("a date is the first day of its bar, which closes after its last (--stamp)")
            return size
        note("a date's close is known at the end of that day, midnight UTC")
        return DAY
    if timing.is_end or not at_open:
        if not timing.is_end and part.layout.shape != "candles":
            note("times are when each close was known (--stamp)")
        return 0
    if not (size := size or settings.bar):
        raise InputError(f"{part.table.name}: one candle does not show its length; give --bar")
    part.bar_size = size
    note(f"times are opens, moved {format_duration(size)} to each candle's close (--stamp)")
    return size


def _dates(part: Part, times: Ints) -> Ints:
    """Local midnights as the same dates in UTC."""
    return (times + part.first_lead + DAY // 2) // DAY * DAY


def _closes(part: Part, shift: int, times: Ints) -> Ints:
    return period_ends(_dates(part, times) if part.dated else times, shift)
