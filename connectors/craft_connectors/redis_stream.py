"""Ticks from a Redis Stream, as an in-house system or cryptofeed writes them."""

from collections import deque
from collections.abc import AsyncGenerator, Mapping, Sequence
from statistics import median_low
from typing import Any

from redis.exceptions import NoPermissionError, ResponseError

from craft_connectors.parsing import epoch_time, iso_time
from craft_stream.errors import InputError
from craft_stream.market.feed import LogFeed, LogPage, TryAgainError
from craft_stream.market.ticks import NO_ID, Trade
from craft_stream.market.times import MILLISECOND, MINUTE, SECOND
from craft_stream.store.connection import RedisAway, connect_url, redis_errors

_PAGE = 2000
_BLOCK_MILLISECONDS = 100
_START = "0-0"
_LEADS = 15

_Entry = tuple[bytes, dict[bytes, bytes]]


class RedisStreamFeed(LogFeed):
    async def read(
        self, stream: str, symbols: Sequence[str], position: Mapping[str, str]
    ) -> AsyncGenerator[LogPage, None]:
        owners = {stream.replace("{symbol}", symbol): symbol for symbol in symbols}
        if "{symbol}" not in stream:
            owners = {stream: ""}
        position = {key: position.get(key, _START) for key in owners}
        leads: deque[int] = deque(maxlen=_LEADS)
        try:
            async with connect_url(self.url, "--feed-url") as client:
                while True:
                    with redis_errors():
                        seconds, microseconds = await _server_time(client, next(iter(owners)))
                        read = await _read(client, position)
                        lost = await _was_trimmed(client, position, read)
                    entries = _merge(read)
                    parsed = [(entry, _trade(entry, owners[key])) for key, entry in entries]
                    trades = [trade for _, trade in parsed if trade]
                    leads += (t.time - _time(entry[0]) for entry, t in parsed[-_LEADS:] if t)
                    lead = median_low(leads or [0])
                    # A producer that writes old ticks at its own pace has no clock to go by.
                    now = None
                    if leads and abs(lead) < MINUTE:
                        now = int(seconds) * SECOND + int(microseconds) * 1000 + lead
                    position = position | {key: entry[0].decode() for key, entry in entries}
                    idle = all(len(page) < _PAGE for page in read.values())
                    yield LogPage(
                        trades, position, len(entries) - len(trades), lost, now, idle, lead
                    )
        except RedisAway as error:
            raise TryAgainError(str(error)) from None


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


def _trade(entry: _Entry, symbol: str) -> Trade | None:
    entry_id, fields = entry
    try:
        stamp = (fields.get(b"time") or fields.get(b"timestamp") or b"None").decode()
        if stamp == "None":
            time = _time(entry_id)
        else:
            time = iso_time(stamp) if ":" in stamp else epoch_time(stamp)
        size = float(fields.get(b"size") or fields.get(b"amount") or 0)
        number = fields.get(b"id", b"")
        trade_id = int(number) % 2**63 if number.isdigit() else NO_ID
        symbol = symbol or fields[b"symbol"].decode()
        trade = Trade(symbol, time, float(fields[b"price"]), size, trade_id)
    except (KeyError, ValueError, OverflowError):
        return None
    return trade if 0 < time < 2**63 else None
