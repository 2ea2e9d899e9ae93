"""Writing to one client's websocket without ever waiting on it for good."""

import asyncio
import socket
from contextlib import suppress
from functools import lru_cache
from typing import Any

from websockets import ConnectionClosed, State
from websockets.asyncio.server import ServerConnection
from websockets.frames import Frame, Opcode

from craft_stream.protocol import limits
from craft_stream.protocol.encoding import encode

LINGER_SECONDS = 60.0
_SOCKET_BUFFER = 128 * 1024
_MOST_UNSENT_MESSAGES = 4


class Stalled(Exception):
    """The client did not read in time. The message is queued all the same."""


@lru_cache(maxsize=1)
def _framed(data: bytes) -> bytes:
    """Unmasked and uncompressed, a forecast's frame is the same for every subscriber."""
    return Frame(Opcode.TEXT, data).serialize(mask=False)


class ClientSocket:
    def __init__(self, connection: ServerConnection, max_bytes: int) -> None:
        self.connection = connection
        self.max_bytes = min(max_bytes, limits.LARGEST_MESSAGE_BYTES)
        """The largest message that it may be sent."""
        self._largest_sent = limits.MESSAGE_BYTES
        # What waits in the kernel ages unseen, so little may wait there.
        with suppress(OSError):
            raw = connection.transport.get_extra_info("socket")
            raw.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SOCKET_BUFFER)

    @property
    def unsent_bytes(self) -> int:
        return self.connection.transport.get_write_buffer_size()

    @property
    def is_clogged(self) -> bool:
        """Only pongs can pile up like this: to a client that pings and never reads."""
        return self.unsent_bytes > _MOST_UNSENT_MESSAGES * self._largest_sent

    def push(self, data: bytes) -> None:
        """Write without waiting. The caller sees to it that ``unsent_bytes`` does not grow."""
        if self.connection.state is State.OPEN and not self.connection.transport.is_closing():
            self.connection.transport.write(_framed(data))
            self._largest_sent = max(self._largest_sent, len(data))

    async def send(self, message: bytes | dict[str, Any], seconds: float | None) -> None:
        """Raises ``Stalled`` if the client has not made room for it within ``seconds``."""
        data = message if isinstance(message, bytes) else encode(message)
        if self.connection.state is not State.OPEN:
            await self.connection.send(data, text=True)  # raises, with the cause
        self.push(data)
        if self.unsent_bytes or self.connection.transport.is_closing():
            try:
                async with asyncio.timeout(seconds):
                    await self.connection.drain()
            except TimeoutError:
                raise Stalled from None
            except OSError:
                self.abort()  # the session sees the connection close

    async def close(
        self, code: int, reason: str, last_message: dict[str, Any] | None = None
    ) -> None:
        """Say why, and stay a while so that a client that wakes up can still read it."""
        try:
            async with asyncio.timeout(LINGER_SECONDS):
                if last_message:
                    await self.send(last_message, None)
                await self.connection.close(code, reason)
        except (TimeoutError, ConnectionClosed):
            self.abort()

    def abort(self) -> None:
        self.connection.transport.abort()
