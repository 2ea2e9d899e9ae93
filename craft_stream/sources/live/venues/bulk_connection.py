"""A websocket client that hands over messages in bulk."""

import asyncio
from typing import Any

from websockets.asyncio.client import ClientConnection
from websockets.protocol import State

from craft_stream.market.feed import TryAgainError

MAX_MESSAGE_BYTES = 16 * 2**20

# RFC 6455, section 5.2.
_FINAL, _RESERVED, _CONTROL = 0x80, 0x70, 0x08
_MASKED = 0x80
_CONTINUATION, _TEXT, _BINARY = 0, 1, 2
_WHOLE_MESSAGE = (_FINAL | _TEXT, _FINAL | _BINARY)
_LENGTH_IN_2_BYTES, _LENGTH_IN_8_BYTES = 126, 127

_INVALID = "the venue sent an invalid websocket frame"


class BulkConnection(ClientConnection):
    """Cuts data frames out of the stream itself; connect with ``compression=None``.

    The library spends about as long on each message as all the rest of a tick's way into a bar.
    It still does the handshake, the control frames and the closing. This overrides its asyncio
    callbacks, which are not public, so pyproject.toml bounds its version.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._buffer = bytearray()
        self._fragments = bytearray()
        self._is_inside_message = False
        self._messages: list[bytes] = []
        self._arrived = asyncio.Event()
        self._failure: str | None = None
        self._is_past_headers = False

    async def receive_all(self) -> list[bytes]:
        """The messages since the last call. Raises once they are out and the connection is over."""
        while not self._messages:
            if self._failure:
                raise TryAgainError(self._failure)
            if self.state is State.CLOSED:
                raise self.protocol.close_exc
            self._arrived.clear()
            await self._arrived.wait()
        messages, self._messages = self._messages, []
        return messages

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._arrived.set()

    def data_received(self, data: bytes) -> None:
        if self._is_past_headers and self.state is State.CONNECTING:
            super().data_received(data)
        elif not self._failure:
            self._buffer += data
            if self._is_past_headers:
                self._split()
                self._arrived.set()
            elif (end := self._buffer.find(b"\r\n\r\n")) >= 0 or len(self._buffer) > 2**16:
                received, self._buffer = bytes(self._buffer), bytearray()
                end = end + 4 if end >= 0 else len(received)
                self._is_past_headers = True
                super().data_received(received[:end])
                if received[end:]:
                    self.data_received(received[end:])

    def _split(self) -> None:
        start = 0
        size = len(self._buffer)
        messages = self._messages
        with memoryview(self._buffer) as data:
            while size - start >= 2:
                kind, length, body = data[start], data[start + 1], start + 2
                if length & _MASKED or kind & _RESERVED:
                    self._failure = _INVALID
                    break
                if length == _LENGTH_IN_2_BYTES:
                    body += 2
                    length = data[start + 2] << 8 | data[start + 3] if body <= size else 0
                elif length == _LENGTH_IN_8_BYTES:
                    body += 8
                    length = int.from_bytes(data[start + 2 : body]) if body <= size else 0
                end = body + length
                if length + len(self._fragments) > MAX_MESSAGE_BYTES:
                    self._failure = "the venue sent a message of over 16 MiB"
                    break
                if end > size:
                    break
                if kind in _WHOLE_MESSAGE and not self._is_inside_message:
                    messages.append(data[body:end].tobytes())
                elif kind & _CONTROL:
                    # Readers are woken first, so a pong is seen after what came before it.
                    self._arrived.set()
                    super().data_received(data[start:end].tobytes())
                elif not self._add_fragment(kind, data[body:end].tobytes()):
                    self._failure = _INVALID
                    break
                start = end
        del self._buffer[:start]

    def _add_fragment(self, kind: int, payload: bytes) -> bool:
        """False if a frame of this kind cannot come next."""
        allowed = (_CONTINUATION,) if self._is_inside_message else (_TEXT, _BINARY)
        if kind & ~_FINAL not in allowed:
            return False
        self._fragments += payload
        self._is_inside_message = not kind & _FINAL
        if kind & _FINAL:
            self._messages.append(bytes(self._fragments))
            self._fragments.clear()
        return True
