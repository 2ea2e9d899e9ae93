"""Access to the panels in Redis without a lease. All but their portfolios are read-only."""

import asyncio
from typing import Any

from craft_stream.market.bars import Bar
from craft_stream.store.compression import decompress
from craft_stream.store.connection import TIMEOUT_SECONDS, RedisClient, redis_errors
from craft_stream.store.journal import SnapshotId, decode_bar
from craft_stream.store.keys import PANELS, panel_keys
from craft_stream.store.meta import Meta, damaged, decode_meta
from craft_stream.store.portfolio_hash import PortfolioHash
from craft_stream.store.worker_report import PanelStatus, decode_report

StoredForecast = tuple[int, bytes]
"""A forecast's ``seq`` and its JSON message."""

_LARGEST_ID = 2**63


def _values(panel: str, entries: Any, field: bytes) -> list[tuple[int, bytes]]:
    try:
        return [(int(name.partition(b"-")[0]), values[field]) for name, values in entries]
    except KeyError:
        raise damaged(panel, f"a stream entry has no {field.decode()} field") from None


def _after(number: int) -> str:
    return f"{min(max(number, 0), _LARGEST_ID)}-1"


class Reader:
    """Each method raises ``RedisAway`` if Redis is, and ``InputError`` for unreadable state."""

    def __init__(self, client: RedisClient) -> None:
        self._client = client

    async def ping(self) -> None:
        with redis_errors():
            await self._client.ping()

    async def panels(self) -> list[str]:
        with redis_errors():
            return sorted(name.decode() for name in await self._client.smembers(PANELS))

    async def meta(self, panel: str) -> Meta | None:
        with redis_errors():
            return decode_meta(panel, await self._client.hgetall(panel_keys(panel).meta))

    async def status(self, panel: str) -> PanelStatus | None:
        keys = panel_keys(panel)
        with redis_errors():
            batch = self._client.pipeline(transaction=False)
            # The lease first: a worker writes its last report before it lets go.
            batch.exists(keys.lease).get(keys.status).hgetall(keys.meta)
            leased, report, stored = await batch.execute()
        if (meta := decode_meta(panel, stored)) is None:
            return None
        return PanelStatus(meta.definition, meta.position, decode_report(report), bool(leased))

    async def forecasts(self, panel: str, after: int, count: int) -> list[StoredForecast]:
        """Oldest first. If the first is not ``after + 1``, those before it were trimmed."""
        key = panel_keys(panel).forecasts
        with redis_errors():
            return _values(
                panel, await self._client.xrange(key, _after(after), "+", count), b"json"
            )

    async def newest(self, panel: str, count: int = 1) -> list[StoredForecast]:
        """The newest ``count`` forecasts, oldest first."""
        return await self._newest(panel, panel_keys(panel).forecasts, b"json", count)

    async def tail(
        self, panel: str, after: int, count: int = 64, seconds: float = 1.0
    ) -> list[StoredForecast]:
        """Like ``forecasts``, but waits up to ``seconds`` for one to be committed."""
        block = max(1, round(1000 * min(seconds, TIMEOUT_SECONDS / 2)))
        with redis_errors():
            reply = await self._client.xread(
                {panel_keys(panel).forecasts: _after(after)}, count=count, block=block
            )
        return _values(panel, reply[0][1], b"json") if reply else []

    async def limit_events(self, panel: str, after: int, until: int) -> list[bytes]:
        """Those that came with the forecasts in (after, until], oldest first."""
        with redis_errors():
            entries = await self._client.xrange(panel_keys(panel).limits, after + 1, until)
        return [event for _, event in _values(panel, entries, b"json")]

    async def monitor(self, panel: str) -> dict[str, bytes]:
        with redis_errors():
            stored = await self._client.hgetall(panel_keys(panel).monitor)
        return {name.decode(errors="replace"): value for name, value in stored.items()}

    def portfolios(self, panel: str) -> PortfolioHash:
        return PortfolioHash(self._client, panel)

    async def recent_bars(self, panel: str, count: int) -> list[Bar]:
        """The newest ``count`` bars as the source gave them, oldest first."""
        entries = await self._newest(panel, panel_keys(panel).bars, b"bar", count)
        try:
            return [decode_bar(data) for _, data in entries]
        except ValueError as error:
            raise damaged(panel, error) from None

    async def journal(
        self, panel: str, after: int = 0, count: int | None = None
    ) -> list[tuple[int, bytes]]:
        """Encoded bars with their numbers, the panel's first bar being 1."""
        key = panel_keys(panel).bars
        with redis_errors():
            return _values(panel, await self._client.xrange(key, _after(after), "+", count), b"bar")

    async def snapshots(self, panel: str) -> list[SnapshotId]:
        """The stored snapshots, oldest first."""
        with redis_errors():
            names = await self._client.hkeys(panel_keys(panel).snapshots)
        try:
            return sorted(SnapshotId.parse(name) for name in names)
        except ValueError:
            raise damaged(panel, "a snapshot's name cannot be read") from None

    async def snapshot(self, panel: str, which: SnapshotId) -> bytes | None:
        with redis_errors():
            stored = await self._client.hget(panel_keys(panel).snapshots, str(which))
        return stored and await asyncio.to_thread(decompress, stored)

    async def _newest(
        self, panel: str, key: str, field: bytes, count: int
    ) -> list[tuple[int, bytes]]:
        with redis_errors():
            return _values(panel, await self._client.xrevrange(key, count=count), field)[::-1]
