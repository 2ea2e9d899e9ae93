"""The length of the panel's bars, from those of its tables."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from craft_stream.errors import InputError
from craft_stream.files.assemble.spool import Spool
from craft_stream.files.read_report import ReadReport
from craft_stream.files.rows.parsed_table import ParsedTable
from craft_stream.files.rows.records import Records
from craft_stream.files.settings import ReadSettings
from craft_stream.files.times.bar_close import BarCloses, BarStamps, find_bar_closes
from craft_stream.market.times import DAY, format_duration


def with_bar_closes(tables: Sequence[ParsedTable], settings: ReadSettings) -> list[ParsedTable]:
    """The tables, each with its bar size and the way from its stamps to its close times."""
    by_columns: dict[tuple[str, ...], dict[int, BarStamps]] = defaultdict(dict)
    for index, parsed in enumerate(tables):
        if parsed.stamps:
            by_columns[tuple(parsed.layout.names)][index] = parsed.stamps
    settled = list(tables)
    for alike in by_columns.values():
        found = find_bar_closes(list(alike.values()), settings.stamp, settings.bar)
        for index, closes in zip(alike, found, strict=True):
            settled[index] = replace(tables[index], closes=closes)
    return settled


def move_to_closes(bars: Spool, tables: Sequence[ParsedTable], report: ReadReport) -> None:
    runs = defaultdict(list)
    for run in bars.runs:
        runs[run.rank[0]].append(run)
    for index, own in runs.items():
        closes = tables[index].closes
        report.count("live_row", len(closes.live_lines))
        if closes.period or closes.live_lines:
            bars.rewrite(partial(_at_closes, closes), own)


def _at_closes(closes: BarCloses, records: Records) -> Records:
    if closes.live_lines:
        records = records[~np.isin(records["line"], closes.live_lines)]
    if closes.restamped:
        for at in np.flatnonzero(np.isin(records["line"], list(closes.restamped))).tolist():
            records["time"][at] = closes.restamped[int(records["line"][at])]
    records["time"] = closes.close_times(records["time"])
    return records


def panel_bar_sizes(
    tables: Sequence[ParsedTable], asked: int | None, report: ReadReport
) -> tuple[int | None, int | None]:
    """The tables' own bar size, and the one to resample to, if any."""
    if not tables[0].layout.timed:
        return None, None
    sizes = sorted(
        {size for own in tables if (size := own.closes.bar_size) and not own.holds_volumes}
    )
    if not sizes:
        return asked or DAY, None
    longest = sizes[-1]
    if asked and asked < longest:
        coarse = next(own for own in tables if own.closes.bar_size == longest)
        assert coarse.stamps
        shortest_step = min(coarse.stamps.tally.spacing().steps, default=longest)
        if coarse.closes.dated or shortest_step > asked:
            raise InputError(
                f"--bar {format_duration(asked)} is shorter than the bars of "
                f"{coarse.table.name}, which are {format_duration(longest)}"
            )
    if len(sizes) > 1 and not asked:
        listed = " and ".join(map(format_duration, sizes))
        report.warnings.append(f"the files have bars of {listed}; all become the longest")
        asked = longest
    return min(sizes[0], asked or sizes[0]), asked
