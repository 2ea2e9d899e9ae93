"""The websocket connections: admitting them, their heartbeats, and the ways they end."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

from websockets import CloseCode, ConnectionClosed
from websockets.asyncio.server import ServerConnection

from craft_stream.errors import InputError
from craft_stream.gateway.hub import Hub
from craft_stream.gateway.refusal import Refusal, as_refusal
from craft_stream.gateway.stream.channel import Channel, Channels
from craft_stream.gateway.stream.client_socket import ClientSocket, Stalled
from craft_stream.gateway.stream.handlers import RequestHandler
from craft_stream.gateway.stream.subscriber import Subscriber
from craft_stream.market.times import SECOND
from craft_stream.protocol.requests import Subscription

_HEARTBEATS_AT_ONCE = 50


@dataclass(frozen=True)
class ClientLimits:
    """What a client may cost. The defaults set no limit."""

    stall_seconds: float | None = None
    """How long one that takes every forecast may read nothing."""
    closing_seconds: float | None = None
    """How long a gateway that is stopping waits while none of them moves."""
    is_rate_limited: bool = False


class Admission(NamedTuple):
    panel: str
    subscription: Subscription
    why_read_only: str
    """Empty if the client may write."""


class Sessions:
    def __init__(self, hub: Hub, channels: Channels, client_limits: ClientLimits) -> None:
        self.connections: set[ServerConnection] = set()
        self._hub = hub
        self._channels = channels
        self._limits = client_limits
        self._subscribers: dict[str, set[Subscriber]] = {}
        self._admitted: WeakKeyDictionary[ServerConnection, Admission]
        self._admitted = WeakKeyDictionary()

    @property
    def subscribers(self) -> list[Subscriber]:
        return [one for of_panel in self._subscribers.values() for one in of_panel]

    def subscribers_of(self, panel: str) -> set[Subscriber]:
        return self._subscribers.get(panel, set())

    async def admit(
        self, connection: ServerConnection, subscription: Subscription, why_read_only: str
    ) -> None:
        """Before the handshake, while a refusal can still be an HTTP reply."""
        hub = self._hub
        panel = subscription.panel or await hub.only_panel()
        channel = self._channels.get(panel)
        if channel:
            await channel.panel_symbols(subscription.symbols)
        health = channel.health if channel else await hub.known_health(panel)
        health.check(subscription, looks_back=subscription.resumes)
        # Counted last: from here to ``run`` nothing waits, and the admitted are counted too.
        waiting = sum(not other.transport.is_closing() for other in self._admitted)
        if hub.closing or len(self.connections) + waiting >= hub.settings.max_connections:
            raise Refusal("unavailable", "the gateway takes no more connections just now")
        self._admitted[connection] = Admission(panel, subscription, why_read_only)

    async def run(self, connection: ServerConnection) -> None:
        """The whole life of an admitted connection."""
        self.connections.add(connection)
        try:
            admission = self._admitted.pop(connection)
            socket = ClientSocket(connection, admission.subscription.max_bytes)
            await self._serve_and_close(socket, admission)
        finally:
            self.connections.discard(connection)
            self._hub.progress.set()

    async def send_heartbeats(self) -> None:
        """Until cancelled."""
        while True:
            await asyncio.sleep(self._hub.settings.heartbeat / SECOND)
            for number, subscriber in enumerate(self.subscribers, 1):
                if number % _HEARTBEATS_AT_ONCE == 0:
                    await asyncio.sleep(0.001)  # lets a forecast go first
                subscriber.queue_heartbeat()
                if subscriber.socket.is_clogged:
                    subscriber.socket.abort()

    async def drain(self) -> None:
        """Have each connection close once it has been sent what it is owed."""
        self._hub.closing = True
        for subscriber in self.subscribers:
            subscriber.wake()
        await self._hub.until(lambda: not self.connections, self._limits.closing_seconds)

    async def _serve_and_close(self, socket: ClientSocket, admission: Admission) -> None:
        panel, subscription, why_read_only = admission
        try:
            async with self._channels.use(panel) as channel:
                subscriber = Subscriber(
                    self._hub, channel, socket, subscription, self._limits.stall_seconds
                )
                await self._serve(channel, subscriber, why_read_only)
        except ConnectionClosed:
            return
        except Stalled:
            self._hub.counters.slow_subscribers_closed += 1
            after = subscriber.cursor or 0
            reason = f"too slow; resume with after={after}"
            refusal = Refusal("too_slow", reason, resume_after=after)
            await socket.close(CloseCode.TRY_AGAIN_LATER, reason, refusal.message)
        except (Refusal, InputError) as error:
            refusal = as_refusal(error)
            may_retry = refusal.code == "unavailable"
            close_code = CloseCode.TRY_AGAIN_LATER if may_retry else CloseCode.POLICY_VIOLATION
            await socket.close(close_code, refusal.code, refusal.message)
        else:
            # A stock client raises on any code but 1000 and 1001.
            await socket.close(CloseCode.GOING_AWAY, "the gateway is stopping")

    async def _serve(self, channel: Channel, subscriber: Subscriber, why_read_only: str) -> None:
        """Stream and answer side by side, until either stops."""
        of_panel = self._subscribers.setdefault(channel.panel, set())
        of_panel.add(subscriber)
        channel.listeners.add(subscriber)
        handler = RequestHandler(self._hub, subscriber, self._limits.is_rate_limited, why_read_only)
        work = (subscriber.stream(), handler.serve(), subscriber.socket.connection.wait_closed())
        tasks = [asyncio.create_task(part) for part in work]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            channel.listeners.discard(subscriber)
            of_panel.discard(subscriber)
            if not of_panel:
                del self._subscribers[channel.panel]
            self._hub.progress.set()
            for task in tasks:
                if not task.cancel():
                    with suppress(asyncio.CancelledError):
                        task.exception()  # marks it as seen
        for task in done:
            task.result()
