"""Coinbase Exchange: the matches and heartbeat channels, and candles."""

import re
from collections.abc import AsyncIterator, Iterator, Sequence
from typing import Any
from urllib.parse import quote

import orjson

from craft_connectors.parsing import currency_pair, epoch_time, iso_time
from craft_stream.market.feed import (
    Candle,
    Feed,
    FeedEvent,
    Get,
    Heartbeat,
    TryAgainError,
    UnknownSymbolError,
)
from craft_stream.market.ticks import Trade
from craft_stream.market.times import DAY, HOUR, MINUTE, SECOND, format_time

_CANDLES_PER_PAGE = 300
_REFUSED = re.compile(r"(\S+) is (not a valid product|delisted)")


class CoinbaseFeed(Feed):
    url = "wss://ws-feed.exchange.coinbase.com"
    rest_url = "https://api.exchange.coinbase.com"
    candle_sizes = (MINUTE, 5 * MINUTE, 15 * MINUTE, HOUR, 6 * HOUR, DAY)
    consecutive_ids = True
    candle_lag = 5 * MINUTE
    request_interval = 0.12

    def spell(self, symbol: str) -> str:
        return currency_pair(symbol, "-")

    def subscribe(self, symbols: Sequence[str]) -> list[Any]:
        return [{"type": "subscribe", "product_ids": symbols, "channels": ["matches", "heartbeat"]}]

    def parse(self, frame: bytes) -> Iterator[FeedEvent]:
        message = orjson.loads(frame)
        match message["type"]:
            case "match":
                yield _trade(message["product_id"], message)
            case "last_match":
                yield Heartbeat(None, message["product_id"], int(message["trade_id"]))
            case "heartbeat":
                last_id = int(message["last_trade_id"])
                yield Heartbeat(iso_time(message["time"]), message["product_id"], last_id)
            case "error":
                reason = f"{message.get('message')}: {message.get('reason')}"
                if refused := _REFUSED.search(reason):
                    raise UnknownSymbolError(
                        "Coinbase", refused[1], is_delisted=refused[2] == "delisted"
                    )
                raise TryAgainError(f"Coinbase says {reason!r}")

    async def candles(self, get: Get, symbol: str, size: int, start: int, end: int) -> list[Candle]:
        candles = []
        for first in range(start, end, _CANDLES_PER_PAGE * size):
            last = min(first + _CANDLES_PER_PAGE * size, end) - SECOND
            span = {"start": format_time(first), "end": format_time(max(first, last))}
            rows = await get(_path(symbol, "candles"), {"granularity": size // SECOND} | span)
            candles += [
                Candle(epoch_time(time), float(high), float(low), float(close), float(volume))
                for time, low, high, _, close, volume in rows
            ]
        return candles

    async def trades(
        self, get: Get, symbol: str, start: int, end: int, last_id: int
    ) -> AsyncIterator[list[Trade]]:
        # Pages run from the newest trade back, and "after" means older.
        query = {"limit": 1000}
        while page := [_trade(symbol, row) for row in await get(_path(symbol, "trades"), query)]:
            yield page
            oldest = page[-1]
            if oldest.time < start or oldest.id <= last_id + 1:
                return
            query = query | {"after": oldest.id}

    def check_reply(self, status: int, body: Any, symbol: str) -> None:
        message = str(body.get("message")) if isinstance(body, dict) else ""
        if status == 404 and message == "NotFound":
            raise UnknownSymbolError("Coinbase", symbol)
        if status == 400 and "delisted" in message:
            raise UnknownSymbolError("Coinbase", symbol, is_delisted=True)


def _path(symbol: str, resource: str) -> str:
    return f"/products/{quote(symbol, safe='')}/{resource}"


def _trade(symbol: str, row: dict[str, Any]) -> Trade:
    price, size = float(row["price"]), float(row["size"])
    return Trade(symbol, iso_time(row["time"]), price, size, int(row["trade_id"]))
