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
from enum import Enum, auto
from importlib import import_module
from importlib.metadata import entry_points
from typing import Any, NamedTuple

from craft_stream.errors import InputError
from craft_stream.market.ticks import NO_ID, Trade

ENTRY_POINT_GROUP = "craft_stream.feeds"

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
    BAD_ITEM = auto()
    """Part of a frame could not be read; the rest could."""


FeedEvent = Trade | Heartbeat | Signal


class UnknownSymbolError(InputError):
    """Fails only the panels that hold the symbol."""

    def __init__(self, venue: str, symbol: str) -> None:
        super().__init__(f"{venue} does not know the symbol {symbol!r}")
        self.symbol = symbol


class TooManySymbolsError(InputError):
    """Fails only the largest of the panels that subscribed last."""


class TryAgainError(Exception):
    """The venue cannot serve this connection or request now, but may later."""


class Feed:
    """A websocket source of trades. Set ``url``, and write ``subscribe`` and ``parse``.

    For a warm-up, also set ``rest_url`` and ``candle_sizes``, and write ``candles``.
    """

    url: str = ""
    rest_url: str = ""
    candle_sizes: Sequence[int] = ()
    """The intervals, in nanoseconds, that ``candles`` can be asked for."""

    # The members below, and the methods after ``candles``, are not public.
    consecutive_ids = False
    """Trade ids rise by one for each symbol, so that a jump shows a loss."""
    omits_quiet_candles = True
    """If not, a missing candle is an outage."""
    has_sessions = False
    """The market shuts at night, and a daily candle covers one session."""
    candle_lag = 0
    """Candles newer than this may be missing or incomplete."""
    request_interval = 0.1
    """Seconds between REST requests."""

    def spell(self, symbol: str) -> str:
        """The venue's spelling of a symbol that the user wrote."""
        return symbol

    def subscribe(self, symbols: Sequence[str]) -> Iterable[Any]:
        """The messages that subscribe to ``symbols``: text, or anything to send as JSON."""
        return ()

    def parse(self, frame: bytes) -> Iterable[FeedEvent]:
        """The trades in one frame. Raise ``InputError`` to stop; any other error skips it."""
        raise NotImplementedError

    async def candles(
        self, get: Get, symbol: str, size: int, start: int, end: int
    ) -> Iterable[Candle]:
        """The candles that open in [start, end), in any order. Others do no harm."""
        raise NotImplementedError

    def trades(
        self, get: Get, symbol: str, start: int, end: int, last_id: int
    ) -> AsyncIterator[list[Trade]]:
        """Pages that together hold every trade in [start, end] that came after ``last_id``."""
        raise NotImplementedError

    def login(self) -> Sequence[Any]:
        """Messages to send first. Subscribing then waits for ``Signal.LOGGED_IN``."""
        return ()

    def headers(self) -> Mapping[str, str]:
        return {}

    def check_reply(self, status: int, body: Any, symbol: str) -> None:
        """Raise what a REST reply means, where its status alone does not say."""


class LogPage(NamedTuple):
    """What a ``LogFeed`` has read."""

    trades: list[Trade]
    position: dict[str, str]
    bad_entries: int = 0
    lost: bool = False
    """The log no longer held the entries just before these."""
    now: int | None = None
    """The producer's clock, if it is writing in real time."""
    idle: bool = False
    """The log holds nothing more for now."""
    lead: int = 0
    """How far the ticks' stamps are ahead of the moments when they were written."""


class LogFeed(Feed):
    """A source that keeps its trades, so that reading can go on from a stored position."""

    def read(
        self, stream: str, symbols: Sequence[str], position: Mapping[str, str]
    ) -> AsyncGenerator[LogPage, None]:
        """Pages without end. Raises ``TryAgainError`` when the log cannot be reached."""
        raise NotImplementedError


def feed_names() -> list[str]:
    return sorted({point.name for point in entry_points(group=ENTRY_POINT_GROUP)})


def load_feed(name: str) -> Feed:
    """A new feed, from the name of an entry point or from ``module:Class``."""
    module_name, colon, class_name = name.partition(":")
    points = entry_points(group=ENTRY_POINT_GROUP, name=name.lower())
    if not colon and not points:
        raise InputError(f"unknown feed {name!r}; use {', '.join(feed_names())} or module:Class")
    if colon and os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        found = (
            getattr(import_module(module_name), class_name) if colon else next(iter(points)).load()
        )
    except (ImportError, AttributeError, SyntaxError, TypeError, ValueError) as error:
        raise InputError(f"cannot load the feed {name!r}: {error}") from None
    if not (isinstance(found, type) and issubclass(found, Feed)):
        raise InputError(f"{name!r} is not a subclass of craft_stream.Feed")
    return found()
