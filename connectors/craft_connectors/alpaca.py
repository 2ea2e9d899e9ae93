"""Alpaca US stocks: trades with their conditions, corrections and cancels; bars; actions."""

import os
import re
from collections.abc import AsyncIterator, Iterator, Sequence
from datetime import datetime
from typing import Any
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo

import orjson

from craft_connectors.parsing import each_item, iso_time
from craft_stream.clock import SYSTEM_CLOCK
from craft_stream.errors import InputError
from craft_stream.market.actions import Action
from craft_stream.market.feed import (
    Candle,
    Feed,
    FeedEvent,
    Get,
    LoginRefusedError,
    RequestRefusedError,
    Signal,
    SubscriptionRefusedError,
    TooManySymbolsError,
    TryAgainError,
    UnknownSymbolError,
)
from craft_stream.market.ticks import CANCEL, CORRECT, REGULAR, VOLUME_ONLY, Trade
from craft_stream.market.times import DAY, HOUR, MINUTE, format_time, from_datetime, to_datetime

_KEY_VARIABLES = ("APCA_API_KEY_ID", "APCA_API_SECRET_KEY")
_CHECK_KEYS = f"check {' and '.join(_KEY_VARIABLES)}"
_TIMEFRAMES = {
    **{minutes * MINUTE: f"{minutes}Min" for minutes in (1, 5, 15, 30)},
    HOUR: "1Hour",
    DAY: "1Day",
}
# The conditions that Alpaca leaves out of its own minute bars.
_NO_PRICE = frozenset("CGHINPRUVWZ47")
_NO_VOLUME = frozenset("MQ9")
_AVERAGE_PRICE_ON_TAPES_A_AND_B = "B"
_BAD_REQUEST = 400
_NOT_LOGGED_IN = (401, 402)
_ALREADY_LOGGED_IN = 403
_TOO_MANY_SYMBOLS = 405
_NOT_IN_PLAN = (408, 409, 410)
# The history API knows a delayed stream by the name of its source, and refuses what is newer.
_SOURCES_OF_DELAYED_TAPES = {"delayed_sip": "sip", "overnight": "boats"}
_DELAY = 15 * MINUTE
# Actions are listed by the day they are processed, which for a dividend is when it is paid.
_PROCESSED_WITHIN = 90 * DAY
_SYMBOLS_PER_REQUEST = 100


class AlpacaFeed(Feed):
    url = "wss://stream.data.alpaca.markets/v2/iex"
    rest_url = "https://data.alpaca.markets"
    candle_sizes = tuple(_TIMEFRAMES)
    has_sessions = True
    request_interval = 0.31

    @property
    def _tape(self) -> str:
        return urlsplit(self.url).path.rstrip("/").rpartition("/")[2] or "iex"

    def stream_delay(self) -> int:
        return _DELAY if self._tape in _SOURCES_OF_DELAYED_TAPES else 0

    def spell(self, symbol: str) -> str:
        return re.sub(r"[-/ ]", ".", symbol.strip().upper())

    def login(self) -> list[Any]:
        key, secret = _keys()
        return [{"action": "auth", "key": key, "secret": secret}]

    def headers(self) -> dict[str, str]:
        return dict(zip(("APCA-API-KEY-ID", "APCA-API-SECRET-KEY"), _keys(), strict=True))

    def subscribe(self, symbols: Sequence[str]) -> list[Any]:
        return [{"action": "subscribe", "trades": symbols}]

    def parse(self, frame: bytes) -> Iterator[FeedEvent]:
        items = orjson.loads(frame)
        return each_item(items if isinstance(items, list) else [items], _events)

    async def candles(self, get: Get, symbol: str, size: int, start: int, end: int) -> list[Candle]:
        return await self._candles(get, symbol, size, start, end, "split")

    async def traded_candles(
        self, get: Get, symbol: str, size: int, start: int, end: int
    ) -> list[Candle]:
        return await self._candles(get, symbol, size, start, end, "raw")

    async def actions(self, get: Get, symbols: Sequence[str], start: int, now: int) -> list[Action]:
        first, last = (str(to_datetime(time).date()) for time in (start, now + _PROCESSED_WITHIN))
        query = {"start": first, "end": last, "limit": 1000}
        query["types"] = "forward_split,reverse_split,cash_dividend"
        merged: dict[tuple[int, str], Action] = {}
        for at in range(0, len(symbols), _SYMBOLS_PER_REQUEST):
            batch = {"symbols": ",".join(symbols[at : at + _SYMBOLS_PER_REQUEST])}
            async for reply in _replies(get, "/v1/corporate-actions", query | batch):
                for action in _actions(reply["corporate_actions"] or {}):
                    if earlier := merged.get(action[:2]):
                        split = earlier.split if action.split == 1 else action.split
                        action = Action(*action[:2], split, earlier.dividend + action.dividend)
                    merged[action[:2]] = action
        return [action for action in merged.values() if action.time >= start]

    async def trades(
        self, get: Get, symbol: str, start: int, end: int, last_id: int
    ) -> AsyncIterator[list[Trade]]:
        async for rows in self._pages(get, "trades", symbol, start, end + 1000, {}):
            valid = (row for row in rows if row.get("u") not in ("canceled", "incorrect"))
            yield [trade for row in valid for trade in _trade(symbol, row)]

    def check_reply(self, status: int, body: Any, symbol: str) -> None:
        message = str(body.get("message", "")) if isinstance(body, dict) else ""
        if status in (403, 422) and "subscription" in message:
            raise RequestRefusedError(f"Alpaca says {message!r}")
        if status in (401, 403):
            raise LoginRefusedError(
                f"Alpaca refused the request ({status} {message!r}); {_CHECK_KEYS}"
            )
        if status in (400, 422) and "invalid symbol" in message:
            raise UnknownSymbolError("Alpaca", symbol)

    async def _candles(
        self, get: Get, symbol: str, size: int, start: int, end: int, adjustment: str
    ) -> list[Candle]:
        query = {"timeframe": _TIMEFRAMES[size], "adjustment": adjustment}
        candles = [
            Candle(iso_time(row["t"]), *(float(row[field]) for field in "hlcv"))
            async for rows in self._pages(get, "bars", symbol, start, end - 1000, query)
            for row in rows
        ]
        # Alpaca has no error for an unknown symbol: only a long silence gives it away.
        if not candles and 5 * DAY <= end - start < 365 * DAY:
            await self.candles(get, symbol, DAY, end - 365 * DAY, end)
        elif not candles and end - start >= 365 * DAY:
            raise UnknownSymbolError("Alpaca", symbol)
        return candles

    async def _pages(
        self, get: Get, kind: str, symbol: str, start: int, end: int, query: dict[str, Any]
    ) -> AsyncIterator[list[dict[str, Any]]]:
        # REST would default to the SIP tape, whatever the stream is.
        tape = _SOURCES_OF_DELAYED_TAPES.get(self._tape, self._tape)
        if delay := self.stream_delay():
            end = min(end, SYSTEM_CLOCK.now() - delay)
            if end < start:
                return
        span = {"start": format_time(start), "end": format_time(end)}
        query = query | span | {"symbols": symbol, "feed": tape, "limit": 10_000}
        async for reply in _replies(get, f"/v2/stocks/{kind}", query):
            yield (reply[kind] or {}).get(symbol) or []


