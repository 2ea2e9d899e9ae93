"""One panel as its subscribers share it: the recent forecasts and the current standing."""

import asyncio
import logging
from collections import deque
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from craft_stream.errors import InputError
from craft_stream.gateway.panel_health import Entry, Standing
from craft_stream.gateway.refusal import REDIS_AWAY, Refusal
from craft_stream.gateway.stream.selection import render
from craft_stream.gateway.threads import Threads
from craft_stream.protocol.encoding import with_verdict
from craft_stream.protocol.limits import MESSAGE_BYTES
from craft_stream.protocol.requests import EVERYTHING, Selection
from craft_stream.store.connection import RedisAway
from craft_stream.store.reader import Reader

if TYPE_CHECKING:
    from craft_stream.gateway.stream.subscriber import Subscriber
    from craft_stream.model.forecast import Forecast
    from craft_stream.store.replica import Replica

log = logging.getLogger(__name__)

_POLL_SECONDS = 1.0
_KEPT_ENTRIES = 256
_KEPT_BYTES = 2 * 2**20
_KEPT_FORECASTS = 16
_BATCH_BYTES = 2**20
_QUICK_TO_RENDER = 64 * 1024
_NEWS = ("state", "detail", "fresh", "epoch", "source", "bars_until_forecast")


class Channel:
    """Lives while the panel has subscribers. ``fed_here``: this process hands it forecasts."""

    def __init__(self, reader: Reader, threads: Threads, panel: str, fed_here: bool) -> None:
        self.panel = panel
        self.standing = Standing(panel)
        self.resets = 0
        """How often ``seq`` was found to have gone back."""
        self.news: tuple[Any, ...] = ()
        """The parts of the status whose change is worth a message."""
        self.subscribers: set[Subscriber] = set()
        self._reader = reader
        self._threads = threads
        self._entries: deque[Entry] = deque()
        self._bytes = 0
        self._views: dict[Selection, Any] = {}
        self._replica: Replica | None = None
        self._followed = asyncio.Event()
        self._poll_now = asyncio.Event()
        self._refreshing = asyncio.Lock()
        if not fed_here:
            self._followed.set()
        self.loaded = asyncio.Event()
        self._tasks = [asyncio.create_task(work) for work in (self._poll(), self._follow())]

    async def close(self) -> None:
        # The Redis client can swallow a cancellation, so ask until the tasks have gone.
        while running := [task for task in self._tasks if task.cancel()]:
            await asyncio.wait(running, timeout=0.1)

    @property
    def newest(self) -> Entry | None:
        return self._entries[-1] if self._entries else None

    @property
    def seq(self) -> int:
        return self._entries[-1].seq if self._entries else 0

    def hand(self, entry: Entry) -> None:
        """Take a forecast straight from the worker in this process."""
        self._followed.clear()
        self._append(entry)

    def attach(self, entry: Entry) -> None:
        """Keep ``entry.forecast`` if the same message already came from Redis."""
        if (known := self._find(entry.seq)) and known.payload == entry.payload:
            known.forecast = known.forecast or entry.forecast

    def poll_soon(self) -> None:
        self._poll_now.set()

    async def after(self, seq: int) -> list[Entry]:
        """The next few forecasts. The first is later than ``seq + 1`` if that one is trimmed."""
        if entry := self._find(seq + 1):
            return [entry]
        stored = await self._reader.forecasts(self.panel, seq, self._batch())
        if not stored or stored[0][0] > seq + 1:
            # Memory may reach further back than a short stream does.
            first = self._entries[0] if self._entries else None
            if first and seq < first.seq and not (stored and stored[0][0] < first.seq):
                return [first]
        return [self._find(number) or Entry(number, payload) for number, payload in stored]

    async def has_hole_after(self, seq: int) -> bool:
        """Whether what follows ``seq`` was lost by Redis, rather than trimmed for its age."""
        with suppress(RedisAway):
            return any(first <= seq for first, _ in await self._reader.forecasts(self.panel, 0, 1))
        return False

    async def view(self, entry: Entry, selection: Selection) -> list[bytes]:
        """The messages for one forecast, made once for all who chose the same."""
        if selection is EVERYTHING and len(entry.payload) <= MESSAGE_BYTES:
            return [entry.payload]
        shared = self._views if entry is self.newest else {}
        if (made := shared.get(selection)) is None:
            if len(entry.payload) <= _QUICK_TO_RENDER:
                made = render(entry.payload, selection)
            else:
                made = self._threads.per_bar(render, entry.payload, selection)
            shared[selection] = made
        return made if isinstance(made, list) else await asyncio.shield(made)

    async def forecast_at(self, seq: int) -> "Forecast":
        """The whole distribution behind a message, from a replica engine if need be."""
        if (entry := self._find(seq)) and entry.forecast:
            return entry.forecast
        if seq > self.seq:
            await self.refresh()
        if not 0 < seq <= max(self.seq, self.standing.seq):
            raise Refusal("not_found", f"there is no forecast {seq} yet", seq=seq)
        if self._replica is None:
            replica = await self._threads.on_request(_replica, self._reader, self.panel)
            self._replica = self._replica or replica
        if (forecast := await self._replica.forecast_at(seq)) is None:
            raise Refusal("not_found", f"the paths of forecast {seq} are no longer kept", seq=seq)
        if entry and entry.seq > self.seq - _KEPT_FORECASTS:
            entry.forecast = forecast
        return forecast

    async def refresh(self) -> None:
        """Read the standing, and the newest forecast if it has not come by itself."""
        async with self._refreshing:
            try:
                await self._read()
            except (RedisAway, InputError) as error:
                trouble = REDIS_AWAY if isinstance(error, RedisAway) else str(error)
                if trouble != self.standing.trouble:
                    log.warning("panel %s: %s", self.panel, error)
                self.standing = Standing(self.panel, self.standing.status, trouble=trouble)
        self.loaded.set()
        self._spread_news()

    async def _read(self) -> None:
        before, known_seq = self.standing, self.seq
        standing = Standing(self.panel, await self._reader.status(self.panel))
        went_back = standing.seq < known_seq or before.epoch not in (None, standing.epoch)
        # A forecast is handed over a moment after its commit, so one reading ahead means little.
        overdue = min(before.seq, standing.seq) > self.seq
        newest = []
        if went_back or overdue or (standing.seq and not self._entries):
            newest = await self._reader.newest(self.panel)
        if went_back:
            self._clear()
            self._replica = None
            self.resets += 1
            self._spread_news()  # before any forecast of the new count is offered
        if overdue and not (newest and newest[0][0] <= self.seq):
            self._followed.set()
        self.standing = standing
        for seq, payload in newest:
            self._append(Entry(seq, payload))

    async def _poll(self) -> None:
        while True:
            self._poll_now.clear()
            await self.refresh()
            with suppress(TimeoutError):
                async with asyncio.timeout(_POLL_SECONDS):
                    await self._poll_now.wait()

    async def _follow(self) -> None:
        await self.loaded.wait()
        while await self._followed.wait():
            resets = self.resets
            try:
                stored = await self._reader.tail(self.panel, self.seq, self._batch())
            except (RedisAway, InputError):
                await asyncio.sleep(_POLL_SECONDS / 4)  # the poll tells the subscribers
                continue
            if resets == self.resets:
                for seq, payload in stored:
                    self._append(Entry(seq, payload))

    def _batch(self) -> int:
        size = len(self.newest.payload) if self.newest else _BATCH_BYTES
        return max(1, min(64, _BATCH_BYTES // size))

    def _find(self, seq: int) -> Entry | None:
        back = self.seq - seq
        return self._entries[-1 - back] if 0 <= back < len(self._entries) else None

    def _append(self, entry: Entry) -> None:
        if entry.seq <= self.seq:
            self.attach(entry)
            return
        if entry.seq != self.seq + 1:
            self._clear()
        self._entries.append(entry)
        self._bytes += len(entry.payload)
        self._views = {}
        while len(self._entries) > _KEPT_ENTRIES or self._bytes > _KEPT_BYTES + len(entry.payload):
            self._bytes -= len(self._entries.popleft().payload)
        if older := self._find(entry.seq - _KEPT_FORECASTS):
            older.forecast = None
        if self.standing.is_stopped(entry):
            self.poll_soon()
        message = None
        if len(entry.payload) <= MESSAGE_BYTES:
            message = with_verdict(entry.payload, self.standing.is_fresh(entry, entry))
        for subscriber in self.subscribers:
            subscriber.offer(entry, message)
        self._spread_news()

    def _clear(self) -> None:
        self._entries.clear()
        self._bytes = 0

    def _spread_news(self) -> None:
        status = self.standing.message(self.newest)
        before, self.news = self.news, (self.resets, *(status[key] for key in _NEWS))
        # "ended" may have been held back for a forecast that has just gone out.
        if self.news != before or status["state"] == "ended":
            for subscriber in self.subscribers:
                subscriber.wake()


def _replica(reader: Reader, panel: str) -> "Replica":
    # Imported here, off the loop: a gateway that only relays never loads numba.
    from craft_stream.store.replica import Replica

    return Replica(reader, panel)
