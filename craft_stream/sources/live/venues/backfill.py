"""Fetching one panel's past from its venue: bars from candles, or the trades themselves."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from craft_stream.errors import InputError
from craft_stream.market.bars import Bar
from craft_stream.market.candles import bars_from_candles
from craft_stream.market.hours import bar_ends
from craft_stream.market.ticks import Trade
from craft_stream.market.times import DAY
from craft_stream.market.watermark import NEVER
from craft_stream.sources.live.panel_plans import PanelPlan
from craft_stream.sources.live.venues.rest import RestUnavailableError
from craft_stream.sources.live.venues.venue import Venue

MAX_CANDLES = 50_000
MAX_TRADE_PAGES = 60
"""Both are for one symbol in one go."""
_WARM_UP_PATIENCE = 300.0
_LIVE_PATIENCE = 10.0

logger = logging.getLogger(__name__)


class Backfill:
    def __init__(self, plan: PanelPlan, venue: Venue) -> None:
        self._plan = plan
        self._venue = venue
        self._has_sessions = bool(plan.options.read.calendar) or plan.feed.has_sessions

    async def bars(self, after: int, until: int) -> tuple[list[Bar], bool] | None:
        """The newest bars that end in (after, until], enough to fill the library, and whether
        they reach back to ``after``. None if candles cannot be had.
        """
        plan = self._plan
        size = plan.candle_size
        if size is None:
            return None
        span = plan.library_bars * plan.bar_size
        if self._has_sessions:
            # Enough for a market that trades a sixth of the time, and a long weekend.
            span = (span * 3 // 2 if plan.bar_size >= DAY else span * 6) + 5 * DAY
        earliest = bar_ends(max(until - min(span, MAX_CANDLES * size), 0), plan.bar_size)
        earliest = max(earliest - plan.bar_size, 0)
        start = max(after - after % size, earliest)
        patience = _LIVE_PATIENCE if until - start < 3 * plan.bar_size else _WARM_UP_PATIENCE
        with self._doing_without("candles"):
            candles = []
            for symbol in plan.venue_symbols:
                get = self._venue.rest.getter(symbol, patience)
                candles.append(list(await plan.feed.candles(get, symbol, size, start, until)))
            if not plan.feed.omits_quiet_candles:
                # Such a venue's history starts at its first candle, perhaps inside a bar.
                first = min((row.start for rows in candles for row in rows), default=start)
                start = bar_ends(first - 1, plan.bar_size) if first > start else start
            reaches = start <= after
            bars = bars_from_candles(
                [[row for row in rows if row.start >= start] for rows in candles],
                size,
                plan.bar_size,
                plan.options.read,
                plan.options.model.returns,
                after=after if reaches else NEVER,
                until=until if self._venue.clock.is_set else min(until, self._venue.clock.now()),
                omits_quiet=plan.feed.omits_quiet_candles,
            )
            return bars[-plan.library_bars :], reaches and len(bars) <= plan.library_bars
        return None

    async def trades(self, wanted: Mapping[str, tuple[int, int]], end: int) -> list[Trade] | None:
        """Each symbol's trades after its (id, time), up to ``end``; None unless all are had."""
        if not self._plan.feed.rest_url:
            return None
        trades: list[Trade] = []
        with self._doing_without("past trades"):
            for symbol, (last_id, start) in wanted.items():
                get = self._venue.rest.getter(symbol, _LIVE_PATIENCE)
                pages = 0
                async for page in self._plan.feed.trades(get, symbol, start, end, last_id):
                    trades += [t for t in page if start <= t.time <= end and t.id > last_id]
                    pages += 1
                    if pages > MAX_TRADE_PAGES:
                        raise RestUnavailableError(f"{symbol} has too many to fetch")
            return sorted(trades, key=lambda trade: (trade.time, trade.id))
        return None

    @contextmanager
    def _doing_without(self, what: str) -> Iterator[None]:
        name = self._plan.spec.name
        try:
            yield
        except NotImplementedError:
            pass
        except RestUnavailableError as error:
            logger.warning("%s: going on without %s: %s.", name, what, error)
        except InputError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
            logger.warning(
                "%s: going on without %s: the reply is malformed (%r).", name, what, error
            )
