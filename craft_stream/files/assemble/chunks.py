"""Many bars at once, as a structured array with a row a bar."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

import numpy as np

from craft_stream.files.rows.records import MEASURES, Records
from craft_stream.market.bars import Bar, BarColumns

_CELLS_PER_CHUNK = 20_000


def rows_per_chunk(n_symbols: int) -> int:
    return _CELLS_PER_CHUNK // n_symbols + 1


def blank_chunk(n_bars: int, n_symbols: int, measures: Iterable[str]) -> Records:
    columns: list[Any] = [(name, "f8", (n_symbols,)) for name in measures]
    chunk = np.zeros(n_bars, [("time", "i8"), ("after_gap", "i8"), *columns])
    for name, _, _ in columns:
        chunk[name] = np.nan
    return chunk


def measures_of(chunk: Records) -> list[str]:
    return [name for name in MEASURES if name in (chunk.dtype.names or ())]


def chunks_of(bars: Iterator[Bar], n_symbols: int) -> Iterator[Records]:
    while batch := list(islice(bars, rows_per_chunk(n_symbols))):
        chunk = blank_chunk(len(batch), n_symbols, MEASURES)
        chunk["time"] = [bar.time for bar in batch]
        chunk["after_gap"] = [bar.after_gap for bar in batch]
        unknown = np.full(n_symbols, np.nan)
        for name in MEASURES:
            columns = (getattr(bar, name) for bar in batch)
            chunk[name] = [unknown if column is None else column for column in columns]
        yield chunk


def gathered(runs: Iterable[BarColumns], n_symbols: int) -> Iterator[Records]:
    """The bar builder's short runs of bars, joined into chunks."""
    waiting: list[BarColumns] = []
    count = 0
    size = rows_per_chunk(n_symbols)
    for run in runs:
        if run.times:
            waiting.append(run)
            count += len(run.times)
        if count >= size:
            yield _joined(waiting, n_symbols)
            waiting = []
            count = 0
    if count:
        yield _joined(waiting, n_symbols)


def _joined(runs: list[BarColumns], n_symbols: int) -> Records:
    times, values, gaps = zip(*runs, strict=True)
    chunk = blank_chunk(sum(map(len, times)), n_symbols, MEASURES)
    chunk["time"] = list(chain(*times))
    chunk["after_gap"] = list(chain(*gaps))
    for name, measure in zip(MEASURES, np.concatenate(values, axis=1), strict=True):
        chunk[name] = measure
    return chunk


def carried(closes: Records, before: Records) -> Records:
    """``before``, and then each row with missing closes filled from the rows above."""
    closes = np.vstack([before, closes])
    rows = np.where(np.isnan(closes), 0, np.arange(len(closes))[:, None])
    return np.take_along_axis(closes, np.maximum.accumulate(rows, axis=0), axis=0)
