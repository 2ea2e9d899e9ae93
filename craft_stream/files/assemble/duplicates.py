"""Rows that give one symbol two closes at one time."""

from collections.abc import Sequence

import numpy as np

from craft_stream.errors import InputError
from craft_stream.files.read_report import ReadReport
from craft_stream.files.rows.parsed_table import ParsedTable
from craft_stream.files.rows.records import Records
from craft_stream.files.times.zones import may_be_clock_change
from craft_stream.market.times import HOUR


def without_duplicates(
    records: Records,
    tables: Sequence[ParsedTable],
    names: list[str],
    choice: str,
    report: ReadReport,
) -> Records:
    """One close, and one record of volume alone, for each symbol and time."""
    times = records["time"]
    time_ranks = np.cumsum(np.diff(times, prepend=times[0]) > 0)
    # Equal keys mean the same time and symbol, and both with a close or both without.
    keys = 2 * (time_ranks * len(names) + records["symbol"]) + np.isnan(records["close"])
    if np.diff(np.sort(keys)).all():
        return records
    order = np.lexsort((records["line"], records["table"], keys))
    records = records[order]
    repeats = np.diff(keys[order]) == 0
    closes = records["close"]
    priced = repeats & ~np.isnan(closes[1:])
    conflicts = priced & ~np.isclose(closes[1:], closes[:-1], rtol=1e-12, atol=0)
    if conflicts.any() and choice == "refuse":
        at = int(conflicts.argmax())
        raise InputError(_conflict(records[at], records[at + 1], tables, names))
    report.count("conflicting_duplicate", conflicts.sum())
    report.count("duplicate", (priced & ~conflicts).sum())
    dropped = np.append(repeats, False) if choice == "last" else np.append(False, repeats)
    return records[~dropped]


def _conflict(one: Records, other: Records, tables: Sequence[ParsedTable], names: list[str]) -> str:
    first = tables[int(one["table"])]
    second = tables[int(other["table"])]
    earlier = first.table.place(int(one["line"]))
    if first is second:
        earlier = f"{first.table.unit} {one['line']}"
    time = int(one["time"])
    hint = ""
    unzoned = second.naive and not second.zone and second.has_times_of_day
    if unzoned and (may_be_clock_change(time) or may_be_clock_change(time - HOUR)):
        hint = ". If this local hour was repeated when the clocks went back, give --timezone"
    elif first is second and second.layout.symbol is None and _has_spare_columns(second):
        hint = ". If a column holds the symbols, name it with --columns"
    return (
        f"{second.table.place(int(other['line']))}: conflicting duplicate: "
        f"{names[int(one['symbol'])]} is {other['close']} here but {one['close']} at the same "
        f"time in {earlier}; keep one with --duplicates first or --duplicates last{hint}"
    )


def _has_spare_columns(parsed: ParsedTable) -> bool:
    return len(parsed.layout.names) > len(parsed.layout.request().columns)
