"""One client's stream: a cursor that follows the channel at the client's own pace.

Nothing is queued for a client. It takes the next forecast from the channel's memory, or from
Redis when further behind, so a slow one costs a socket buffer and delays nobody.
"""

import asyncio
from collections import deque
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from craft_stream.errors import InputError
from craft_stream.gateway.hub import Hub
from craft_stream.gateway.panel_health import Entry
from craft_stream.gateway.refusal import Refusal, as_refusal
from craft_stream.gateway.stream.channel import Channel
from craft_stream.gateway.stream.client_socket import Link, Stalled
from craft_stream.gateway.stream.selection import render
from craft_stream.market.times import SECOND
from craft_stream.protocol.encoding import measure, with_verdict
from craft_stream.protocol.portfolios import Portfolio
from craft_stream.protocol.requests import EVERYTHING, Subscription
from craft_stream.store.connection import RedisAway

if TYPE_CHECKING:
    from craft_stream.model.forecast import Forecast

_SENDS_A_TURN = 64
_RETRY_SECONDS = 1.0


class Subscriber:
    def __init__(self, hub: Hub, channel: Channel, link: Link, subscription: Subscription) -> None:
        self.channel = channel
        self.link = link
        self.portfolios: dict[str, Portfolio] = {}
        self.turn = asyncio.Lock()
        """Held while a forecast is made and sent, so that a change of positions falls between."""
        self.started = False
        self.lossless = subscription.on_slow == "close"
        self.cursor = subscription.after
        """The last forecast sent. None: begin with the newest."""
        self.forecasts_sent = 0
        self._hub = hub
        self._subscription = subscription
        self._selection = subscription.selection
        self._unacknowledged: int | None = None
        self._backlog: deque[Entry] = deque()
        self._resets = channel.resets
        self._joining = True
        self._told: tuple[Any, ...] = ()
        self._takes_all = self._selection is EVERYTHING and not subscription.ack
        self._heartbeat_due = self._is_idle = False
        self._wake = asyncio.Event()
        self.wake = self._wake.set
        is_waited_for = hub.in_step or not self.lossless
        self._patience = None if is_waited_for else hub.settings.stall_timeout / SECOND
        if not subscription.paused:
            self.start()

    @property
    def is_behind(self) -> bool:
        return (self.cursor or 0) < self.channel.seq or self._unacknowledged is not None

    def start(self) -> None:
        if self.cursor is None and self.channel.newest is None:
            self.cursor, self._joining = 0, False
        self.started = True
        self.wake()

    def acknowledge(self, seq: int) -> bool:
        """Whether that was the forecast waited for."""
        if self._unacknowledged is None or seq < self._unacknowledged:
            return False
        self._unacknowledged = None
        self.wake()
        return True

    def offer(self, entry: Entry, message: bytes | None) -> None:
        """A new forecast. ``message`` is all of it, if it fits in one.

        Most subscribers are waiting for just that, and it goes out without the cost of waking
        their tasks.
        """
        is_waiting = self._is_idle and not self._wake.is_set() and self.cursor == entry.seq - 1
        is_plain = self._takes_all and not (self.portfolios or self.turn.locked())
        if message and is_waiting and is_plain and not self.link.unsent_bytes:
            self._note_sent(entry)
            self.link.push(message)
        else:
            self.wake()

    def beat(self) -> None:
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
                if self.forecasts_sent % _SENDS_A_TURN == 0:
                    await asyncio.sleep(0)  # a send that fits the socket buffer never yields
            elif self._hub.closing and not (self.started and self.lossless and self.is_behind):
                return
            elif self._heartbeat_due:
                self._heartbeat_due = False
                await self._send(self._status("heartbeat"))
            else:
                self._is_idle = self.started
                await self._wake.wait()
                self._is_idle = False

    async def _check_resume_point(self) -> None:
        channel, epoch = self.channel, self._subscription.epoch
        if (after := self._subscription.after) is None:
            return
        if after > channel.seq or epoch not in (None, channel.standing.epoch):
            await channel.refresh()  # another gateway may have been ahead of this one
            if channel.standing.trouble:
                raise Refusal("unavailable", channel.standing.trouble)
            is_ahead = after > max(channel.seq, channel.standing.seq)
            if is_ahead or epoch not in (None, channel.standing.epoch):
                await self._restart()

    async def _restart(self) -> None:
        """``seq`` went back, so the client's place means nothing any more."""
        self._resets = self.channel.resets
        self._backlog.clear()
        after, first = self.cursor or 0, max(self.channel.seq, 1)
        self.cursor, self._joining, self._told = first - 1, True, ()
        await self._send_gap("reset", after, first)

    async def _next_entry(self) -> Entry | None:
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
            if not self.lossless:
                self._hub.counts["skipped"] += entry.seq - self.cursor - 1
            await self._send_gap("trimmed" if self.lossless else "skipped", self.cursor, entry.seq)
        async with self.turn:
            parts = await self._render(entry)
            fresh = self.channel.standing.is_fresh(entry, self.channel.newest)
            for part in parts[:-1]:
                await self._send(with_verdict(part, fresh))
            # From here on the forecast is the client's, even if it stalls before reading it.
            self._note_sent(entry)
            await self._send(with_verdict(parts[-1], fresh))
        return True

    def _note_sent(self, entry: Entry) -> None:
        self.cursor, self._joining = entry.seq, False
        self._unacknowledged = entry.seq if self._subscription.ack else None
        self.forecasts_sent += 1
        self._hub.counts["sent"] += 1

    async def _render(self, entry: Entry) -> list[bytes]:
        if self.portfolios:
            try:
                forecast = entry.forecast or await self.channel.forecast_at(entry.seq)
                return await self._hub.threads.per_bar(self._with_portfolios, entry, forecast)
            except (Refusal, RedisAway, InputError) as error:
                reason = f"forecast {entry.seq} comes without your portfolios: {as_refusal(error)}"
                await self._send(Refusal("unavailable", reason, seq=entry.seq).message)
        return await self.channel.view(entry, self._selection)

    def _with_portfolios(self, entry: Entry, forecast: "Forecast") -> list[bytes]:
        own = {name: measure(forecast, held) for name, held in self.portfolios.items()}
        return render(entry.payload, self._selection, own)

    async def _send_status(self) -> None:
        """Only on a change. ``ended`` waits until the last forecast has gone."""
        if self.channel.news != self._told:
            status = self._status("status")
            if status["state"] != "ended" or (self.cursor or 0) >= status["seq"]:
                self._told = self.channel.news
                await self._send(status)

    def _status(self, kind: str) -> dict[str, Any]:
        message = self.channel.standing.message(self.channel.newest)
        return {"type": kind, **message, "heartbeat_seconds": self._hub.settings.heartbeat / SECOND}

    async def _send_gap(self, reason: str, after: int, first: int) -> None:
        panel = self.channel.panel
        await self._send(
            {"type": "gap", "panel": panel, "reason": reason, "after": after, "next": first}
        )

    async def _send(self, message: bytes | dict[str, Any]) -> None:
        await self.link.send(message, self._patience)
