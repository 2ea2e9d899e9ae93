"""One panel as its subscribers share it: the recent forecasts, and its health."""

import asyncio
import logging
import math
from collections import Counter, deque
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol

from craft_stream.errors import InputError
from craft_stream.gateway.hub import Hub
from craft_stream.gateway.panel_health import CommittedForecast, PanelHealth
from craft_stream.gateway.refusal import REDIS_AWAY, Refusal
from craft_stream.gateway.stream.renderings import Renderings
from craft_stream.portfolios.editing import read_set
from craft_stream.portfolios.stored import PortfolioSet
from craft_stream.protocol.freshness import with_fresh_flag
from craft_stream.store.connection import RedisAway
from craft_stream.store.reader import Reader

if TYPE_CHECKING:
    from craft_stream.model.forecast import Forecast
    from craft_stream.store.replica import Replica

logger = logging.getLogger(__name__)

_POLL_SECONDS = 1.0
_KEPT_ENTRIES = 256
_KEPT_BYTES = 2 * 2**20
_KEPT_WIDE_ENTRIES = 4
_KEPT_WIDE_BYTES = 32 * 2**20
"""Of a wide panel it keeps a few all the same: to rebuild one for a question takes seconds."""
_KEPT_FORECASTS = 16
_BATCH_BYTES = 2**20
_BATCH_FORECASTS = 64
_ANNOUNCED_FIELDS = ("state", "detail", "fresh", "epoch", "source", "bars_until_forecast")


class ChannelListener(Protocol):
    def offer(self, entry: CommittedForecast, message: bytes | None) -> None:
        """A new forecast. ``message`` is the whole of it, unless limit events must go first."""

    def wake(self) -> None:
        """The status has changed."""


