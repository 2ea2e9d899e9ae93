"""ccxt's ``watch_trades``, for many symbols, with nothing repeated or lost in silence."""

import asyncio
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from craft_connectors.ccxt_feed.exchanges import (
    TRADES_CACHED,
    Exchange,
    find_market,
    plain_errors,
    to_trade,
)
from craft_stream.market.feed import (
    Notice,
    RequestRefusedError,
    Signal,
    SubscriptionRefusedError,
    TryAgainError,
    UnknownSymbolError,
)
from craft_stream.market.ticks import Rejected, Trade
from craft_stream.market.times import MILLISECOND, SECOND

SETTLING_SECONDS = 1.0
"""ccxt hides the exchange's answer to a subscription, so it is given this long."""
_CONNECT_SECONDS = 30.0
_POLL_SECONDS = 0.01
_REPLAYED_IF_OLDER = 3 * SECOND
_IDS_KEPT = 2000
_COLLECTED = "craft_stream_collected"


class _WatchedMarket:
    def __init__(self, market: Mapping[str, Any], subscribed_at: int) -> None:
        self.market = market
        self.spellings: list[str] = []
        """The names that panels have asked for it by."""
        self._recent_ids: dict[str, None] = {}
        # Some exchanges begin with old trades, which would pass for the time now.
        self._not_before = (subscribed_at - _REPLAYED_IF_OLDER) // MILLISECOND

    def new_rows(self, rows: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
        fresh = []
        for row in rows:
            if row.get(_COLLECTED) or row["id"] in self._recent_ids:
                continue
            row[_COLLECTED] = True
            if row["id"] is not None:
                self._recent_ids[row["id"]] = None
            fresh.append(row)
        if len(self._recent_ids) > 2 * _IDS_KEPT:
            self._recent_ids = dict.fromkeys(list(self._recent_ids)[-_IDS_KEPT:])
        if fresh and self._not_before:
            fresh = [row for row in fresh if (row["timestamp"] or 0) >= self._not_before]
            self._not_before = 0
        return fresh


class TradeStream:
    """ccxt would reconnect by itself and hide the break, so its first error ends the stream."""

    def __init__(self, exchange: Exchange, exchange_time: Callable[[], int]) -> None:
        self._exchange = exchange
        self._exchange_time = exchange_time
        self._watched: dict[str, _WatchedMarket] = {}
        self._watchers: list[asyncio.Task[None]] = []
        self._trades: list[Trade] = []
        self._notices: list[Notice] = []
        self._error: Exception | None = None
        self._has_news = asyncio.Event()
        self._is_subscribing = False

    async def close(self) -> None:
        for watcher in self._watchers:
            watcher.cancel()
        await asyncio.gather(*self._watchers, return_exceptions=True)
        await self._exchange.close()

    async def subscribe(self, symbols: Sequence[str]) -> None:
        markets = {symbol: find_market(self._exchange, symbol) for symbol in symbols}
        for symbol, market in markets.items():
            if market.get("active") is False:
                raise UnknownSymbolError(self._exchange.name, symbol, is_delisted=True)
        self._is_subscribing = True
        for symbol, market in markets.items():
            if (name := market["symbol"]) not in self._watched:
                self._watched[name] = _WatchedMarket(market, self._exchange_time())
                self._watchers.append(asyncio.create_task(self._watch(self._watched[name])))
            self._watched[name].spellings.append(symbol)
        await self._wait_until_sent()
        await asyncio.sleep(SETTLING_SECONDS)
        self._is_subscribing = False
        self._notices.append(Signal.SUBSCRIBED)
        self._has_news.set()

    async def receive(self, trades: list[Trade], notices: list[Notice]) -> None:
        await self._has_news.wait()
        self._has_news.clear()
        if not self._is_subscribing:
            # The watchers wake one by one, and in a burst the first would run far ahead.
            for name, watched in self._watched.items():
                if cache := self._exchange.trades.get(name):
                    self._collect(watched, cache)
            trades += sorted(self._trades, key=lambda trade: trade.time)
            notices += self._notices
            self._trades, self._notices = [], []
        if self._error:
            raise self._error

    async def ping(self) -> None:
        for client in list(self._exchange.clients.values()):
            if client.closed():
                raise TryAgainError("the connection is closed")
            last_pong = client.lastPong
            try:
                await client.connection.ping()
            except OSError as error:
                raise TryAgainError(str(error)) from None
            while client.lastPong == last_pong:
                await asyncio.sleep(_POLL_SECONDS)
        await asyncio.sleep(_POLL_SECONDS)
        while self._trades:
            await asyncio.sleep(_POLL_SECONDS)

    async def _wait_until_sent(self) -> None:
        """ccxt opens sockets as it needs them, and paces the subscriptions on each."""

        def is_sent(client: Any) -> bool:
            return client.isConnected and not client.throttle.queue

        try:
            async with asyncio.timeout(_CONNECT_SECONDS + len(self._watched)):
                while not self._exchange.clients or not all(
                    map(is_sent, self._exchange.clients.values())
                ):
                    await asyncio.sleep(_POLL_SECONDS)
        except TimeoutError:
            raise TryAgainError("no connection was made in time") from None

    async def _watch(self, watched: _WatchedMarket) -> None:
        name = watched.market["symbol"]
        try:
            while True:
                with plain_errors(self._exchange, name):
                    rows = await self._exchange.watch_trades(name)
                if len(rows) >= TRADES_CACHED:
                    raise TryAgainError(f"trades in {name} came faster than ccxt could hold them")
                self._collect(watched, rows)
                # ccxt copies its whole cache on each call.
                if (cache := self._exchange.trades.get(name)) is not None:
                    cache.clear()
                self._has_news.set()
        except (RequestRefusedError, UnknownSymbolError) as error:
            # ccxt gives one symbol's error to all that share its socket.
            self._error = self._error or SubscriptionRefusedError(str(error))
        except Exception as error:
            self._error = self._error or error
        finally:
            self._error = self._error or TryAgainError("ccxt closed the connection")
            self._has_news.set()

    def _collect(self, watched: _WatchedMarket, rows: Iterable[dict[str, Any]]) -> None:
        for row in watched.new_rows(rows):
            for symbol in watched.spellings:
                try:
                    self._trades.append(to_trade(symbol, watched.market, row))
                except (TypeError, ValueError):
                    self._notices.append(Rejected("a trade lacks its price or time", symbol=symbol))
