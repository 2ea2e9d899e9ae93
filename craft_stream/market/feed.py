"""What a feed is: a venue's protocol, with no socket, clock or retry of its own."""

import os
import sys
from collections.abc import (
    AsyncGenerator,
    AsyncIterator,
    Awaitable,
    Callable,
    Iterable,
    Mapping,
    Sequence,
)
from contextlib import AbstractAsyncContextManager
from enum import Enum, auto
from importlib import import_module
from importlib.metadata import entry_points
from typing import Any, NamedTuple, Protocol

from craft_stream.clock import Clock
from craft_stream.errors import InputError
from craft_stream.market.actions import Action
from craft_stream.market.settings import FeedSettings
from craft_stream.market.ticks import NO_ID, Quote, Rejected, Trade

ENTRY_POINT_GROUP = "craft_stream.feeds"
MALFORMED = (LookupError, TypeError, ValueError, AttributeError, OverflowError)
"""What a feed raises on a reply that is not as documented."""

Get = Callable[[str, Mapping[str, Any]], Awaitable[Any]]
"""Takes a path and a query, and gives the reply's JSON. It paces and retries by itself."""


class Candle(NamedTuple):
    """A venue's summary of one symbol over one interval."""

    start: int
    """When the interval opens, in UTC nanoseconds."""
    high: float
    low: float
    close: float
    volume: float
    """Zero means that nothing traded. NaN means that the venue does not say."""


class Heartbeat(NamedTuple):
    """The venue's word that the stream is alive and up to date."""

    time: int | None = None
    symbol: str | None = None
    last_id: int = NO_ID


class Signal(Enum):
    LOGGED_IN = auto()
    SUBSCRIBED = auto()


Notice = Heartbeat | Signal | Rejected
FeedEvent = Trade | Quote | Notice


class UnknownSymbolError(InputError):
    """Fails a panel that has never had a price for the symbol, unless it is only delisted."""

    def __init__(self, venue: str, symbol: str, *, is_delisted: bool = False) -> None:
        verb = "has delisted" if is_delisted else "does not know"
        super().__init__(f"{venue} {verb} the symbol {symbol!r}")
        self.symbol = symbol
        self.is_delisted = is_delisted


class SubscriptionRefusedError(InputError):
    """The venue does not say which symbol is at fault, so halves of them are tried.

    A feed that raises this must yield ``Signal.SUBSCRIBED`` for a request that succeeds.
    """


class LoginRefusedError(InputError):
    """Fails the panels only if the same credentials have not worked before."""


class TooManySymbolsError(InputError):
    """Fails only the largest of the panels that subscribed last."""


class TryAgainError(Exception):
    """The venue cannot serve this connection or request now, but may later."""

    def __init__(self, cause: str, least_wait: float = 0.0) -> None:
        super().__init__(cause)
        self.least_wait = least_wait
        """In seconds."""


class RateLimitError(TryAgainError):
    """No request may be sent for ``least_wait``."""


class RequestRefusedError(Exception):
    """The venue does not serve this request, and asking again is no use."""


class Feed:
    """A websocket source of trades or quotes. Set ``url``, and write ``subscribe`` and ``parse``.

    For a warm-up, also set ``rest_url`` and ``candle_sizes``, and write ``candles``.
    """

    url: str = ""
    rest_url: str = ""
    candle_sizes: Sequence[int] = ()
    """The intervals, in nanoseconds, that ``candles`` can be asked for."""

    # The members below, and the methods after ``candles``, are for the built-in feeds.
    consecutive_ids = False
    """Trade ids rise by one for each symbol, so that a jump shows a loss."""
    comparable_ids = True
    """A trade has the same id in the stream and in REST. If not, they are joined by time."""
    omits_quiet_candles = True
    """If not, a missing candle is an outage."""
    has_sessions = False
    """The market shuts at night, and a daily candle covers one session."""
    candle_lag = 0
    """Candles newer than this may be missing or incomplete."""
    request_interval = 0.1
    """Seconds between REST requests."""
    region_advice = ""
    """Another address to try where this one answers HTTP 451."""

    def stream_delay(self) -> int:
        """How far the stream runs behind the market by design, in nanoseconds."""
        return 0

    def spell(self, symbol: str) -> str:
        """The venue's spelling of a symbol that the user wrote."""
        return symbol

    def subscribe(self, symbols: Sequence[str]) -> Iterable[Any]:
        """The messages that subscribe to ``symbols``: text, or anything to send as JSON."""
        return ()

    def parse(self, frame: bytes) -> Iterable[FeedEvent]:
        """The trades or quotes in one frame. ``InputError`` stops; any other error skips it."""
        raise NotImplementedError

    async def candles(
        self, get: Get, symbol: str, size: int, start: int, end: int
    ) -> Iterable[Candle]:
        """The candles that open in [start, end), in any order. Others do no harm."""
        raise NotImplementedError

    async def traded_candles(
        self, get: Get, symbol: str, size: int, start: int, end: int
    ) -> Iterable[Candle]:
        """Not adjusted for splits, where those of ``candles`` are."""
        return await self.candles(get, symbol, size, start, end)

    async def actions(
        self, get: Get, symbols: Sequence[str], start: int, now: int
    ) -> Iterable[Action]:
        """The splits and dividends from ``start`` on, also those that are only announced."""
        raise NotImplementedError

    def trades(
        self, get: Get, symbol: str, start: int, end: int, last_id: int
    ) -> AsyncIterator[list[Trade]]:
        """Pages that together hold every trade in [start, end] that came after ``last_id``."""
        raise NotImplementedError

    async def has_traded(self, get: Get, symbol: str, start: int, end: int) -> bool:
        async for page in self.trades(get, symbol, start, end, NO_ID):
            if any(trade.time > start for trade in page):
                return True
        return False

    def login(self) -> Sequence[Any]:
        """Messages to send first. Subscribing then waits for ``Signal.LOGGED_IN``."""
        return ()

    def headers(self) -> Mapping[str, str]:
        return {}

    def check_reply(self, status: int, body: Any, symbol: str) -> None:
        """Raise what a REST reply means, where its status alone does not say."""


