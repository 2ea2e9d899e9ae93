"""Kraken spot: the trade channel of websocket v2, and OHLC."""

import re
from collections.abc import AsyncIterator, Iterator, Sequence
from typing import Any

import orjson

from craft_connectors.parsing import currency_pair, each_item, epoch_time, iso_time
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
from craft_stream.market.times import MILLISECOND, MINUTE, SECOND

_PAGE = 1000
_NO_TRADING = ("maintenance", "cancel_only", "post_only")
_MAINTENANCE_RETRY_SECONDS = 5.0
_INTERNAL_NAME = re.compile(r"X([A-Z]{3})[XZ](USD|EUR|GBP|JPY|CAD|XBT|ETH)")
_REST_NAMES = {"BTC": "XBT", "DOGE": "XDG"}


class KrakenFeed(Feed):
    url = "wss://ws.kraken.com/v2"
    rest_url = "https://api.kraken.com"
    candle_sizes = tuple(minutes * MINUTE for minutes in (1, 5, 15, 30, 60, 240, 1440))
    consecutive_ids = True
    omits_quiet_candles = False
    request_interval = 1.0

    def spell(self, symbol: str) -> str:
        internal = _INTERNAL_NAME.fullmatch(symbol.strip().upper())
        return currency_pair("/".join(internal.groups()) if internal else symbol, "/")

    def subscribe(self, symbols: Sequence[str]) -> list[Any]:
        params = {"channel": "trade", "symbol": symbols, "snapshot": False}
        return [{"method": "subscribe", "params": params}]

    def parse(self, frame: bytes) -> Iterator[FeedEvent]:
        message = orjson.loads(frame)
        channel = message.get("channel")
        if channel == "trade" and message.get("type") == "snapshot":
            if rows := message["data"]:
                yield Heartbeat(None, rows[0]["symbol"], max(int(row["trade_id"]) for row in rows))
        elif channel == "trade":
            yield from each_item(message["data"], _trade)
        elif channel == "heartbeat":
            yield Heartbeat()
        elif channel == "status":
            if (system := message["data"][0]["system"]) in _NO_TRADING:
                raise TryAgainError(f"Kraken is in {system} mode", _MAINTENANCE_RETRY_SECONDS)
        elif message.get("success") is False:
            error = str(message.get("error"))
            if error.startswith("Currency pair"):
                raise UnknownSymbolError("Kraken", message.get("symbol") or error.split()[-1])
            if "already subscribed" not in error.lower():
                raise TryAgainError(f"Kraken says {error!r}")

    async def candles(self, get: Get, symbol: str, size: int, start: int, end: int) -> list[Candle]:
        since = (start - size) // SECOND
        query = {"pair": _rest_name(symbol), "interval": size // MINUTE, "since": since}
        rows, _ = _result(await get("/0/public/OHLC", query))
        # The last row is always unfinished.
        return [
            Candle(epoch_time(time), float(high), float(low), float(close), float(volume))
            for time, _, high, low, close, _, volume, _ in rows[:-1]
        ]

    async def trades(
        self, get: Get, symbol: str, start: int, end: int, last_id: int
    ) -> AsyncIterator[list[Trade]]:
        since = start - MILLISECOND
        while True:
            reply = await get("/0/public/Trades", {"pair": _rest_name(symbol), "since": since})
            rows, last = _result(reply)
            page = [
                Trade(symbol, epoch_time(row[2]), float(row[0]), float(row[1]), int(row[6]))
                for row in rows
            ]
            yield page
            if len(page) < _PAGE or page[-1].time > end:
                return
            # A step back, as the page may have ended among trades that share a stamp.
            since = int(last) - MILLISECOND

    def check_reply(self, status: int, body: Any, symbol: str) -> None:
        errors = body.get("error") or [] if isinstance(body, dict) else []
        for error in errors:
            if "Unknown asset pair" in error or "Invalid asset pair" in error:
                raise UnknownSymbolError("Kraken", symbol)
            if error.startswith("E"):
                raise TryAgainError(f"Kraken says {error!r}")


def _rest_name(symbol: str) -> str:
    return "".join(_REST_NAMES.get(part, part) for part in symbol.split("/"))


def _result(reply: dict[str, Any]) -> tuple[list[Any], Any]:
    """The rows, under whatever name Kraken has for the pair, and the cursor."""
    result = dict(reply["result"])
    last = result.pop("last")
    [rows] = result.values()
    return rows, last


def _trade(row: dict[str, Any]) -> Iterator[Trade]:
    price, size = float(row["price"]), float(row["qty"])
    yield Trade(row["symbol"], iso_time(row["timestamp"]), price, size, int(row["trade_id"]))