async def _replies(get: Get, path: str, query: dict[str, Any]) -> AsyncIterator[dict[str, Any]]:
    while True:
        yield (reply := await get(path, query))
        if not (token := reply.get("next_page_token")):
            return
        query = query | {"page_token": token}


def _actions(by_type: dict[str, list[dict[str, Any]]]) -> Iterator[Action]:
    """Rows that are not complete yet are passed over."""
    for kind in ("forward_splits", "reverse_splits", "cash_dividends"):
        for row in by_type.get(kind) or ():
            if not row.get("ex_date"):
                continue
            date = datetime.fromisoformat(row["ex_date"])
            time = from_datetime(date.replace(tzinfo=ZoneInfo("America/New_York")))
            if kind == "cash_dividends":
                yield Action(time, row["symbol"], dividend=float(row.get("rate") or 0))
            elif row.get("new_rate") and row.get("old_rate"):
                yield Action(time, row["symbol"], float(row["new_rate"]) / float(row["old_rate"]))


def _keys() -> list[str]:
    keys = [os.environ.get(name, "").strip() for name in _KEY_VARIABLES]
    if not all(key and key.isascii() and key.isprintable() for key in keys):
        raise InputError(f"Alpaca needs a key: set {' and '.join(_KEY_VARIABLES)}")
    return keys


def _events(item: dict[str, Any]) -> Iterator[FeedEvent]:
    match item["T"]:
        case "t":
            yield from _trade(item["S"], item)
        case "x":
            yield Trade(item["S"], iso_time(item["t"]), 0.0, 0.0, _id(item, "i"), CANCEL)
        case "c":
            time, price, size = iso_time(item["t"]), float(item["cp"]), float(item["cs"])
            kind = _kind(item.get("cc"), item.get("z"))
            change = CORRECT if kind == _kind(item.get("oc"), item.get("z")) else CANCEL
            yield Trade(item["S"], time, price, size, _id(item, "oi"), change)
            if change == CANCEL and kind is not None:
                yield Trade(item["S"], time, price, size, _id(item, "ci"), VOLUME_ONLY)
        case "success" if item["msg"] == "authenticated":
            yield Signal.LOGGED_IN
        case "subscription":
            yield Signal.SUBSCRIBED
        case "error" if item["code"] != _ALREADY_LOGGED_IN:
            said = f"Alpaca says {item.get('msg')!r} ({item['code']})"
            if item["code"] == _BAD_REQUEST:
                raise SubscriptionRefusedError(f"{said}, as it does for a malformed symbol")
            if item["code"] == _TOO_MANY_SYMBOLS:
                raise TooManySymbolsError(f"{said}: the plan allows fewer symbols")
            if item["code"] in _NOT_LOGGED_IN:
                raise LoginRefusedError(f"{said}; {_CHECK_KEYS}")
            if item["code"] in _NOT_IN_PLAN:
                raise LoginRefusedError(f"{said}; check that the plan covers --feed-url")
            raise TryAgainError(said)


def _trade(symbol: str, row: dict[str, Any]) -> Iterator[Trade]:
    if (kind := _kind(row.get("c"), row.get("z"))) is not None:
        price, size = float(row["p"]), float(row["s"])
        yield Trade(symbol, iso_time(row["t"]), price, size, _id(row, "i"), kind)


def _kind(conditions: list[str] | None, tape: str | None) -> int | None:
    """The strictest condition decides; None is a print that is no trade, such as a close."""
    conditions = conditions or []
    if not _NO_VOLUME.isdisjoint(conditions):
        return None
    average = _AVERAGE_PRICE_ON_TAPES_A_AND_B in conditions and tape != "C"
    return VOLUME_ONLY if average or not _NO_PRICE.isdisjoint(conditions) else REGULAR


def _id(row: dict[str, Any], field: str) -> int:
    """Ids are unique only within an exchange, so its letter is packed in."""
    return int(row[field]) % 2**55 * 128 + ord((row.get("x") or " ")[0]) % 128
