"""The one websocket to a venue, kept up for as long as some panel listens."""

import asyncio
import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import orjson
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import (
    ConnectionClosed,
    InvalidProxy,
    InvalidStatus,
    InvalidURI,
    WebSocketException,
)

from craft_stream import net
from craft_stream.clock import Clock
from craft_stream.errors import InputError
from craft_stream.market.feed import (
    Feed,
    Heartbeat,
    Signal,
    TooManySymbolsError,
    TryAgainError,
    UnknownSymbolError,
)
from craft_stream.market.frames import parse_frames
from craft_stream.market.ticks import Trade
from craft_stream.market.times import SECOND
from craft_stream.sources.live import retries
from craft_stream.sources.live.venues import hosts
from craft_stream.sources.live.venues.bulk_connection import BulkConnection
from craft_stream.sources.live.venues.trade_queue import TradeQueue
from craft_stream.sources.live.venues.venue_clock import SAMPLES, VenueClock

_ANSWER_SECONDS = 10.0
_STABLE_SECONDS = 10.0
_LONGEST_SILENCE_SECONDS = 600.0
_HEARTBEATS_ALONE = 20
"""How many times longer heartbeats with no trades are put up with than plain silence."""
# Binance allows five frames a second from a client, pings and pongs included.
_SEND_INTERVAL = 0.5
_PING_INTERVAL = 0.5
_BAD_PROXY = "a proxy variable, such as https_proxy, is not of the form http://host:port"

logger = logging.getLogger(__name__)


