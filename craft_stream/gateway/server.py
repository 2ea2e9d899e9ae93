"""The gateway: websockets and HTTP on one port, alone or inside a worker's process."""

import asyncio
import logging
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from types import TracebackType
from typing import TYPE_CHECKING, Self

from websockets.asyncio.server import Server, serve

from craft_stream.clock import SYSTEM_CLOCK, Clock
from craft_stream.errors import InputError
from craft_stream.gateway.access import check_exposure, tls_context
from craft_stream.gateway.http.routes import Router
from craft_stream.gateway.hub import Hub
from craft_stream.gateway.pacing import Pacer
from craft_stream.gateway.panel_health import CommittedForecast
from craft_stream.gateway.settings import GatewaySettings, StepSettings
from craft_stream.gateway.stream.channel import Channels
from craft_stream.gateway.stream.client_socket import LINGER_SECONDS
from craft_stream.gateway.stream.session import ClientLimits, Sessions
from craft_stream.market.times import SECOND
from craft_stream.protocol import limits
from craft_stream.store.reader import Reader

if TYPE_CHECKING:
    from craft_stream.model.forecast import Forecast

_CLOSING_SECONDS = 10.0
_HURRIED_SECONDS = 1.0
_SPARE_FILES = 1024
_ANY_ADDRESS = {"0.0.0.0": "127.0.0.1", "::": "::1"}

# The library logs a traceback for every port scan and dropped handshake.
_library_logger = logging.getLogger(f"{__name__}.websockets")
_library_logger.setLevel(logging.ERROR)
_library_logger.addFilter(lambda record: "handshake" not in record.getMessage())


def _allow_open_files(count: int) -> None:
    """The usual soft limit, 256 or 1,024, would run out before the connections do."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < count:
            with suppress(ValueError, OSError):
                allowed = count if hard == resource.RLIM_INFINITY else min(count, hard)
                resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))


def _client_limits(settings: GatewaySettings, step: StepSettings | None) -> ClientLimits:
    if step and step.in_step:
        return ClientLimits()  # the subscribers are the replay's only clock
    return ClientLimits(settings.stall_timeout / SECOND, _CLOSING_SECONDS, is_rate_limited=True)


class Gateway:
    """``panels`` are those this process will feed; clients may subscribe before they exist.

    A replay gives ``step``, and calls ``pacer.pace`` before each bar.
    """

    def __init__(
        self,
        reader: Reader,
        settings: GatewaySettings,
        step: StepSettings | None = None,
        *,
        panels: Sequence[str] = (),
        clock: Clock = SYSTEM_CLOCK,
    ) -> None:
        self._settings = settings
        self._hub = Hub(reader, settings, panels, clock)
        self._channels = Channels(self._hub, is_sole_writer=step is not None)
        self._sessions = Sessions(self._hub, self._channels, _client_limits(settings, step))
        self.router = Router(self._hub, self._sessions)
        self.pacer = Pacer(self._hub, self._sessions, step or StepSettings.parse({}))

    async def __aenter__(self) -> Self:
        check_exposure(self._settings)
        _allow_open_files(self._settings.max_connections + _SPARE_FILES)
        self._server = await self._listen()
        self._heartbeats = asyncio.create_task(self._sessions.send_heartbeats())
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: object, trace: TracebackType | None
    ) -> None:
        try:
            await self._flush(hurried=kind is not None)
        finally:
            self._heartbeats.cancel()
            self._server.close(close_connections=False)
            for connection in self._sessions.connections:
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
        if ":" in host:
            host = f"[{host}]"
        return f"{scheme}://{host}:{self.port}/"

    def stream_url(self, panel: str) -> str:
        return f"ws{self.url.removeprefix('http')}v1/stream?panel={panel}"

    def publish(self, panel: str, forecast: "Forecast", payload: bytes) -> None:
        """Send on a forecast that is committed."""
        self._channels.publish(panel, CommittedForecast(forecast.seq, payload, forecast))

    def status_changed(self, panel: str) -> None:
        if channel := self._channels.get(panel):
            channel.poll_soon()

    async def _listen(self) -> Server:
        settings = self._settings
        try:
            return await serve(
                self._sessions.run,
                # "localhost" has two addresses, which port 0 would give two different ports.
                "127.0.0.1" if settings.host.lower() == "localhost" else settings.host,
                settings.port,
                process_request=self.router.respond,
                ssl=tls_context(settings),
                compression=None,  # it would cost far more per client than the sending does
                ping_interval=None,  # a client that is behind would see a ping too late
                open_timeout=30,
                close_timeout=LINGER_SECONDS,
                max_size=limits.REQUEST_BYTES,
                max_queue=4,
                server_header=None,
                backlog=1024,
                logger=_library_logger,
            )
        except (OSError, UnicodeError) as error:
            number = getattr(error, "errno", None) or 0
            cause = os.strerror(number) if number > 0 else str(error)
            raise InputError(
                f"cannot listen on {settings.host} port {settings.port}: {cause.lower()}; "
                "choose another --port or --host"
            ) from None

    async def _flush(self, hurried: bool) -> None:
        """Let subscribers have what they are owed, and the last status."""
        if not hurried:
            await self.pacer.finish()
        with suppress(TimeoutError):
            async with asyncio.timeout(_HURRIED_SECONDS if hurried else LINGER_SECONDS):
                await self._channels.refresh()
                self._heartbeats.cancel()
                await self._sessions.drain()

    async def _stop_handlers(self) -> None:
        """A connection that never sent its request would otherwise hold up the exit."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_HURRIED_SECONDS / 4):
                await self._server.wait_closed()
        for handler in self._server.handler_tasks:
            handler.cancel()
