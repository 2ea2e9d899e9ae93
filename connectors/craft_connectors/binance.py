"""Binance spot: aggregated trades and klines."""

from collections.abc import AsyncIterator, Iterator, Sequence
from typing import Any

import orjson

from craft_connectors.parsing import currency_pair, epoch_time
from craft_stream.market.feed import (
    Candle,
    Feed,
    FeedEvent,
    Get,
    Signal,
    SubscriptionRefusedError,
    TryAgainError,
    UnknownSymbolError,
)
from craft_stream.market.ticks import NO_ID, Trade
from craft_stream.market.times import MILLISECOND
from craft_stream.settings import parse_duration

_NAMES = ("1s", "1m", "3m", "5m", "15m", "30m", "1h", "2h", "4h", "6h", "8h", "12h", "1d")
_INTERVALS = {parse_duration(name): name for name in _NAMES}
_ID_FIELDS = {"aggTrade": "a", "trade": "t"}
_PAGE = 1000
_INVALID_SYMBOL = (-1121, -1100)


class BinanceFeed(Feed):
    url = "wss://stream.binance.com:9443/stream"
    rest_url = "https://api.binance.com"
    candle_sizes = tuple(_INTERVALS)
    consecutive_ids = True
    omits_quiet_candles = False
    request_interval = 0.06
    region_advice = (
        "Binance.US, a separate market, is at --feed-url wss://stream.binance.us:9443/stream "
        "--rest-url https://api.binance.us"
    )

    def __init__(self) -> None:
        self._id_fields: dict[str, str] = {}

    def spell(self, symbol: str) -> str:
        return currency_pair(symbol, "")

    def subscribe(self, symbols: Sequence[str]) -> list[Any]:
        streams = [f"{symbol.lower()}@aggTrade" for symbol in symbols]
        return [{"method": "SUBSCRIBE", "params": streams, "id": 1}]

    def parse(self, frame: bytes) -> Iterator[FeedEvent]:
        message = orjson.loads(frame)
        event = message.get("data", message)
        kind = event.get("e")
        if id_field := _ID_FIELDS.get(kind):
            # Both streams tell of the same trades, so a capture of both is read by the first.
            if self._id_fields.setdefault(event["s"], id_field) == id_field:
                yield _trade(event["s"], event, id_field)
        elif kind == "serverShutdown":
            raise TryAgainError("Binance is shutting this server down")
        elif "code" in (error := event.get("error", event)):
            raise SubscriptionRefusedError(f"Binance refused a subscription: {error.get('msg')!r}")
        elif "result" in event:
            yield Signal.SUBSCRIBED

    async def candles(self, get: Get, symbol: str, size: int, start: int, end: int) -> list[Candle]:
        candles: list[Candle] = []
        while start < end:
            query = {"symbol": symbol, "interval": _INTERVALS[size], "limit": _PAGE}
            span = {"startTime": start // MILLISECOND, "endTime": (end - 1) // MILLISECOND}
            rows = await get("/api/v3/klines", query | span)
            page = [Candle(epoch_time(row[0]), *map(float, row[2:6])) for row in rows]
            candles += page
            if not page or page[-1].start < start:
                break
            start = page[-1].start + size
        return candles

    async def trades(
        self, get: Get, symbol: str, start: int, end: int, last_id: int
    ) -> AsyncIterator[list[Trade]]:
        while True:
            place = (
                {"startTime": start // MILLISECOND} if last_id == NO_ID else {"fromId": last_id + 1}
            )
            rows = await get("/api/v3/aggTrades", {"symbol": symbol, "limit": _PAGE} | place)
            page = [_trade(symbol, row, "a") for row in rows]
            yield page
            if len(page) < _PAGE or page[-1].time > end:
                return
            last_id = page[-1].id

    def check_reply(self, status: int, body: Any, symbol: str) -> None:
        if status == 400 and isinstance(body, dict) and body.get("code") in _INVALID_SYMBOL:
            raise UnknownSymbolError("Binance", symbol)


def _trade(symbol: str, event: dict[str, Any], id_field: str) -> Trade:
    price, size = float(event["p"]), float(event["q"])
    return Trade(symbol, epoch_time(event["T"]), price, size, int(event[id_field]))
