"""A look at every panel in Redis, for the list of panels, the metrics and readiness."""

import asyncio
import time
from dataclasses import dataclass
from typing import Any

import orjson

from craft_stream.errors import InputError
from craft_stream.gateway.hub import Hub
from craft_stream.gateway.panel_health import Entry, Standing
from craft_stream.protocol.encoding import encode
from craft_stream.store.connection import RedisAway

_AT_ONCE = 16
_REUSE_FACTOR = 10


@dataclass(frozen=True)
class Sighting:
    standing: Standing
    newest: Entry | None = None
    """The newest forecast, cut down to its freshness."""
    track_record: dict[str, Any] | None = None

    def message(self) -> dict[str, Any]:
        status = self.standing.status
        axes = {
            "symbols": status.definition.symbols if status else (),
            "horizons": self.standing.horizons,
        }
        return self.standing.message(self.newest) | axes


class Survey:
    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._turn = asyncio.Lock()
        self._last: list[Sighting] = []
        self._reuse_until = 0.0

    async def panels(self) -> list[Sighting]:
        """A survey of many panels is reused for a while, so that polling cannot swamp Redis."""
        async with self._turn:
            if (started := time.monotonic()) >= self._reuse_until:
                names, found = await self._hub.panel_names(), []
                for first in range(0, len(names), _AT_ONCE):
                    found += await asyncio.gather(
                        *map(self._sight, names[first : first + _AT_ONCE])
                    )
                self._last = found
                if len(names) > _AT_ONCE:
                    spent = time.monotonic() - started
                    self._reuse_until = started + min(_REUSE_FACTOR * spent, spent + 5)
            return self._last

    async def panels_if_any(self) -> list[Sighting] | None:
        """None while Redis is away."""
        try:
            return await self.panels()
        except RedisAway:
            return None

    async def own_trouble(self) -> str:
        """Why a panel of this process is not being committed. It names none: anyone may ask."""
        statuses = await asyncio.gather(*map(self._hub.reader.status, self._hub.fed_here))
        for status in filter(None, statuses):
            if status.alive and status.report.blocked:
                return "Redis refuses a panel's commits"
            if not status.alive and status.report.state not in ("ended", "feed_down"):
                return "a panel has no worker"
        return ""

    async def _sight(self, panel: str) -> Sighting:
        try:
            standing = Standing(panel, await self._hub.reader.status(panel))
            newest = await self._hub.newest(panel)
        except InputError as error:  # one damaged panel must not hide the others
            return Sighting(Standing(panel, trouble=str(error)))
        if newest is None:
            return Sighting(standing)
        message = orjson.loads(newest.payload)
        stub = encode({"seq": newest.seq, "freshness": message["freshness"]})
        return Sighting(standing, Entry(newest.seq, stub), message["track_record"])
