"""Bars into longer bars, and within trading hours."""

from collections.abc import Iterable, Iterator

import numpy as np

from craft_stream.arrays import Ints
from craft_stream.files.assemble.chunks import blank_chunk, carried, measures_of
from craft_stream.files.read_report import ReadReport
from craft_stream.files.rows.records import Records
from craft_stream.market.hours import TradingHours, bar_ends
from craft_stream.market.times import DAY


def within_hours(
    chunks: Iterable[Records], size: int, hours: TradingHours, report: ReadReport
) -> Iterator[Records]:
    for chunk in chunks:
        kept = hours.overlaps(chunk["time"] - size, chunk["time"])
        report.count("outside_hours", (~kept).sum())
        yield chunk[kept]


def resample(
    chunks: Iterable[Records], source_size: int, size: int, hours: TradingHours | None
) -> Iterator[Records]:
    """Each bar goes into the first longer bar that ends no earlier than it does."""
    unfinished = last = None
    for chunk in filter(len, chunks):
        if last is None:
            last = np.full(chunk["close"].shape[1], np.nan)
        if size > source_size and "variance" not in measures_of(chunk):
            closes = carried(chunk["close"], last)
            chunk = _with_variance(chunk, closes)
            last = closes[-1]
        chunk["time"] = _ends(chunk["time"], source_size, size, hours)
        merged = _merge(chunk if unfinished is None else np.concatenate([unfinished, chunk]))
        yield merged[:-1]
        unfinished = merged[-1:]
    if unfinished is not None:
        yield unfinished


def _ends(times: Ints, source_size: int, size: int, hours: TradingHours | None) -> Ints:
    if not hours or source_size >= DAY:
        return bar_ends(times - 1, size)
    # A session's last candle may be stamped after the close, and still belongs to that day.
    overhangs = (size >= DAY) & ~hours.is_open(times - 1)
    return hours.bar_ends(np.where(overhangs, times - source_size, times - 1), size)


def _with_variance(chunk: Records, closes: Records) -> Records:
    wider = blank_chunk(len(chunk), closes.shape[1], [*measures_of(chunk), "variance"])
    for name in chunk.dtype.names or ():
        wider[name] = chunk[name]
    with np.errstate(over="ignore"):
        wider["variance"] = (chunk["close"] - closes[:-1]) ** 2
    return wider


def _merge(chunk: Records) -> Records:
    """Rows of equal time as one."""
    starts = np.flatnonzero(np.diff(chunk["time"], prepend=chunk["time"][0] - 1))
    merged = chunk[starts]
    merged["after_gap"] = np.maximum.reduceat(chunk["after_gap"], starts)
    for name in measures_of(chunk):
        values = chunk[name]
        known = ~np.isnan(values)
        if name == "close":
            known_rows = np.where(known, np.arange(len(chunk))[:, None], 0)
            newest = np.maximum.reduceat(known_rows, starts)
            result = np.take_along_axis(values, newest, axis=0)
        elif name in ("high", "low"):
            result = (np.fmax if name == "high" else np.fmin).reduceat(values, starts)
        else:
            result = np.add.reduceat(np.where(known, values, 0), starts)
        merged[name] = np.where(np.logical_or.reduceat(known, starts), result, np.nan)
    return merged
