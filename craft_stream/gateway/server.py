"""The gateway: websockets and HTTP on one port, alone or inside a worker's process."""

import asyncio
import logging
import os
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from types import TracebackType
from typing import TYPE_CHECKING, Self

from websockets.asyncio.server import Server, serve

from craft_stream.errors import InputError
from craft_stream.gateway.access import check_exposure, tls_context
from craft_stream.gateway.http.routes import Routes
from craft_stream.gateway.hub import Hub
from craft_stream.gateway.panel_health import Entry
from craft_stream.gateway.settings import GatewaySettings, StepSettings
from craft_stream.gateway.stream.client_socket import LINGER_SECONDS
from craft_stream.market.times import SECOND
from craft_stream.protocol import limits
from craft_stream.store.reader import Reader

if TYPE_CHECKING:
    from craft_stream.model.forecast import Forecast

log = logging.getLogger(__name__)

_QUIET_SECONDS = 10.0
_HURRIED_SECONDS = 1.0
_CATCH_UP_TURNS = 4
_BEATS_AT_ONCE = 50
_SPARE_FILES = 1024
_MOST_UNSENT_BYTES = 4 * limits.MESSAGE_BYTES
_ANY_ADDRESS = {"0.0.0.0": "127.0.0.1", "::": "::1"}

# The library logs a traceback for every port scan and dropped handshake.
_LIBRARY_LOG = logging.getLogger(f"{__name__}.websockets")
_LIBRARY_LOG.setLevel(logging.ERROR)
_LIBRARY_LOG.addFilter(lambda record: "handshake" not in record.getMessage())


def _allow_open_files(count: int) -> None:
    """The usual soft limit, 256 or 1,024, would run out before the connections do."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < count:
            with suppress(ValueError, OSError):
                allowed = count if hard == resource.RLIM_INFINITY else min(count, hard)
                resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))


class Gateway:
    """``panels`` are those this process will feed; clients may subscribe before they exist."""

    def __init__(
        self,
        reader: Reader,
        settings: GatewaySettings,
        step: StepSettings | None = None,
        *,
        panels: Sequence[str] = (),
    ) -> None:
        self._hub = Hub(reader, settings, step, panels)
        self.in_step = self._hub.in_step
        self._wait_for = 0
        if step:
            self._wait_for = int(self.in_step) if step.wait_for is None else step.wait_for
        self._begun: set[str] = set()
        self._settings = settings
        self._routes = Routes(self._hub)

    async def __aenter__(self) -> Self:
        check_exposure(self._settings)
        _allow_open_files(self._settings.max_connections + _SPARE_FILES)
        self._server = await self._listen()
        self._beating = asyncio.create_task(self._beat())
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: object, trace: TracebackType | None
    ) -> None:
        try:
            await self._flush(hurried=kind is not None)
        finally:
            self._beating.cancel()
            self._server.close(close_connections=False)
            for connection in self._routes.connections:
                connection.transport.abort()
            await self._stop_handlers()
            self._hub.threads.close()

    @property
    def port(self) -> int:
        return self._server.sockets[0].getsockname()[1]

    @property
    def url(self) -> str:
        """The dashboard's address."""
        host = _ANY_ADDRESS.get(self._settings.host, self._settings.host)
        scheme = "https" if self._settings.tls_cert else "http"
        return f"{scheme}://{f'[{host}]' if ':' in host else host}:{self.port}/"

    def stream_url(self, panel: str) -> str:
        return f"ws{self.url.removeprefix('http')}v1/stream?panel={panel}"

    def publish(self, panel: str, forecast: "Forecast", payload: bytes) -> None:
        """Send on a forecast that is committed."""
        self._hub.hand(panel, Entry(forecast.seq, payload, forecast))

    def status_changed(self, panel: str) -> None:
        if channel := self._hub.channels.get(panel):
            channel.poll_soon()

    async def pace(self, panel: str) -> None:
        """Call before each bar of a replay: returns when the subscribers are ready for it."""
        hub = self._hub
        if panel not in self._begun:
            if len(hub.audience(panel)) < self._wait_for:
                log.info("waiting for %d subscriber(s) to %s", self._wait_for, panel)
            await self._until(lambda: len(hub.audience(panel)) >= self._wait_for)
            self._begun.add(panel)
        await asyncio.sleep(0)
        if self.in_step:
            await self._caught_up(panel)
        elif any(one.lossless and one.is_behind for one in hub.audience(panel)):
            # Catching up takes several turns of the loop a forecast. Idle ones cost little.
            for _ in range(_CATCH_UP_TURNS):
                await asyncio.sleep(0)

    def stop_waiting(self) -> None:
        """Begin without the subscribers that have not come."""
        self._wait_for = 0
        self._hub.progress.set()

    async def _listen(self) -> Server:
        settings = self._settings
        try:
            return await serve(
                self._routes.stream,
                # "localhost" has two addresses, which port 0 would give two different ports.
                "127.0.0.1" if settings.host.lower() == "localhost" else settings.host,
                settings.port,
                process_request=self._routes.respond,
                ssl=tls_context(settings),
                compression=None,  # it would cost far more a client than the sending does
                ping_interval=None,  # a client that is behind would see a ping too late
                open_timeout=30,
                close_timeout=LINGER_SECONDS,
                max_size=limits.REQUEST_BYTES,
                max_queue=4,
                server_header=None,
                backlog=1024,
                logger=_LIBRARY_LOG,
            )
        except (OSError, UnicodeError) as error:
            number = getattr(error, "errno", None) or 0
            cause = os.strerror(number) if number > 0 else str(error)
            raise InputError(
                f"cannot listen on {settings.host} port {settings.port}: {cause.lower()}; "
                "choose another --port or --host"
            ) from None

    async def _beat(self) -> None:
        while True:
            await asyncio.sleep(self._settings.heartbeat / SECOND)
            for number, subscriber in enumerate(list(self._hub.subscribers), 1):
                if number % _BEATS_AT_ONCE == 0:
                    await asyncio.sleep(0.001)  # lets a forecast go first
                subscriber.beat()
                # Only pongs can pile up like this: to a client that pings and never reads.
                if subscriber.link.unsent_bytes > _MOST_UNSENT_BYTES:
                    subscriber.link.abort()

    async def _until(self, condition: Callable[[], bool], quiet: float | None = None) -> None:
        """Raises TimeoutError after ``quiet`` seconds in which no subscriber moved."""
        while not condition():
            self._hub.progress.clear()
            async with asyncio.timeout(quiet):
                await self._hub.progress.wait()

    async def _caught_up(self, panel: str) -> None:
        await self._until(lambda: not any(s.is_behind for s in self._hub.audience(panel)))

    async def _flush(self, hurried: bool) -> None:
        """Let subscribers have what they are owed, and the last status."""
        hub = self._hub
        if self.in_step and not hurried:
            for panel in list(hub.fed_here):
                await self._caught_up(panel)
        with suppress(TimeoutError):
            async with asyncio.timeout(_HURRIED_SECONDS if hurried else LINGER_SECONDS):
                await asyncio.gather(*(channel.refresh() for channel in hub.channels.values()))
                self._beating.cancel()
                hub.closing = True
                for subscriber in hub.subscribers:
                    subscriber.wake()
                quiet = None if self.in_step else _QUIET_SECONDS
                await self._until(lambda: not self._routes.connections, quiet)

    async def _stop_handlers(self) -> None:
        """A connection that never sent its request would otherwise hold up the exit."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_HURRIED_SECONDS / 4):
                await self._server.wait_closed()
        for handler in self._server.handler_tasks:
            handler.cancel()
