"""A venue's candles into a panel's bars, by the same rules as ticks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from craft_stream.market.bars import Bar
from craft_stream.market.builder import BarBuilder
from craft_stream.market.feed import Candle, Feed
from craft_stream.market.settings import BarSettings
from craft_stream.market.ticks import Ticks
from craft_stream.market.times import DAY, MINUTE
from craft_stream.market.watermark import NEVER

_VOLUME = 3
"""The column after a candle's high, low and close."""


def candle_size(feed: Feed, bar_size: int, has_hours: bool) -> int | None:
    """The venue's longest candle that never straddles two bars, or an open or a close."""
    sizes = [size for size in feed.candle_sizes if bar_size % size == 0 and DAY % size == 0]
    if has_hours and not (feed.has_sessions and DAY in sizes):
        sizes = [size for size in sizes if 30 * MINUTE % size == 0]
    return max(sizes, default=None)


def bars_from_candles(
    candles: Sequence[Sequence[Candle]],
    size: int,
    bar_size: int,
    settings: BarSettings,
    returns: str,
    *,
    after: int,
    until: int,
    omits_quiet: bool,
) -> list[Bar]:
    """The bars that end in (after, until], from one list of candles per symbol."""
    settings = settings.model_copy(update={"bad_print": 0.0, "grace": 0})
    builder = BarBuilder(len(candles), bar_size, settings, returns)
    builder.skip_to(after, follows=after != NEVER)
    # Pages may overlap; the later copy of a candle is the more complete.
    latest = {(row.start, symbol): row for symbol, rows in enumerate(candles) for row in rows}
    keys = sorted(key for key in latest if key[0] < until)
    times, symbols = np.array(keys, np.int64).reshape(-1, 2).T
    values = np.array([latest[key][1:] for key in keys], np.float64).reshape(-1, 4)
    if hours := builder.grid.hours:
        kept = hours.overlaps(times, times + size)
        times, symbols, values = times[kept], symbols[kept], values[kept]
        shut = ~hours.is_open(times)
        times[shut] = [hours.next_open(time) for time in times[shut].tolist()]
    covered = set(builder.grid.ends(times).tolist())

    traded = values[:, _VOLUME] != 0
    times, symbols, values = times[traded], symbols[traded], values[traded]
    # Each candle becomes three ticks: its high, its low, then its close with all the volume.
    sizes = np.outer(np.nan_to_num(values[:, _VOLUME]), [0, 0, 1])
    ticks = Ticks.of(times.repeat(3), symbols.repeat(3), values[:, :_VOLUME].ravel(), sizes.ravel())
    built = builder.add(ticks, until) + builder.advance(until)

    has_volume = not np.isnan(values[:, _VOLUME]).any()
    bars: list[Bar] = []
    for bar in built:
        if omits_quiet or bar.time in covered:
            outage = (
                not omits_quiet and after != NEVER and builder.grid.end_of(after) not in covered
            )
            volume = bar.volume if has_volume else None
            bars.append(replace(bar, volume=volume, variance=None, after_gap=outage))
            after = bar.time
    return bars
