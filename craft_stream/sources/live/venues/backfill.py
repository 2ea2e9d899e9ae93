"""Fetching one panel's past from its venue: bars from candles, or the trades themselves."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import NamedTuple

from craft_stream.clock import Clock
from craft_stream.errors import InputError, ServiceError
from craft_stream.market.bars import Bar
from craft_stream.market.candles import bars_from_candles
from craft_stream.market.feed import (
    MALFORMED,
    Candle,
    RequestRefusedError,
    TryAgainError,
    UnknownSymbolError,
)
from craft_stream.market.hours import bar_ends
from craft_stream.market.ticks import NO_ID, Trade
from craft_stream.market.times import MILLISECOND, MINUTE
from craft_stream.market.watermark import NEVER
from craft_stream.sources.live.panel_plans import PanelPlan
from craft_stream.sources.live.venues.delistings import Delistings
from craft_stream.sources.live.venues.venue import Venue

MAX_CANDLES = 50_000
MAX_TRADE_PAGES = 60
"""Both are for one symbol in one go."""
_LAST_PRICE_CANDLES = 3000
_WARM_UP_PATIENCE = 300.0
_LIVE_PATIENCE = 10.0

logger = logging.getLogger(__name__)


class PastBars(NamedTuple):
    bars: list[Bar]
    follows: bool
    """They reach back as far as was asked."""


class Backfill:
    def __init__(
        self,
        plan: PanelPlan,
        venue: Venue,
        delistings: Delistings,
        clock: Clock,
        has_actions: Callable[[], bool],
    ) -> None:
        """A panel that ``has_actions`` applies its own splits, so its candles are as traded."""
        self._plan = plan
        self._venue = venue
        self._delistings = delistings
        self._clock = clock
        self._has_actions = has_actions

    @property
    def listed_symbols(self) -> list[str]:
        return [s for s in self._plan.venue_symbols if s not in self._delistings.symbols]

    async def bars(self, after: int, until: int) -> PastBars | None:
        """The newest bars that end in (after, until], enough to fill the library.

        None if the venue has no candles to give. Raises ``TryAgainError`` if it may have later.
        """
        plan = self._plan
        if (size := plan.candle_size) is None:
            return None
        start = max(after - after % size, self._earliest_needed(until, size))
        patience = _LIVE_PATIENCE if until - start < 3 * plan.bar_size else _WARM_UP_PATIENCE
        fetch = plan.feed.traded_candles if self._has_actions() else plan.feed.candles
        with self._doing_without("candles"):
            candles: dict[str, list[Candle]] = {symbol: [] for symbol in plan.venue_symbols}
            for symbol in self.listed_symbols:
                with self._unless_delisted():
                    get = self._venue.rest.getter(symbol, patience)
                    candles[symbol] += await fetch(get, symbol, size, start, until)
            if not plan.feed.omits_quiet_candles:
                # Such a venue's history starts at its first candle, perhaps inside a bar.
                first = min((row.start for rows in candles.values() for row in rows), default=start)
                start = bar_ends(first - 1, plan.bar_size) if first > start else start
            reaches = start <= after
            bars = bars_from_candles(
                [[row for row in rows if row.start >= start] for rows in candles.values()],
                size,
                plan.bar_size,
                plan.options.read,
                plan.options.model.returns,
                after=after if reaches else NEVER,
                until=until if self._venue.clock.is_set else min(until, self._venue.clock.now()),
                omits_quiet=plan.feed.omits_quiet_candles,
            )
            return PastBars(bars[-plan.library_bars :], reaches and len(bars) <= plan.library_bars)
        return None

    async def last_price(self, symbol: str, now: int) -> tuple[float, int] | None:
        """The close of the symbol's last long candle with a trade, and when that candle ends."""
        feed = self._plan.feed
        if not (feed.rest_url and feed.candle_sizes):
            return None
        size = max(feed.candle_sizes)
        start = max(now - now % size - _LAST_PRICE_CANDLES * size, 0)
        what = f"the last price of {symbol}"
        with self._doing_without(what, TryAgainError), suppress(UnknownSymbolError):
            get = self._venue.rest.getter(symbol, _LIVE_PATIENCE)
            if traded := [c for c in await feed.candles(get, symbol, size, start, now) if c.volume]:
                return max(traded).close, max(traded).start + size
        return None

    async def trades(self, wanted: Mapping[str, tuple[int, int]], end: int) -> list[Trade] | None:
        """Each symbol's trades after its (id, time), up to ``end``; None unless all are had."""
        if not self._plan.feed.rest_url:
            return None
        trades: list[Trade] = []
        with self._doing_without("past trades", TryAgainError):
            for symbol, (last_id, start) in wanted.items():
                if symbol not in self._delistings.symbols:
                    with self._unless_delisted():
                        trades += await self._trades_of(symbol, last_id, start, end)
            return sorted(trades, key=lambda trade: (trade.time, trade.id))
        return None

    async def has_traded(self, symbol: str, since: int) -> bool | None:
        """Whether REST has a trade after ``since``; None if it cannot say at once."""
        if not self._plan.feed.rest_url:
            return None
        start = since + MILLISECOND  # REST may round its stamps
        end = max(self._venue.clock.now(), self._clock.now()) + MINUTE
        get = self._venue.rest.getter(symbol, _LIVE_PATIENCE, retry=False)
        try:
            return await self._plan.feed.has_traded(get, symbol, start, end)
        except UnknownSymbolError:
            return False
        except (NotImplementedError, TryAgainError, RequestRefusedError, ServiceError, *MALFORMED):
            return None

    async def _trades_of(self, symbol: str, last_id: int, start: int, end: int) -> list[Trade]:
        get = self._venue.rest.getter(symbol, _LIVE_PATIENCE)
        trades: list[Trade] = []
        pages = 0
        async for page in self._plan.feed.trades(get, symbol, start, end, last_id):
            in_time = (trade for trade in page if start <= trade.time <= end)
            trades += [trade for trade in in_time if last_id == NO_ID or trade.id > last_id]
            pages += 1
            if pages > MAX_TRADE_PAGES:
                raise RequestRefusedError(f"{symbol} has too many to fetch")
        return trades

    def _earliest_needed(self, until: int, candle_size: int) -> int:
        span = min(self._plan.library_span, MAX_CANDLES * candle_size)
        return max(self._plan.grid.start_of(until - span), 0)

    @contextmanager
    def _unless_delisted(self) -> Iterator[None]:
        try:
            yield
        except UnknownSymbolError as error:
            self._delistings.add(error)

    @contextmanager
    def _doing_without(self, what: str, *also_after: type[Exception]) -> Iterator[None]:
        name = self._plan.name
        expected: tuple[type[Exception], ...] = (RequestRefusedError, *also_after)
        try:
            yield
        except NotImplementedError:
            pass
        except expected as error:
            logger.warning("%s: going on without %s: %s.", name, what, error)
        except InputError:
            raise
        except MALFORMED as error:
            logger.warning("%s: going on without %s: a reply is malformed (%r).", name, what, error)
