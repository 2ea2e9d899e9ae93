"""One client's stream: a cursor that follows the channel at the client's own pace.

Nothing is queued for a client. It takes the next forecast from the channel's memory, or from
Redis when further behind, so a slow one costs a socket buffer and delays nobody.
"""

import asyncio
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from craft_stream.errors import InputError
from craft_stream.gateway.hub import Hub
from craft_stream.gateway.panel_health import CommittedForecast
from craft_stream.gateway.refusal import Refusal, as_refusal
from craft_stream.gateway.stream.channel import Channel
from craft_stream.gateway.stream.client_socket import ClientSocket, Stalled
from craft_stream.gateway.stream.renderings import Renderings
from craft_stream.gateway.stream.selection import render
from craft_stream.market.times import SECOND
from craft_stream.protocol.encoding import instruments_version_of
from craft_stream.protocol.freshness import with_fresh_flag
from craft_stream.protocol.positions import Portfolio
from craft_stream.protocol.requests import EVERYTHING, Subscription
from craft_stream.store.connection import RedisAway

if TYPE_CHECKING:
    from craft_stream.model.forecast import Forecast

_SENDS_PER_TURN = 64
_RETRY_SECONDS = 1.0


class Subscriber:
    """``stall_seconds`` is how long it may read nothing, if it takes every forecast."""

    def __init__(
        self,
        hub: Hub,
        channel: Channel,
        socket: ClientSocket,
        subscription: Subscription,
        stall_seconds: float | None,
    ) -> None:
        self.channel = channel
        self.socket = socket
        self.portfolios: dict[str, Portfolio] = {}
        self.sending = asyncio.Lock()
        """Held while a forecast is made and sent, so that a change of positions falls between."""
        self.started = False
        self.lossless = subscription.on_slow == "close"
        self.cursor = subscription.after
        """The last forecast sent. None: begin with the newest."""
        self.forecasts_sent = 0
        self.resumes = subscription.resumes
        self._hub = hub
        self._subscription = subscription
        self._selection = subscription.selection
        self._stall_seconds = stall_seconds if self.lossless else None
        self._unacknowledged: int | None = None
        self._backlog: deque[CommittedForecast] = deque()
        self._resets = channel.resets
        self._joining = True
        """Until its first forecast, one that was trimmed is a gap, and no sign of slowness."""
        self._sent_status_key: tuple[Any, ...] = ()
        self._takes_all = self._selection is EVERYTHING and not subscription.ack
        self._has_checked_symbols = False
        self._heartbeat_due = False
        self._is_idle = False
        self._wake = asyncio.Event()
        if not subscription.paused:
            self.start()

    @property
    def is_behind(self) -> bool:
        return (self.cursor or 0) < self.channel.seq or self._unacknowledged is not None

    @property
    def _is_owed_forecasts(self) -> bool:
        return self.started and self.lossless and self.is_behind

    def wake(self) -> None:
        self._wake.set()

    def start(self) -> None:
        if self.cursor is None and self.channel.newest is None:
            self.cursor = 0
            self._joining = False
        self.started = True
        self.wake()

    def acknowledge(self, seq: int) -> bool:
        """Whether that was the forecast waited for."""
        if self._unacknowledged is None or seq < self._unacknowledged:
            return False
        self._unacknowledged = None
        self.wake()
        return True

    def offer(self, entry: CommittedForecast, message: bytes | None) -> None:
        """Most subscribers wait for just this message, and get it without their tasks waking."""
        is_waiting = self._is_idle and not self._wake.is_set() and self.cursor == entry.seq - 1
        is_plain = self._takes_all and not (self.portfolios or self.sending.locked())
        fits = len(entry.payload) <= self.socket.max_bytes
        if message and is_waiting and is_plain and fits and not self.socket.unsent_bytes:
            self._note_sent(entry)
            self.socket.push(message)
        else:
            self.wake()

    def queue_heartbeat(self) -> None:
        self._heartbeat_due = True
        self.wake()

    async def stream(self) -> None:
        """Returns once the gateway is closing and nothing more is owed."""
        await self._check_resume_point()
        while True:
            self._wake.clear()
            if self._resets != self.channel.resets:
                await self._restart()
            sent = await self._send_forecast()
            await self._send_status()
            self._hub.progress.set()
            if sent:
                if self.forecasts_sent % _SENDS_PER_TURN == 0:
                    await asyncio.sleep(0)  # a send that fits the socket buffer never yields
            elif self._hub.closing and not self._is_owed_forecasts:
                return
            elif self._heartbeat_due:
                self._heartbeat_due = False
                await self._send(self._status("heartbeat"))
            else:
                self._is_idle = self.started
                await self._wake.wait()
                self._is_idle = False

    async def _check_resume_point(self) -> None:
        channel = self.channel
        epoch = self._subscription.epoch
        if (after := self._subscription.after) is None:
            return
        if after > channel.seq or epoch not in (None, channel.health.epoch):
            await channel.refresh()  # another gateway may have been ahead of this one
            if channel.health.read_error:
                raise Refusal("unavailable", channel.health.read_error)
            is_ahead = after > max(channel.seq, channel.health.seq)
            if is_ahead or epoch not in (None, channel.health.epoch):
                await self._restart()

    async def _restart(self) -> None:
        """``seq`` went back, so the client's place means nothing any more."""
        self._resets = self.channel.resets
        self._backlog.clear()
        after = self.cursor or 0
        first = max(self.channel.seq, 1)
        self.cursor = first - 1
        self._has_checked_symbols = False
        self._joining = True
        self._sent_status_key = ()
        await self._send_gap("reset", after, first)

    async def _next_entry(self) -> CommittedForecast | None:
        channel = self.channel
        if not self.started or self._unacknowledged is not None:
            return None
        if (self.cursor or 0) >= channel.seq:
            return None
        if self.cursor is None or not self.lossless:
            return channel.newest
        if not self._backlog:
            with suppress(RedisAway):
                self._backlog.extend(await channel.after(self.cursor))
        if self._backlog:
            return self._backlog.popleft()
        asyncio.get_running_loop().call_later(_RETRY_SECONDS, self.wake)
        return None

    async def _send_forecast(self) -> bool:
        if (entry := await self._next_entry()) is None or self._resets != self.channel.resets:
            return False
        if self.cursor is not None and entry.seq > self.cursor + 1:
            is_owed = self.lossless and not self._joining
            if is_owed and not await self.channel.has_hole_after(self.cursor):
                raise Stalled
            if not await self._send_missed_events(self.cursor, entry.seq - 1):
                return False
            if not self.lossless:
                self._hub.counters.forecasts_skipped += entry.seq - self.cursor - 1
            await self._send_gap("trimmed" if self.lossless else "skipped", self.cursor, entry.seq)
        async with self.sending:
            parts = await self._render(entry)
            for event in entry.limit_events:
                await self._send(event)
            fresh = self.channel.health.is_fresh(entry, self.channel.newest)
            for part in parts[:-1]:
                await self._send(with_fresh_flag(part, fresh))
            # From here on the forecast is the client's, even if it stalls before reading it.
            self._note_sent(entry)
            await self._send(with_fresh_flag(parts[-1], fresh))
        return True

    async def _send_missed_events(self, after: int, until: int) -> bool:
        """Those of forecasts that the client will not get. False if Redis is away for now."""
        try:
            events = await self._hub.reader.limit_events(self.channel.panel, after, until)
        except RedisAway:
            self._backlog.clear()
            asyncio.get_running_loop().call_later(_RETRY_SECONDS, self.wake)
            return False
        for event in events:
            await self._send(event)
        return True

    def _note_sent(self, entry: CommittedForecast) -> None:
        self.cursor = entry.seq
        self._joining = False
        self._unacknowledged = entry.seq if self._subscription.ack else None
        self.forecasts_sent += 1
        self._hub.counters.forecasts_sent += 1

    async def _check_symbols(self) -> None:
        """The panel may not have existed when the client chose them, or may have been replaced."""
        if self._selection.symbols and not self._has_checked_symbols:
            await self.channel.panel_symbols(self._selection.symbols)
            self.channel.health.check(self._selection, looks_back=self.resumes)
            self._has_checked_symbols = self.channel.health.status is not None

    async def _render(self, entry: CommittedForecast) -> list[bytes]:
        await self._check_symbols()
        renderings = self.channel.renderings(entry)
        if self.portfolios:
            try:
                forecast = entry.forecast or await self.channel.forecast_at(entry.seq)
                if (
                    instruments_version_of(entry.payload)
                    > self.channel.portfolios.instruments_version
                ):
                    await self.channel.read_portfolios()
                return await self._hub.threads.per_bar(self._with_portfolios, renderings, forecast)
            except (Refusal, RedisAway, InputError) as error:
                reason = f"forecast {entry.seq} comes without your portfolios: {as_refusal(error)}"
                await self._send(Refusal("unavailable", reason, seq=entry.seq).message)
        return await renderings.messages(self._selection, self.socket.max_bytes)

    def _with_portfolios(self, renderings: Renderings, forecast: "Forecast") -> list[bytes]:
        message = renderings.message
        portfolios = message["portfolios"] | self.measure(forecast, self.portfolios)
        return render(message | {"portfolios": portfolios}, self._selection, self.socket.max_bytes)

    def measure(self, forecast: "Forecast", own: Mapping[str, Portfolio]) -> dict[str, Any]:
        """Off the loop."""
        from craft_stream.gateway.stream.on_paths import own_entries

        return own_entries(forecast, self.channel.portfolios, own)

    async def _send_status(self) -> None:
        """Only on a change. ``ended`` waits until the last forecast has gone."""
        if self.channel.status_key != self._sent_status_key:
            status = self._status("status")
            if status["state"] != "ended" or (self.cursor or 0) >= status["seq"]:
                self._sent_status_key = self.channel.status_key
                await self._send(status)

    def _status(self, kind: str) -> dict[str, Any]:
        message = self.channel.health.message(self.channel.newest)
        return {"type": kind, **message, "heartbeat_seconds": self._hub.settings.heartbeat / SECOND}

    async def _send_gap(self, reason: str, after: int, first: int) -> None:
        panel = self.channel.panel
        await self._send(
            {"type": "gap", "panel": panel, "reason": reason, "after": after, "next": first}
        )

    async def _send(self, message: bytes | dict[str, Any]) -> None:
        await self.socket.send(message, self._stall_seconds)
