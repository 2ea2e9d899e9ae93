"""Ticks from a Redis Stream, as an in-house system or cryptofeed writes them."""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, Mapping, Sequence
from contextlib import suppress
from difflib import get_close_matches
from statistics import median_low
from typing import Any

from redis.exceptions import NoPermissionError, ResponseError

from craft_connectors.tick_fields import read_tick
from craft_stream.clock import Clock
from craft_stream.errors import InputError
from craft_stream.market.feed import LogFeed, LogPage, TryAgainError
from craft_stream.market.settings import FeedSettings
from craft_stream.market.ticks import Rejected, Trade
from craft_stream.market.times import MILLISECOND, MINUTE, SECOND
from craft_stream.store.connection import RedisAway, connect_url, redis_errors

_PAGE = 2000
_BLOCK_MILLISECONDS = 100
_START = "0-0"
_LEADS = 15
_LOOK_AGAIN_SECONDS = 30.0
_SCAN_SECONDS = 0.5

_Entry = tuple[bytes, dict[bytes, bytes]]


class RedisStreamFeed(LogFeed):
    def configure(self, settings: FeedSettings, grace: int, redis: str | None) -> None:
        self.url = settings.feed_url or redis or ""
        self._stream = settings.stream
        if not self.url:
            raise InputError("--feed redis needs --feed-url, or --redis if the ticks are there")

    async def read(
        self, symbols: Sequence[str], position: Mapping[str, str], clock: Clock
    ) -> AsyncGenerator[LogPage, None]:
        owners = {self._stream.replace("{symbol}", symbol): symbol for symbol in symbols}
        if "{symbol}" not in self._stream:
            owners = {self._stream: ""}
        position = {key: position.get(key, _START) for key in owners}
        leads: deque[int] = deque(maxlen=_LEADS)
        unread = set(owners)
        problem = ""
        next_look = 0.0
        try:
            async with connect_url(self.url, "--feed-url") as client:
                while True:
                    with redis_errors():
                        seconds, microseconds = await _server_time(client, next(iter(owners)))
                        read = await _read(client, position)
                        lost = await _was_trimmed(client, position, read)
                        if unread & read.keys() or (unread and clock.monotonic() >= next_look):
                            unread -= read.keys()
                            problem = await _why_unread(client, sorted(unread))
                            next_look = clock.monotonic() + _LOOK_AGAIN_SECONDS
                    entries = _merge(read)
                    ticks = [(entry[0], _tick(entry, owners[key])) for key, entry in entries]
                    trades = [(name, tick) for name, tick in ticks if isinstance(tick, Trade)]
                    leads += (trade.time - _time(name) for name, trade in trades[-_LEADS:])
                    lead = median_low(leads or [0])
                    # A producer that writes old ticks at its own pace has no clock to go by.
                    now = None
                    if leads and abs(lead) < MINUTE:
                        now = int(seconds) * SECOND + int(microseconds) * 1000 + lead
                    position = position | {key: entry[0].decode() for key, entry in entries}
                    yield LogPage(
                        trades=[trade for _, trade in trades],
                        rejected=[tick for _, tick in ticks if isinstance(tick, Rejected)],
                        position=position,
                        lost=lost,
                        now=now,
                        idle=all(len(page) < _PAGE for page in read.values()),
                        lead=lead,
                        problem=problem,
                    )
        except RedisAway as error:
            raise TryAgainError(str(error)) from None


async def _why_unread(client: Any, keys: Sequence[str]) -> str:
    """Names the first of these streams that is missing or empty."""
    with suppress(ResponseError):  # this user may be allowed nothing but reading
        for key in keys:
            if await client.xlen(key):
                continue
            if await client.exists(key):
                return f"the stream {key!r} is empty"
            return f"there is no stream {key!r} yet{await _streams_like(client, key)}"
        return ""
    return f"nothing has been read from the stream {keys[0]!r}"


async def _streams_like(client: Any, key: str) -> str:
    names = []
    with suppress(ResponseError, TimeoutError):
        async with asyncio.timeout(_SCAN_SECONDS):
            async for name in client.scan_iter(count=1000, _type="stream"):
                if not name.startswith(b"craft:"):
                    names.append(name.decode(errors="replace"))
    closest = get_close_matches(key, names, n=5, cutoff=0)
    return f"; this server has {', '.join(map(repr, closest))}" if closest else ""


async def _server_time(client: Any, key: str) -> Any:
    if hasattr(client, "get_node_from_key"):
        return await client.time(target_nodes=client.get_node_from_key(key))
    return await client.time()


async def _read(client: Any, position: Mapping[str, str]) -> dict[str, list[_Entry]]:
    try:
        reply = await client.xread(dict(position), count=_PAGE, block=_BLOCK_MILLISECONDS)
    except ResponseError as error:
        if isinstance(error, NoPermissionError) or str(error).startswith("WRONGTYPE"):
            raise InputError(f"--stream: cannot read {', '.join(position)}: {error}") from None
        if "Invalid stream ID" in str(error):
            raise InputError(f"the stored position in {', '.join(position)} is damaged") from None
        raise
    return {key.decode(): entries for key, entries in reply or []}


async def _was_trimmed(
    client: Any, position: Mapping[str, str], read: Mapping[str, list[_Entry]]
) -> bool:
    """Whether the entry last read from a stream is gone, and so perhaps some after it."""
    for key in read:
        if position[key] != _START and not await client.xrevrange(key, position[key], count=1):
            return True
    return False


def _order(entry_id: bytes) -> tuple[int, ...]:
    return tuple(map(int, entry_id.split(b"-")))


def _time(entry_id: bytes) -> int:
    return _order(entry_id)[0] * MILLISECOND


def _merge(read: Mapping[str, list[_Entry]]) -> list[tuple[str, _Entry]]:
    """The entries in order of arrival, up to where some stream may have more."""
    entries = [(key, entry) for key, page in read.items() for entry in page]
    if len(read) > 1:
        entries.sort(key=lambda item: _order(item[1][0]))
        if full := [_order(page[-1][0]) for page in read.values() if len(page) == _PAGE]:
            last = min(full)
            entries = [item for item in entries if _order(item[1][0]) <= last]
    return entries


def _tick(entry: _Entry, symbol: str) -> Trade | Rejected:
    """``symbol`` is that of the entry's stream, if the stream is for one symbol."""
    entry_id, raw = entry
    fields = {k.decode(errors="replace"): v.decode(errors="replace") for k, v in raw.items()}
    if symbol:
        fields.pop("symbol", None)
    return read_tick(fields, symbol, _time(entry_id))