class FeedConnection(Protocol):
    """An open stream from a venue. Once it is over, its methods raise ``TryAgainError``."""

    async def subscribe(self, symbols: Sequence[str]) -> None: ...

    async def receive(self, trades: list[Trade], notices: list[Notice]) -> None:
        """Waits for input, and appends it, so that what came before an error is kept."""

    async def ping(self) -> None:
        """Returns once all that the venue had sent before the call has been received."""


class LibraryFeed(Feed):
    """A venue reached through a library that owns its connections. Named as ``NAME:VENUE``."""

    def __init__(self, venue: str) -> None:
        self.venue = venue
        self.reply_date = ""
        """The Date header of the last REST reply."""

    def connect(self) -> AbstractAsyncContextManager[FeedConnection]:
        raise NotImplementedError

    async def request(self, method: str, arguments: Mapping[str, Any]) -> Any:
        """What ``get`` calls, in place of an HTTP request of its own."""
        raise NotImplementedError

    async def close(self) -> None:
        raise NotImplementedError


class LogPage(NamedTuple):
    """What a ``LogFeed`` has read."""

    trades: list[Trade]
    rejected: list[Rejected]
    position: dict[str, str]
    lost: bool = False
    """The log no longer held the entries just before these."""
    now: int | None = None
    """The producer's clock, if it is writing in real time."""
    idle: bool = False
    """The log holds nothing more for now."""
    lead: int = 0
    """How far the ticks' stamps are ahead of the moments when they were written."""
    problem: str = ""
    """Why there is nothing to read, such as a stream that does not exist."""


class LogFeed(Feed):
    """A source that keeps its trades, so that reading can go on from a stored position."""

    def configure(self, settings: FeedSettings, grace: int, redis: str | None) -> None:
        """Raises ``InputError`` for a mistake. ``redis`` is the URL where state is kept."""
        raise NotImplementedError

    def read(
        self, symbols: Sequence[str], position: Mapping[str, str], clock: Clock
    ) -> AsyncGenerator[LogPage, None]:
        """Pages without end. Raises ``TryAgainError`` when the log cannot be reached."""
        raise NotImplementedError


def feed_names() -> list[str]:
    return sorted({point.name for point in entry_points(group=ENTRY_POINT_GROUP)})


def load_feed(name: str) -> Feed:
    """A new feed, from the name of an entry point, ``ccxt:EXCHANGE`` or ``module:Class``."""
    prefix, colon, suffix = name.partition(":")
    point = next(iter(entry_points(group=ENTRY_POINT_GROUP, name=prefix.lower())), None)
    if not (colon or point):
        raise InputError(f"unknown feed {name!r}; use {', '.join(feed_names())} or module:Class")
    found = _imported(name, point.load) if point else None
    if isinstance(found, type) and issubclass(found, LibraryFeed):
        return found(suffix)
    if colon:
        if os.getcwd() not in sys.path:
            sys.path.append(os.getcwd())
        found = _imported(name, lambda: getattr(import_module(prefix), suffix))
    if not (isinstance(found, type) and issubclass(found, Feed)):
        raise InputError(f"{name!r} is not a subclass of craft_stream.Feed")
    return found()


def _imported(name: str, load: Callable[[], object]) -> object:
    try:
        return load()
    except (ImportError, AttributeError, SyntaxError, TypeError, ValueError) as error:
        raise InputError(f"cannot load the feed {name!r}: {error}") from None
