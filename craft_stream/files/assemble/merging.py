"""Records in order of time, into the bars of a panel."""

from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import NamedTuple

import numpy as np

from craft_stream.arrays import Ints
from craft_stream.errors import InputError
from craft_stream.files.assemble.chunks import blank_chunk, gathered, measures_of, rows_per_chunk
from craft_stream.files.assemble.spool import Spool
from craft_stream.files.read_report import ReadReport
from craft_stream.files.rows.records import BAR, Records
from craft_stream.files.settings import ReadSettings
from craft_stream.files.size_limits import MAX_BARS
from craft_stream.market.bars import BarColumns
from craft_stream.market.ticks import Ticks
from craft_stream.market.times import DAY, format_duration

_STRAYS = 3


class TickSpan(NamedTuple):
    """What a file of ticks with no ids covers."""

    first: int
    last: int
    name: str
    symbols: set[int]


def overlap_warning(spans: list[TickSpan]) -> list[str]:
    newest: dict[int, TickSpan] = {}
    for span in sorted(spans):
        for symbol in sorted(span.symbols):
            if symbol in newest and newest[symbol].last > span.first:
                return [
                    f"{newest[symbol].name} and {span.name} overlap in time; ticks that are in "
                    "both count twice towards volume, since they have no ids"
                ]
            newest[symbol] = span
    return []


def dense_chunks(records: Records, places: Ints, measures: list[str]) -> Iterator[Records]:
    """``places`` gives each symbol's column in the panel, or -1."""
    n_symbols = int(places.max()) + 1
    records = records[places[records["symbol"]] >= 0]
    times, rows = np.unique(records["time"], return_inverse=True)
    for first in range(0, len(times), step := rows_per_chunk(n_symbols)):
        span = slice(*np.searchsorted(rows, [first, first + step]))
        own = records[span]
        own_rows = rows[span] - first
        chunk = blank_chunk(min(step, len(times) - first), n_symbols, measures)
        chunk["time"] = times[first : first + step]
        for name in measures:
            known = ~np.isnan(own[name])
            chunk[name][own_rows[known], places[own["symbol"][known]]] = own[name][known]
        yield chunk[~np.isnan(chunk["close"]).all(axis=1)]


def as_records(chunk: Records, numbers: list[int], table: int) -> Records:
    """A chunk's bars as records; ``numbers`` has the symbol of each column."""
    rows, columns = np.nonzero(~np.isnan(chunk["close"]))
    records = np.zeros(len(rows), BAR)
    records["time"] = chunk["time"][rows]
    records["symbol"] = np.array(numbers)[columns]
    records["table"] = table
    for name in set(measures_of(chunk)) - {"variance"}:
        records[name] = chunk[name][rows, columns]
    return records


def bars_from_ticks(
    spool: Spool, places: Ints, size: int, settings: ReadSettings, returns: str, report: ReadReport
) -> Iterator[Records]:
    from craft_stream.market.builder import BarBuilder

    span = np.minimum(np.diff(spool.landmarks()), DAY).sum()
    if span // size > MAX_BARS:
        raise InputError(
            f"--bar {format_duration(size)} would make more than {MAX_BARS:,} bars, the limit"
        )
    n_symbols = int(places.max()) + 1
    builder = BarBuilder(n_symbols, size, settings, returns)

    def closed() -> Iterator[BarColumns]:
        batches = _tick_batches(spool, places, report)
        with closing(batches), ThreadPoolExecutor(1, "spool") as reader:
            coming = reader.submit(next, batches, None)
            while (ticks := coming.result()) is not None:
                coming = reader.submit(next, batches, None)
                yield builder.add_as_columns(ticks)
        yield builder.finish_as_columns()

    yield from gathered(closed(), n_symbols)
    for cause, number in builder.counters.items():
        report.count(cause, number)


def _tick_batches(spool: Spool, places: Ints, report: ReadReport) -> Generator[Ticks, None, None]:
    for number, window in enumerate(spool.windows()):
        own = window if number else _without_ancient_strays(window, report)
        columns = (np.ascontiguousarray(own[name]) for name in ("close", "volume", "id", "kind"))
        yield Ticks.of(np.ascontiguousarray(own["time"]), places.take(own["symbol"]), *columns)


def _without_ancient_strays(records: Records, report: ReadReport) -> Records:
    """Sorting puts a tick with a wrong year first, where it would start the history."""
    leaps = np.flatnonzero(np.diff(records["time"][: _STRAYS + 1]) > 300 * DAY)
    strays = int(leaps[-1]) + 1 if len(leaps) and len(records) > 10 * _STRAYS else 0
    report.count("late", strays)
    return records[strays:]