class VenueSocket:
    def __init__(self, name: str, feed: Feed, clock: Clock, venue_clock: VenueClock) -> None:
        self._name = name
        self._feed = feed
        self._clock = clock
        self._venue_clock = venue_clock
        self._queues: list[TradeQueue] = []
        self._joined_last: list[TradeQueue] = []
        self._routes: dict[str, list[TradeQueue]] = {}
        self._wanted = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._socket: ClientConnection | None = None
        self._ping: asyncio.Task[None] | None = None
        self._asking: set[TradeQueue] = set()
        self._pinged_at = self._alive_at = self._traded_at = 0.0
        self._has_connected = self._is_vouched = False
        self._patience = 1

    @contextmanager
    def listening(self, queue: TradeQueue) -> Iterator[None]:
        self._queues.append(queue)
        self._wanted.set()
        if self._task is None or self._task.done() or self._task.cancelling():
            self._task = asyncio.create_task(self._keep_up(self._task))
        try:
            yield
        finally:
            self._drop(queue)
            if not self._queues and not self._task.cancelling():
                self._task.cancel()

    async def close(self) -> None:
        tasks = [task for task in (self._task, self._ping) if task]
        for task in tasks:
            if not task.cancelling():
                task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def ask_for_confirmation(self, queue: TradeQueue) -> None:
        """A pong comes after all that was sent before it, which shows that the stream is idle."""
        self._asking.add(queue)
        self._start_ping()

    def _start_ping(self) -> None:
        if self._ping is None or self._ping.done():
            self._ping = asyncio.create_task(self._round_trip())

    async def _round_trip(self) -> None:
        await asyncio.sleep(self._pinged_at + _PING_INTERVAL - self._clock.monotonic())
        if not (socket := self._socket):
            return
        now, self._pinged_at = self._venue_clock.now(), self._clock.monotonic()
        with suppress(ConnectionClosed, TimeoutError):
            async with asyncio.timeout(_ANSWER_SECONDS):
                await (await socket.ping())
            if socket is not self._socket:
                return
            asking, self._asking = self._asking, set()
            is_vouched, self._is_vouched = self._is_vouched, False
            for queue in self._queues:
                if queue.down is None and is_vouched:
                    queue.put_heartbeat(Heartbeat(now))
                elif queue.down is None and queue in asking:
                    queue.confirm(now)

    async def _keep_up(self, previous: asyncio.Task[None] | None) -> None:
        if previous:
            await asyncio.wait([previous])
        backoff = retries.new_backoff()
        while self._queues:
            started, asked = self._clock.monotonic(), None
            try:
                await self._session()
            except InvalidStatus as refusal:
                cause = self._refused(refusal.response.status_code)
                asked = retries.retry_after(refusal.response.headers.get("Retry-After"))
            except (InvalidURI, InvalidProxy) as error:
                # The error's own text holds the URL, password and all.
                cause = f"--feed-url: {error.msg}" if isinstance(error, InvalidURI) else _BAD_PROXY
                self._fail(self._queues, InputError(cause))
                return
            except ConnectionClosed as error:
                cause = f"the venue closed the connection ({error.rcvd or 'without a word'})"
            except (OSError, EOFError, WebSocketException, TryAgainError) as error:
                cause = str(error) or type(error).__name__
            except Exception as error:
                cause = "subscribing again without a panel that failed"
                self._fail(self._at_fault(error), error)
            # An accepted connection proves nothing: only one that lasted and worked counts.
            if self._alive_at - started > _STABLE_SECONDS:
                backoff.reset()
            delay = max(backoff.next_delay(), asked or 0)
            for queue in self._queues:
                queue.set_down(cause)
            if self._queues:
                logger.warning("%s: %s. Reconnecting in %.1f s.", self._name, cause, delay)
                await asyncio.sleep(delay)

    def _refused(self, status: int) -> str:
        cause = f"{hosts.host(self._feed.url)} answered HTTP {status}"
        if status == hosts.BLOCKED_REGION:
            self._fail(self._queues, hosts.blocked_region(self._feed.url))
        elif status == 401 or (status in (400, 403, 404) and not self._has_connected):
            self._fail(self._queues, InputError(f"{cause}; check --feed-url and its credentials"))
        return cause

    def _at_fault(self, error: Exception) -> list[TradeQueue]:
        if isinstance(error, UnknownSymbolError):
            return [queue for queue in self._queues if error.symbol in queue.symbols]
        if isinstance(error, TooManySymbolsError):
            joined = [queue for queue in self._joined_last if queue in self._queues]
            return sorted(joined, key=lambda queue: len(queue.symbols))[-1:]
        return self._queues

    def _fail(self, queues: Iterable[TradeQueue], error: Exception) -> None:
        for queue in list(queues):
            queue.fail(error)
            self._drop(queue)

    def _drop(self, queue: TradeQueue) -> None:
        for listeners in (self._queues, *(self._routes.get(s, []) for s in queue.symbols)):
            if queue in listeners:
                listeners.remove(queue)

    async def _session(self) -> None:
        """One connection. It only ever ends by raising."""
        async with connect(
            self._feed.url,
            proxy=None if net.bypasses_proxy(hosts.host(self._feed.url)) else True,
            compression=None,
            create_connection=BulkConnection,
            close_timeout=1,
        ) as socket:
            assert isinstance(socket, BulkConnection)
            self._has_connected, self._routes = True, {}
            self._socket = socket
            logged_in = asyncio.Event()
            jobs = (self._read(socket, logged_in), self._write(socket, logged_in), self._watch())
            tasks = [asyncio.create_task(job) for job in jobs]
            try:
                await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                if tasks[1].done() and isinstance(tasks[1].exception(), ConnectionClosed):
                    # The venue may have said why before it closed.
                    await tasks[0]
                next(task for task in tasks if task.done()).result()
            finally:
                self._socket = None
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)

    async def _write(self, socket: ClientConnection, logged_in: asyncio.Event) -> None:
        if login := self._feed.login():
            await _send(socket, login)
            try:
                async with asyncio.timeout(_ANSWER_SECONDS):
                    await logged_in.wait()
            except TimeoutError:
                raise TryAgainError("no answer to the login") from None
        while True:
            self._wanted.clear()
            joining = [queue for queue in self._queues if queue.down is not None]
            new = [s for queue in joining for s in queue.symbols if s not in self._routes]
            for queue in joining:
                for symbol in queue.symbols:
                    self._routes.setdefault(symbol, []).append(queue)
                queue.set_up()
            if new:
                self._joined_last = joining
                await _send(socket, self._feed.subscribe(list(dict.fromkeys(new))))
                await asyncio.sleep(_SEND_INTERVAL)
            await self._wanted.wait()

    async def _read(self, socket: BulkConnection, logged_in: asyncio.Event) -> None:
        while True:
            trades: list[Trade] = []
            others: list[Heartbeat | Signal] = []
            try:
                parse_frames(self._feed, await socket.receive_all(), trades, others)
            finally:
                self._route(trades)
            for event in others:
                if isinstance(event, Heartbeat):
                    self._beat(event)
                elif event is Signal.LOGGED_IN:
                    logged_in.set()
                else:
                    self._count("bad_frame")

    def _route(self, trades: list[Trade]) -> None:
        if not trades:
            return
        self._alive_at = self._traded_at = self._clock.monotonic()
        self._patience = 1
        for trade in trades[-SAMPLES:]:
            self._venue_clock.observe(trade.time)
        symbols = {trade.symbol for trade in trades}
        for queue in dict.fromkeys(i for symbol in symbols for i in self._routes.get(symbol, ())):
            own = set(queue.symbols)
            queue.put_trades(trades if symbols <= own else [t for t in trades if t.symbol in own])
        if unasked := symbols - self._routes.keys():
            self._count("unknown_symbol", sum(trade.symbol in unasked for trade in trades))

    def _count(self, cause: str, count: int = 1) -> None:
        for queue in self._queues:
            queue.count(cause, count)

    def _beat(self, beat: Heartbeat) -> None:
        self._alive_at = self._clock.monotonic()
        if beat.time is not None:
            self._venue_clock.observe(beat.time)
        elif beat.symbol is None:
            # It may have been long on its way, so its time is taken from a ping.
            if self._venue_clock.is_set:
                self._is_vouched = True
                self._start_ping()
            return
        for queue in self._routes.get(beat.symbol, []) if beat.symbol else self._queues:
            if queue.down is None:
                queue.put_heartbeat(beat)

    async def _watch(self) -> None:
        """Pongs show only that the socket is open, so this goes by what the venue sends."""
        excused = self._clock.monotonic()
        while True:
            timeout = min((queue.timeout for queue in self._queues), default=SECOND) / SECOND
            await asyncio.sleep(min(timeout / 4, 1.0))
            now, venue_time = self._clock.monotonic(), self._venue_clock.now()
            if all(queue.grid.is_shut(venue_time, venue_time) for queue in self._queues):
                excused, self._patience = now, 1
            limit = max(timeout, min(timeout * self._patience, _LONGEST_SILENCE_SECONDS))
            silent, idle = now - max(self._alive_at, excused), now - max(self._traded_at, excused)
            if silent > limit or idle > _HEARTBEATS_ALONE * limit:
                # The market may just be quiet, so each fruitless try doubles the wait.
                self._patience = min(2 * self._patience, 1024)
                self._count("stall")
                raise TryAgainError(f"no trades for {idle:.0f} s")


async def _send(socket: ClientConnection, messages: Iterable[Any]) -> None:
    for number, message in enumerate(messages):
        if number:
            await asyncio.sleep(_SEND_INTERVAL)
        await socket.send(message if isinstance(message, str) else orjson.dumps(message), text=True)
