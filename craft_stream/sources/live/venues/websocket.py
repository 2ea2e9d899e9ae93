"""One websocket connection that speaks a feed's protocol."""

import asyncio
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any

import orjson
from websockets.asyncio.client import connect
from websockets.exceptions import (
    ConnectionClosed,
    InvalidProxy,
    InvalidStatus,
    InvalidURI,
    WebSocketException,
)

from craft_stream import net
from craft_stream.errors import InputError
from craft_stream.market.feed import Feed, LoginRefusedError, Notice, Signal, TryAgainError
from craft_stream.market.frames import parse_frames
from craft_stream.market.ticks import Trade
from craft_stream.sources.live.retries import retry_after
from craft_stream.sources.live.venues import advice
from craft_stream.sources.live.venues.bulk_connection import BulkConnection

ANSWER_SECONDS = 10.0
# Binance allows five frames a second from a client, pings and pongs included.
_SEND_INTERVAL = 0.5
_REFUSALS = (400, 401, 403, 404)


@asynccontextmanager
async def open_websocket(feed: Feed) -> AsyncIterator["WebsocketConnection"]:
    """Connected and logged in."""
    with _plain_errors(feed):
        socket = await connect(
            feed.url,
            proxy=net.proxy_for(feed.url),
            ssl=net.shared_tls_context() if feed.url.lower().startswith("wss") else None,
            compression=None,
            create_connection=BulkConnection,
            close_timeout=1,
        )
    assert isinstance(socket, BulkConnection)
    async with socket:
        connection = WebsocketConnection(feed, socket)
        await connection.log_in()
        yield connection


class WebsocketConnection:
    def __init__(self, feed: Feed, socket: BulkConnection) -> None:
        self._feed = feed
        self._socket = socket

    async def log_in(self) -> None:
        if not (login := self._feed.login()):
            return
        await self._send(login)
        notices: list[Notice] = []
        try:
            async with asyncio.timeout(ANSWER_SECONDS):
                while Signal.LOGGED_IN not in notices:
                    await self.receive([], notices)
        except TimeoutError:
            raise TryAgainError("no answer to the login") from None

    async def subscribe(self, symbols: Sequence[str]) -> None:
        await self._send(self._feed.subscribe(symbols))
        await asyncio.sleep(_SEND_INTERVAL)

    async def receive(self, trades: list[Trade], notices: list[Notice]) -> None:
        with _plain_errors(self._feed):
            frames = await self._socket.receive_all()
        parse_frames(self._feed, frames, trades, notices)

    async def ping(self) -> None:
        with _plain_errors(self._feed):
            await (await self._socket.ping())

    async def _send(self, messages: Iterable[Any]) -> None:
        # The venue may have said why before it closed, so it is for ``receive`` to raise.
        with suppress(ConnectionClosed):
            for number, message in enumerate(messages):
                if number:
                    await asyncio.sleep(_SEND_INTERVAL)
                text = message if isinstance(message, str) else orjson.dumps(message)
                await self._socket.send(text, text=True)


@contextmanager
def _plain_errors(feed: Feed) -> Iterator[None]:
    # The text of an error about a URL holds the URL, password and all, so none is passed on.
    try:
        yield
    except InvalidURI as error:
        raise InputError(f"--feed-url: {error.msg}") from None
    except InvalidProxy:
        raise InputError(advice.BAD_PROXY) from None
    except InvalidStatus as error:
        status = error.response.status_code
        cause = f"{net.host_of(feed.url)} answered HTTP {status}"
        if status == advice.BLOCKED_REGION:
            raise advice.blocked_region(feed, feed.url) from None
        if status in _REFUSALS:
            raise LoginRefusedError(f"{cause}; check --feed-url and its credentials") from None
        asked = retry_after(error.response.headers.get("Retry-After"))
        raise TryAgainError(cause, asked or 0.0) from None
    except ConnectionClosed as error:
        reason = error.rcvd or "without a word"
        raise TryAgainError(f"the venue closed the connection ({reason})") from None
    except (OSError, EOFError, WebSocketException) as error:
        raise TryAgainError(advice.network_failure(error)) from None
