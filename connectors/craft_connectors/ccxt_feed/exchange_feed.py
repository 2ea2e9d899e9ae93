"""``--feed ccxt:EXCHANGE``: trades, candles and refills through ccxt's unified methods."""

import asyncio
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from email.utils import parsedate_to_datetime
from math import nan
from typing import Any

from craft_connectors.ccxt_feed import exchanges
from craft_connectors.ccxt_feed.exchanges import Exchange, find_market, plain_errors, to_trade
from craft_connectors.ccxt_feed.trade_stream import TradeStream
from craft_stream.clock import SYSTEM_CLOCK
from craft_stream.errors import InputError
from craft_stream.market.feed import (
    Candle,
    Get,
    LibraryFeed,
    RequestRefusedError,
    TryAgainError,
)
from craft_stream.market.ticks import Trade
from craft_stream.market.times import MILLISECOND, from_datetime
from craft_stream.settings import parse_duration

_TIMEFRAMES = ("1m", "3m", "5m", "15m", "30m", "1h", "2h", "4h", "6h", "12h", "1d")
_USUAL_CANDLES_PER_PAGE = 100
_MOST_CANDLES_PER_PAGE = 1000
_TRADES_PER_PAGE = 500
_MARKETS_KEPT_SECONDS = 600.0


class CcxtFeed(LibraryFeed):
    comparable_ids = False
    omits_quiet_candles = False
    request_interval = 0.0  # ccxt paces its own requests

    def __init__(self, venue: str) -> None:
        super().__init__(venue.lower())
        self._kind = exchanges.exchange_class(self.venue)
        usual = self._kind()
        if not usual.has.get("watchTrades"):
            raise InputError(f"--feed: ccxt cannot stream trades from {usual.name}")
        # A few exchanges give their websocket's address only on request.
        self.rest_url = exchanges.first_address(usual, "http")
        self.url = exchanges.first_address(usual, "ws") or self.rest_url.replace("http", "ws", 1)
        offered = (usual.timeframes or {}) if usual.has.get("fetchOHLCV") else {}
        self._timeframes = {parse_duration(name): name for name in _TIMEFRAMES if name in offered}
        self.candle_sizes = tuple(self._timeframes)
        self._candles_per_page = _candles_per_page(usual)
        self._rest: Exchange = None
        self._markets_expire = 0.0
        self._clock_offset = 0

    def spell(self, symbol: str) -> str:
        return symbol.strip().upper()

    @asynccontextmanager
    async def connect(self) -> AsyncIterator[TradeStream]:
        await self._load_markets()
        exchange = exchanges.new_exchange(self._kind, self.url, self.rest_url)
        exchange.set_markets_from_exchange(self._rest)
        stream = TradeStream(exchange, lambda: SYSTEM_CLOCK.now() + self._clock_offset)
        try:
            yield stream
        finally:
            await asyncio.shield(stream.close())

    async def request(self, method: str, arguments: Mapping[str, Any]) -> Any:
        name = find_market(self._rest, arguments["symbol"])["symbol"]
        with plain_errors(self._rest, arguments["symbol"]):
            reply = await getattr(self._rest, method)(**{**arguments, "symbol": name})
        self.reply_date = exchanges.last_header(self._rest, "date")
        return reply

    async def close(self) -> None:
        if self._rest:
            await self._rest.close()

    async def candles(self, get: Get, symbol: str, size: int, start: int, end: int) -> list[Candle]:
        candles: list[Candle] = []
        limit = self._candles_per_page
        query = {"symbol": symbol, "timeframe": self._timeframes[size], "limit": limit}
        while start < end:
            rows = await get("fetch_ohlcv", query | {"since": start // MILLISECOND})
            page = [_candle(*row[:6]) for row in rows if row[0] * MILLISECOND >= start]
            if any(candle.start % size for candle in page):
                raise RequestRefusedError(f"its {query['timeframe']} candles do not keep to UTC")
            candles += page
            # An empty page may lie before the listing.
            start = max(page).start + size if page else start + limit * size
        return candles

    async def trades(
        self, get: Get, symbol: str, start: int, end: int, last_id: int
    ) -> AsyncIterator[list[Trade]]:
        """Many exchanges ignore ``since``, so a refill counts only if it is seen to be whole."""
        newest = await self._page(get, symbol, None)
        if not newest or newest[0].time < start:
            yield newest
            return
        joins_at = newest[0].time
        while start <= min(joins_at, end):
            page = await self._page(get, symbol, start)
            if start < joins_at and (not page or page[0].time >= joins_at):
                raise RequestRefusedError(f"only the last {len(newest)} in {symbol} can be had")
            # The page may end among trades that share a stamp, so the next starts with them all.
            cut = min(page[-1].time, joins_at + MILLISECOND) if page else start
            if cut <= start:
                raise RequestRefusedError(f"the trades in {symbol} cannot be paged through")
            yield [trade for trade in page if trade.time < cut]
            start = cut
        yield [trade for trade in newest if trade.time >= start]

    async def has_traded(self, get: Get, symbol: str, start: int, end: int) -> bool:
        return any(trade.time > start for trade in await self._page(get, symbol, None))

    async def _page(self, get: Get, symbol: str, start: int | None) -> list[Trade]:
        if not self._rest.has.get("fetchTrades"):
            raise NotImplementedError
        since = start and start // MILLISECOND
        query = {"symbol": symbol, "since": since, "limit": _TRADES_PER_PAGE}
        rows = await get("fetch_trades", query)
        market = find_market(self._rest, symbol)
        return sorted((to_trade(symbol, market, row) for row in rows), key=lambda t: (t.time, t.id))

    async def _load_markets(self) -> None:
        """Again now and then, to learn of delistings. An old list will do if that fails."""
        self._rest = self._rest or exchanges.new_exchange(self._kind, self.url, self.rest_url)
        if SYSTEM_CLOCK.monotonic() < self._markets_expire:
            return
        try:
            with plain_errors(self._rest):
                await self._rest.load_markets(reload=True)
        except (TryAgainError, RequestRefusedError) as error:
            if self._rest.markets:
                return
            wait = error.least_wait if isinstance(error, TryAgainError) else 0.0
            raise TryAgainError(f"cannot list the markets: {error}", wait) from None
        self._markets_expire = SYSTEM_CLOCK.monotonic() + _MARKETS_KEPT_SECONDS
        with suppress(ValueError):
            date = parsedate_to_datetime(exchanges.last_header(self._rest, "date"))
            self._clock_offset = from_datetime(date) - SYSTEM_CLOCK.now()


def _candles_per_page(exchange: Exchange) -> int:
    features = exchange.features or {}
    markets = features.get("spot") or (features.get("swap") or {}).get("linear") or {}
    limit = (markets.get("fetchOHLCV") or {}).get("limit") or _USUAL_CANDLES_PER_PAGE
    return min(limit, _MOST_CANDLES_PER_PAGE)


def _candle(
    start: int, _open: float, high: float, low: float, close: float, volume: float | None
) -> Candle:
    size = nan if volume is None else float(volume)
    return Candle(start * MILLISECOND, float(high), float(low), float(close), size)