class Channel:
    """Takes forecasts from the worker in this process while that publishes them, else from Redis.

    ``is_local`` says which of the two to begin with.
    """

    def __init__(self, hub: Hub, panel: str, is_local: bool) -> None:
        self.panel = panel
        self.health = PanelHealth(panel, hub.clock)
        self.resets = 0
        """How often ``seq`` was found to have gone back."""
        self.status_key: tuple[Any, ...] = ()
        """The parts of the status whose change is worth a message."""
        self.listeners: set[ChannelListener] = set()
        self.portfolios = PortfolioSet()
        """The stored ones, as they were when a client last needed them."""
        self._hub = hub
        self._reader = hub.reader
        self._threads = hub.threads
        self._entries: deque[CommittedForecast] = deque()
        """The newest forecasts, with no hole among them."""
        self._bytes = 0
        self._renderings: Renderings | None = None
        """Of the newest forecast."""
        self._replica: Replica | None = None
        self._follows_redis = asyncio.Event()
        self._poll_now = asyncio.Event()
        self._refreshing = asyncio.Lock()
        if not is_local:
            self._follows_redis.set()
        self.loaded = asyncio.Event()
        self._tasks = [asyncio.create_task(work) for work in (self._poll(), self._follow())]

    async def close(self) -> None:
        # The Redis client can swallow a cancellation, so ask until the tasks have gone.
        while running := [task for task in self._tasks if task.cancel()]:
            await asyncio.wait(running, timeout=0.1)

    @property
    def newest(self) -> CommittedForecast | None:
        return self._entries[-1] if self._entries else None

    @property
    def seq(self) -> int:
        return self._entries[-1].seq if self._entries else 0

    def publish(self, entry: CommittedForecast) -> None:
        """Take a forecast straight from the worker in this process."""
        self._follows_redis.clear()
        self._append(entry)

    def attach(self, entry: CommittedForecast) -> None:
        """Keep ``entry.forecast`` if the same message already came from Redis."""
        if (known := self._find(entry.seq)) and known.payload == entry.payload:
            known.forecast = known.forecast or entry.forecast

    def poll_soon(self) -> None:
        self._poll_now.set()

    async def after(self, seq: int) -> list[CommittedForecast]:
        """The next few forecasts. The first is later than ``seq + 1`` if that one is trimmed."""
        if entry := self._find(seq + 1):
            return [entry]
        stored = await self._reader.forecasts(self.panel, seq, self._batch_size())
        first_stored = stored[0][0] if stored else math.inf
        # Memory may reach further back than a short stream does.
        if first_stored > seq + 1 and self._entries and seq < self._entries[0].seq <= first_stored:
            return [self._entries[0]]
        return [
            self._find(number) or CommittedForecast(number, payload) for number, payload in stored
        ]

    async def has_hole_after(self, seq: int) -> bool:
        """Whether what follows ``seq`` was lost by Redis, rather than trimmed for its age."""
        with suppress(RedisAway):
            return any(first <= seq for first, _ in await self._reader.forecasts(self.panel, 0, 1))
        return False

    def renderings(self, entry: CommittedForecast) -> Renderings:
        if entry is not self.newest:
            return Renderings(entry.payload, self._threads)
        self._renderings = self._renderings or Renderings(entry.payload, self._threads)
        return self._renderings

    async def panel_symbols(self, wanted: Collection[str]) -> tuple[str, ...]:
        """Read afresh if one of ``wanted`` is not among them, since it may just have been added."""
        if not set(wanted) <= set(self.health.symbols):
            await self.refresh()
        return self.health.symbols

    async def forecast_at(self, seq: int) -> "Forecast":
        """The whole distribution behind a message, from a replica engine if need be."""
        if (entry := self._find(seq)) and entry.forecast:
            return entry.forecast
        if seq > self.seq:
            await self.refresh()
        if not 0 < seq <= max(self.seq, self.health.seq):
            raise Refusal("not_found", f"there is no forecast {seq} yet", seq=seq)
        if self._replica is None:
            replica = await self._threads.on_request(_new_replica, self._reader, self.panel)
            self._replica = self._replica or replica
        if (forecast := await self._replica.forecast_at(seq)) is None:
            raise Refusal("not_found", f"the paths of forecast {seq} are no longer kept", seq=seq)
        if entry and entry.seq > self.seq - _KEPT_FORECASTS:
            entry.forecast = forecast
        return forecast

    async def read_portfolios(self) -> PortfolioSet:
        stored = self._reader.portfolios(self.panel)
        if self.portfolios.revision != await stored.revision():
            self.portfolios = await read_set(stored)
        return self.portfolios

    async def refresh(self) -> None:
        """Read the health, and the newest forecast if it has not come by itself."""
        async with self._refreshing:
            try:
                await self._read()
            except (RedisAway, InputError) as error:
                read_error = REDIS_AWAY if isinstance(error, RedisAway) else str(error)
                if read_error != self.health.read_error:
                    logger.warning("panel %s: %s", self.panel, error)
                self.health = replace(self.health, read_error=read_error)
        self.loaded.set()
        self._announce_status()

    async def _read(self) -> None:
        before = self.health
        seq_before = self.seq
        health = await self._hub.read_health(self.panel)
        went_back = health.seq < seq_before or before.epoch not in (None, health.epoch)
        # A forecast is published a moment after its commit, so one reading ahead means little.
        is_overdue = min(before.seq, health.seq) > self.seq
        newest = None
        if went_back or is_overdue or (health.seq and not self._entries):
            newest = await self._hub.newest(self.panel)
        if went_back:
            self._clear()
            self._replica = None
            self.resets += 1
            self._announce_status()  # before any forecast of the new count is offered
        came_meanwhile = newest is not None and newest.seq <= self.seq
        if is_overdue and not came_meanwhile:
            self._follows_redis.set()
        self.health = health
        if newest:
            self._append(newest)

    async def _poll(self) -> None:
        while True:
            self._poll_now.clear()
            await self.refresh()
            with suppress(TimeoutError):
                async with asyncio.timeout(_POLL_SECONDS):
                    await self._poll_now.wait()

    async def _follow(self) -> None:
        await self.loaded.wait()
        while await self._follows_redis.wait():
            resets = self.resets
            try:
                stored = await self._reader.tail(self.panel, self.seq, self._batch_size())
            except (RedisAway, InputError):
                await asyncio.sleep(_POLL_SECONDS / 4)  # the poll tells the subscribers
                continue
            if resets == self.resets:
                for seq, payload in stored:
                    self._append(CommittedForecast(seq, payload))

    def _batch_size(self) -> int:
        size = len(self.newest.payload) if self.newest else _BATCH_BYTES
        return max(1, min(_BATCH_FORECASTS, _BATCH_BYTES // size))

    def _find(self, seq: int) -> CommittedForecast | None:
        back = self.seq - seq
        return self._entries[-1 - back] if 0 <= back < len(self._entries) else None

    def _append(self, entry: CommittedForecast) -> None:
        if entry.seq <= self.seq:
            self.attach(entry)
            return
        if entry.seq != self.seq + 1:
            self._clear()
        self._entries.append(entry)
        self._bytes += len(entry.payload)
        if self.listeners:
            message = None
            if not entry.limit_events:
                message = with_fresh_flag(entry.payload, self.health.is_fresh(entry, entry))
            for listener in self.listeners:
                listener.offer(entry, message)
        # The rest follows the sending, since freeing a forecast takes time too.
        self._renderings = None
        self._forget_oldest()
        if self.health.is_stopped(entry):
            self.poll_soon()
        self._announce_status()

    def _forget_oldest(self) -> None:
        entries = self._entries
        size = len(entries[-1].payload)
        for_wide = min((_KEPT_WIDE_ENTRIES - 1) * size, _KEPT_WIDE_BYTES)
        while len(entries) > _KEPT_ENTRIES or self._bytes - size > max(_KEPT_BYTES, for_wide):
            self._bytes -= len(entries.popleft().payload)
        if older := self._find(self.seq - _KEPT_FORECASTS):
            older.forecast = None

    def _clear(self) -> None:
        self._entries.clear()
        self._bytes = 0

    def _announce_status(self) -> None:
        status = self.health.message(self.newest)
        key = (self.resets, *(status[name] for name in _ANNOUNCED_FIELDS))
        has_changed = key != self.status_key
        self.status_key = key
        # "ended" may have been held back for a forecast that has just gone out.
        if has_changed or status["state"] == "ended":
            for listener in self.listeners:
                listener.wake()


class Channels:
    """A channel for each panel, for as long as someone uses it.

    With ``is_sole_writer``, no other process can own the local panels.
    """

    def __init__(self, hub: Hub, is_sole_writer: bool) -> None:
        self._hub = hub
        self._is_sole_writer = is_sole_writer
        self._open: dict[str, Channel] = {}
        self._users: Counter[str] = Counter()

    def get(self, panel: str) -> Channel | None:
        return self._open.get(panel)

    def publish(self, panel: str, entry: CommittedForecast) -> None:
        self._hub.local_panels[panel] = entry
        if channel := self._open.get(panel):
            channel.publish(entry)

    async def refresh(self) -> None:
        await asyncio.gather(*(channel.refresh() for channel in self._open.values()))

    @asynccontextmanager
    async def use(self, panel: str) -> AsyncIterator[Channel]:
        local_panels = self._hub.local_panels
        if panel not in self._open:
            # Until a live panel's first forecast, another worker may be the one that owns it.
            has_published = local_panels.get(panel) is not None
            is_local = has_published or (self._is_sole_writer and panel in local_panels)
            self._open[panel] = Channel(self._hub, panel, is_local)
        channel = self._open[panel]
        self._users[panel] += 1
        try:
            await channel.loaded.wait()
            if published := local_panels.get(panel):
                channel.attach(published)
            yield channel
        finally:
            self._users[panel] -= 1
            if not self._users[panel]:
                del self._users[panel], self._open[panel]
                await channel.close()


def _new_replica(reader: Reader, panel: str) -> "Replica":
    # Imported here, off the loop: a gateway that only relays never loads numba.
    from craft_stream.store.replica import Replica

    return Replica(reader, panel)
