"""The one stream from a venue, kept up for as long as some panel listens."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from craft_stream.clock import Clock
from craft_stream.errors import InputError, ServiceError
from craft_stream.market.feed import (
    Feed,
    FeedConnection,
    Heartbeat,
    LibraryFeed,
    LoginRefusedError,
    Notice,
    Signal,
    TryAgainError,
)
from craft_stream.market.ticks import Rejected, Trade
from craft_stream.sources.live.retries import new_backoff
from craft_stream.sources.live.venues.subscriptions import Subscriptions
from craft_stream.sources.live.venues.trade_queue import TradeQueue
from craft_stream.sources.live.venues.venue_clock import SAMPLES, VenueClock
from craft_stream.sources.live.venues.websocket import ANSWER_SECONDS, open_websocket

_STABLE_SECONDS = 10.0
_PING_INTERVAL = 0.5
_CLOCK_CHECK_SECONDS = 0.25

logger = logging.getLogger(__name__)


class VenueSocket:
    def __init__(self, name: str, feed: Feed, clock: Clock, venue_clock: VenueClock) -> None:
        self.last_trade_at = 0.0
        """When a trade last arrived for any panel, on the monotonic clock."""
        self._name = name
        self._feed = feed
        self._clock = clock
        self._venue_clock = venue_clock
        self._subscriptions = Subscriptions(name)
        self._has_newcomer = asyncio.Event()
        self._is_acknowledged = asyncio.Event()
        self._reasons_to_reconnect: asyncio.Queue[str] = asyncio.Queue()
        self._task: asyncio.Task[None] | None = None
        self._connection: FeedConnection | None = None
        self._has_subscribed = False
        self._last_input_at = 0.0
        self._ping: asyncio.Task[None] | None = None
        self._pinged_at = 0.0
        self._awaiting_pong: set[TradeQueue] = set()
        self._has_untimed_heartbeat = False

    @contextmanager
    def listening(self, queue: TradeQueue) -> Iterator[None]:
        self._subscriptions.add(queue)
        self._has_newcomer.set()
        if self._task is None or self._task.done() or self._task.cancelling():
            self._task = asyncio.create_task(self._keep_up(self._task))
        try:
            yield
        finally:
            self._subscriptions.remove(queue)
            if not self._subscriptions.queues and not self._task.cancelling():
                self._task.cancel()

    async def close(self) -> None:
        tasks = [task for task in (self._task, self._ping) if task]
        for task in tasks:
            if not task.cancelling():
                task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def resubscribe(self, cause: str, trading_symbol: str | None = None) -> None:
        """``trading_symbol`` is known to trade, so it is asked for even if it was refused."""
        if trading_symbol:
            self._subscriptions.allow(trading_symbol)
        self._reasons_to_reconnect.put_nowait(cause)

    def ask_for_confirmation(self, queue: TradeQueue) -> None:
        """A pong comes after all that was sent before it, which shows that the stream is idle."""
        self._awaiting_pong.add(queue)
        self._start_ping()

    def _start_ping(self) -> None:
        if self._ping is None or self._ping.done():
            self._ping = asyncio.create_task(self._round_trip())

    async def _round_trip(self) -> None:
        await asyncio.sleep(self._pinged_at + _PING_INTERVAL - self._clock.monotonic())
        if not (connection := self._connection) or not self._venue_clock.is_set:
            return
        now = self._venue_clock.now()
        self._pinged_at = self._clock.monotonic()
        with suppress(TryAgainError, TimeoutError):
            async with asyncio.timeout(ANSWER_SECONDS):
                await connection.ping()
            if connection is not self._connection:
                return
            for queue in self._subscriptions.queues:
                if queue.down is None and self._has_untimed_heartbeat:
                    queue.put_heartbeat(Heartbeat(now))
                if queue.down is None and queue in self._awaiting_pong:
                    queue.confirm(now)
            self._awaiting_pong.clear()
            self._has_untimed_heartbeat = False

    async def _keep_up(self, previous: asyncio.Task[None] | None) -> None:
        if previous:
            await asyncio.wait([previous])
        backoff = new_backoff()
        while self._subscriptions.queues:
            started = self._clock.monotonic()
            least_wait = 0.0
            try:
                await self._session()
            except TryAgainError as error:
                cause = str(error)
                least_wait = error.least_wait
            except Exception as error:
                is_plain = isinstance(error, InputError | ServiceError)
                cause = str(error) if is_plain else "the feed failed"
                is_passing = isinstance(error, LoginRefusedError) and self._has_subscribed
                if not is_passing and self._subscriptions.blame(error):
                    backoff.reset()
            # An accepted connection proves nothing: only one that lasted and worked counts.
            if self._last_input_at - started > _STABLE_SECONDS:
                backoff.reset()
            delay = max(backoff.next_delay(), least_wait)
            self._subscriptions.set_down(cause)
            if self._subscriptions.queues:
                logger.warning("%s: %s. Reconnecting in %.1f s.", self._name, cause, delay)
                await asyncio.sleep(delay)

    async def _session(self) -> None:
        """One connection. It only ever ends by raising."""
        feed = self._feed
        self._subscriptions.forget_routes()
        self._venue_clock.take_jump()
        opening = feed.connect() if isinstance(feed, LibraryFeed) else open_websocket(feed)
        async with opening as connection:
            self._connection = connection
            self._reasons_to_reconnect = asyncio.Queue()
            jobs = (self._read(connection), self._subscribe(connection), self._watch())
            tasks = [asyncio.create_task(job) for job in jobs]
            try:
                await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                next(task for task in tasks if task.done()).result()
            finally:
                self._connection = None
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)

    async def _subscribe(self, connection: FeedConnection) -> None:
        if self._subscriptions.suspects:
            await self._find_refused_symbol(connection)
        while True:
            self._has_newcomer.clear()
            if symbols := self._subscriptions.join_waiting():
                await connection.subscribe(symbols)
                self._has_subscribed = True
            await self._has_newcomer.wait()

    async def _find_refused_symbol(self, connection: FeedConnection) -> None:
        """A refusal ends the connection. No panel listens to it, as it lacks some symbols."""
        while symbols := self._subscriptions.next_trial():
            self._is_acknowledged.clear()
            await connection.subscribe(symbols)
            with suppress(TimeoutError):
                async with asyncio.timeout(ANSWER_SECONDS):
                    await self._is_acknowledged.wait()
            self._subscriptions.trial_passed()
        raise TryAgainError("the venue took the symbols when asked again")

    async def _watch(self) -> None:
        while not (reason := self._venue_clock.take_jump()):
            with suppress(TimeoutError):
                async with asyncio.timeout(_CLOCK_CHECK_SECONDS):
                    raise TryAgainError(await self._reasons_to_reconnect.get())
        raise TryAgainError(reason)

    async def _read(self, connection: FeedConnection) -> None:
        while True:
            trades: list[Trade] = []
            notices: list[Notice] = []
            try:
                await connection.receive(trades, notices)
            finally:
                self._route(trades)
            # What was on its way when the machine fell asleep says nothing of the time now.
            if reason := self._venue_clock.take_jump():
                raise TryAgainError(reason)
            for notice in notices:
                if isinstance(notice, Heartbeat):
                    self._route_heartbeat(notice)
                elif isinstance(notice, Rejected):
                    for queue in self._subscriptions.listeners(notice.symbol):
                        queue.put_rejected(notice)
                elif notice is Signal.SUBSCRIBED:
                    self._is_acknowledged.set()

    def _route(self, trades: list[Trade]) -> None:
        if trades:
            self._last_input_at = self.last_trade_at = self._clock.monotonic()
            for trade in trades[-SAMPLES:]:
                self._venue_clock.observe(trade.time)
            self._subscriptions.route(trades)

    def _route_heartbeat(self, beat: Heartbeat) -> None:
        self._last_input_at = self._clock.monotonic()
        if beat.time is not None:
            self._venue_clock.observe(beat.time)
        elif beat.symbol is None:
            # It may have been long on its way, so its time is taken from a ping.
            self._has_untimed_heartbeat = True
            self._start_ping()
            return
        for queue in self._subscriptions.listeners(beat.symbol):
            if queue.down is None:
                queue.put_heartbeat(beat)
