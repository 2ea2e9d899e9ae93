"""Records in order of time, into the bars of a panel."""

from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import NamedTuple

import numpy as np

from craft_stream.arrays import Ints
from craft_stream.errors import InputError
from craft_stream.files.assemble.chunks import blank_chunk, gathered, measures_of, rows_a_chunk
from craft_stream.files.assemble.spool import BAR, Records, Spool
from craft_stream.files.findings import Findings
from craft_stream.files.limits import MAX_BARS
from craft_stream.files.rows.decode import Part
from craft_stream.files.settings import ReadSettings
from craft_stream.files.times.local_time import may_be_clock_change
from craft_stream.files.times.time_text import NAIVE
from craft_stream.market.bars import BarColumns
from craft_stream.market.ticks import Ticks
from craft_stream.market.times import DAY, HOUR, format_duration

_STRAYS = 3


class Tape(NamedTuple):
    """What a file of ticks with no ids covers."""

    first: int
    last: int
    name: str
    symbols: set[int]


def overlap_warning(tapes: list[Tape]) -> list[str]:
    newest: dict[int, Tape] = {}
    for tape in sorted(tapes):
        for symbol in sorted(tape.symbols):
            if symbol in newest and newest[symbol].last > tape.first:
                return [
                    f"{newest[symbol].name} and {tape.name} overlap in time; ticks that are in "
                    "both count twice towards volume, since they have no ids"
                ]
            newest[symbol] = tape
    return []


def without_duplicates(
    records: Records, parts: Sequence[Part], names: list[str], choice: str, findings: Findings
) -> Records:
    """One close, and one record of volume alone, for each symbol and time."""
    times = records["time"]
    keys = (np.cumsum(np.diff(times, prepend=times[0]) > 0) * len(names) + records["symbol"]) * 2
    keys += np.isnan(records["close"])
    if np.diff(np.sort(keys)).all():
        return records
    order = np.lexsort((records["line"], records["part"], keys))
    records, repeats = records[order], np.diff(keys[order]) == 0
    closes = records["close"]
    priced = repeats & ~np.isnan(closes[1:])
    conflicts = priced & ~np.isclose(closes[1:], closes[:-1], rtol=1e-12, atol=0)
    if conflicts.any() and choice == "refuse":
        at = int(conflicts.argmax())
        raise InputError(_conflict(records[at], records[at + 1], parts, names))
    findings.count("conflicting_duplicate", conflicts.sum())
    findings.count("duplicate", (priced & ~conflicts).sum())
    return records[~(np.append(repeats, False) if choice == "last" else np.append(False, repeats))]


def _conflict(one: Records, other: Records, parts: Sequence[Part], names: list[str]) -> str:
    first, part = parts[int(one["part"])], parts[int(other["part"])]
    earlier = first.table.place(int(one["line"]))
    if first is part:
        earlier = f"{first.table.unit} {one['line']}"
    time, hint = int(one["time"]), ""
    unzoned = part.first_offset == NAIVE and not part.zone and part.layout.timed and not part.dated
    if unzoned and (may_be_clock_change(time) or may_be_clock_change(time - HOUR)):
        hint = ". If this local hour was repeated when the clocks went back, give --timezone"
    elif first is part and part.layout.symbol is None and _has_spare_columns(part):
        hint = ". If a column holds the symbols, name it with --columns"
    return (
        f"{part.table.place(int(other['line']))}: conflicting duplicate: "
        f"{names[int(one['symbol'])]} is {other['close']} here but {one['close']} at the same "
        f"time in {earlier}; keep one with --duplicates first or --duplicates last{hint}"
    )


def _has_spare_columns(part: Part) -> bool:
    return len(part.layout.names) > len(part.layout.request().columns)


def dense_chunks(records: Records, places: Ints, measures: list[str]) -> Iterator[Records]:
    """``places`` gives each symbol's column in the panel, or -1."""
    n_symbols = int(places.max()) + 1
    records = records[places[records["symbol"]] >= 0]
    times, rows = np.unique(records["time"], return_inverse=True)
    for first in range(0, len(times), step := rows_a_chunk(n_symbols)):
        span = slice(*np.searchsorted(rows, [first, first + step]))
        own, own_rows = records[span], rows[span] - first
        chunk = blank_chunk(min(step, len(times) - first), n_symbols, measures)
        chunk["time"] = times[first : first + step]
        for name in measures:
            known = ~np.isnan(own[name])
            chunk[name][own_rows[known], places[own["symbol"][known]]] = own[name][known]
        yield chunk[~np.isnan(chunk["close"]).all(axis=1)]


def as_records(chunk: Records, numbers: list[int], part: int) -> Records:
    rows, columns = np.nonzero(~np.isnan(chunk["close"]))
    records = np.zeros(len(rows), BAR)
    records["time"], records["symbol"] = chunk["time"][rows], np.array(numbers)[columns]
    records["part"] = part
    for name in set(measures_of(chunk)) - {"variance"}:
        records[name] = chunk[name][rows, columns]
    return records


def bars_from_ticks(
    spool: Spool, places: Ints, size: int, settings: ReadSettings, returns: str, findings: Findings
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
        batches = _tick_batches(spool, places, findings)
        with closing(batches), ThreadPoolExecutor(1, "spool") as reader:
            coming = reader.submit(next, batches, None)
            while (ticks := coming.result()) is not None:
                coming = reader.submit(next, batches, None)
                yield builder.add_as_columns(ticks)
        yield builder.finish_as_columns()

    yield from gathered(closed(), n_symbols)
    for cause, number in builder.counters.items():
        findings.count(cause, number)


def _tick_batches(spool: Spool, places: Ints, findings: Findings) -> Generator[Ticks, None, None]:
    for number, window in enumerate(spool.windows()):
        own = window if number else _without_ancient_strays(window, findings)
        columns = (np.ascontiguousarray(own[name]) for name in ("close", "volume", "id", "kind"))
        yield Ticks.of(np.ascontiguousarray(own["time"]), places.take(own["symbol"]), *columns)


def _without_ancient_strays(records: Records, findings: Findings) -> Records:
    """Sorting puts a tick with a wrong year first, where it would start the history."""
    leaps = np.flatnonzero(np.diff(records["time"][: _STRAYS + 1]) > 300 * DAY)
    strays = int(leaps[-1]) + 1 if len(leaps) and len(records) > 10 * _STRAYS else 0
    findings.count("late", strays)
    return records[strays:]
