"""A subscription that outlives its connections: it reconnects, and resumes where it was."""

import asyncio
import itertools
import ssl
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

import orjson
from websockets import ConnectionClosed
from websockets.asyncio.client import ClientConnection

from craft_stream.client.connect import GatewayAddress, GatewayError
from craft_stream.client.parts import Message, join
from craft_stream.errors import InputError
from craft_stream.net import Backoff
from craft_stream.protocol import limits
from craft_stream.protocol.encoding import encode
from craft_stream.protocol.requests import Subscription

_FIRST_CONNECTION_SECONDS = 5.0
_FIRST_RETRY_SECONDS = 0.1
_LONGEST_RETRY_SECONDS = 5.0
_MISSED_HEARTBEATS = 3
_LEAST_SILENCE_SECONDS = 2.0


class ResumingStream:
    """No task reads in the background: whoever waits reads, so nothing piles up unseen."""

    def __init__(
        self,
        address: GatewayAddress,
        subscription: Subscription,
        token: str | None,
        tls: ssl.SSLContext | None,
        give_up_after: float | None,
    ) -> None:
        self.portfolios: dict[str, Message] = {}
        """The requests that set them, to be repeated on each new connection."""
        self._address = address
        self._token = token
        self._tls = tls
        self._query = subscription.model_dump(exclude_defaults=True)
        self._give_up_after = give_up_after
        self._connection: ClientConnection | None = None
        self._reading = asyncio.Lock()
        self._events: deque[Message] = deque()
        self._limit_events: set[tuple[int, int]] = set()
        """Those taken since the last forecast. A new connection sends them again."""
        self._parts: dict[str, list[Message]] = {}
        self._ids = itertools.count(1)
        self._unanswered: dict[int, bytes] = {}
        self._answers: dict[int, Message] = {}
        self._silence_seconds = 30.0
        self._backoff = Backoff(_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS)
        self._last_error: Message | None = None
        self._is_over = False

    async def open(self) -> None:
        await self._connect(_FIRST_CONNECTION_SECONDS, ("unavailable",))

    async def close(self) -> None:
        self._is_over = True
        if self._connection:
            await self._connection.close()

    async def next_event(self) -> Message | None:
        """None once the panel has ended or the stream is closed."""
        await self._read_until(lambda: bool(self._events) or self._is_over)
        return self._events.popleft() if self._events else None

    async def send(self, request: Message | bytes) -> None:
        """If the connection has gone, the next read finds that out."""
        if self._connection:
            with suppress(ConnectionClosed):
                data = request if isinstance(request, bytes) else encode(request)
                await self._connection.send(data, text=True)

    async def ask(self, request: Message) -> Message:
        """Asks again after a reconnection, which is safe: a write carries its own id."""
        number = next(self._ids)
        if len(data := encode(request | {"id": number})) > limits.REQUEST_BYTES:
            raise InputError(f"a request may be at most {limits.REQUEST_BYTES // 1024} KiB")
        self._unanswered[number] = data
        try:
            await self.send(data)
            await self._read_until(lambda: number in self._answers)
        finally:
            del self._unanswered[number]
            answer = self._answers.pop(number, {})
        if answer["type"] == "error":
            raise GatewayError(answer["code"], answer["message"])
        return answer

    async def _read_until(self, is_done: Callable[[], bool]) -> None:
        while not is_done():
            async with self._reading:
                if is_done():
                    return
                if self._connection:
                    await self._read(self._connection)
                elif self._is_over:
                    raise GatewayError("unavailable", "the stream has ended")
                else:
                    await self._pause()
                    # A gateway that has just restarted may not know the panel yet.
                    await self._connect(self._give_up_after, ("unavailable", "not_found"))

    async def _read(self, connection: ClientConnection) -> None:
        try:
            async with asyncio.timeout(self._silence_seconds):
                data = await connection.recv(decode=False)
        except (ConnectionClosed, TimeoutError) as error:
            connection.transport.abort()
            self._connection = None
            if isinstance(error, TimeoutError):
                self._lost(f"no heartbeat for {self._silence_seconds:g} s")
            else:
                self._lost((error.rcvd and error.rcvd.reason) or "the connection was lost")
            return
        message = orjson.loads(data)
        if "parts" not in message:
            self._take(message)
            return
        kind = message["type"]  # a forecast's parts may come between those of an answer
        if message["part"] == 1:
            self._parts[kind] = []
        self._parts[kind].append(message)
        if message["part"] == message["parts"]:
            self._take(join(self._parts.pop(kind)))

    def _lost(self, reason: str) -> None:
        error = self._last_error
        self._last_error = None
        if error and error["code"] not in ("too_slow", "unavailable"):
            self._is_over = True
            raise GatewayError(error["code"], error["message"])
        if not self._is_over:
            self._events.append({"type": "disconnected", "reason": reason})

    def _take(self, message: Message) -> None:
        if (number := message.get("id")) is not None:
            if number in self._unanswered:
                self._answers[number] = message
                return
            if message["type"] != "error":
                return
        self._last_error = message if message["type"] == "error" else None
        match message["type"]:
            case "limit":
                if (place := (message["seq"], message["index"])) in self._limit_events:
                    return
                self._limit_events.add(place)
                self._query.setdefault("after", message["seq"] - 1)
            case "forecast":
                self._limit_events.clear()
                self._query["after"] = message["seq"]
                self._backoff.reset()
            case "gap":
                self._query["after"] = message["next"] - 1
                if message["reason"] == "reset":
                    self._query.pop("epoch", None)
                    self._limit_events.clear()
            case "status" | "heartbeat":
                self._take_status(message)
        self._events.append(message)

    def _take_status(self, status: Message) -> None:
        self._silence_seconds = max(
            _MISSED_HEARTBEATS * status["heartbeat_seconds"], _LEAST_SILENCE_SECONDS
        )
        self._query["panel"] = status["panel"]
        if status["epoch"]:
            self._query.setdefault("epoch", status["epoch"])
        if status["seq"] == 0:
            self._query.setdefault("after", 0)
        if status["type"] == "heartbeat":
            self._backoff.reset()
        elif status["state"] == "ended":
            self._is_over = True

    async def _pause(self) -> None:
        """It grows until a connection proves good, so an accept-then-close cannot spin."""
        await asyncio.sleep(self._backoff.next_delay())

    async def _connect(self, seconds: float | None, retried_codes: tuple[str, ...]) -> None:
        """Keep trying for ``seconds``, or without end, while the error has one of those codes."""
        started = time.monotonic()
        # Paused, so that even the first forecast carries the portfolios.
        query = self._query | {"paused": True} if self.portfolios else self._query
        while True:
            try:
                connection = await self._address.connect(query, self._token, self._tls)
                break
            except GatewayError as error:
                is_late = seconds is not None and time.monotonic() - started >= seconds
                if error.code not in retried_codes or is_late or self._is_over:
                    raise
            await self._pause()
        self._connection = connection
        requests = [encode(request | {"id": name}) for name, request in self.portfolios.items()]
        if "paused" in query:
            requests.append(encode({"type": "start"}))
        for request in (*requests, *self._unanswered.values()):
            await self.send(request)
