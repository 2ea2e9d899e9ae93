"""Raw frames of a feed into trades, live or from a file."""

from collections.abc import Iterable, Iterator
from itertools import islice

from craft_stream.errors import InputError, ServiceError
from craft_stream.market.feed import (
    Event,
    Feed,
    LogFeed,
    Signal,
    TryAgainError,
    feed_names,
    load_feed,
)
from craft_stream.market.sequence import Sequencer
from craft_stream.market.ticks import NO_ID, Trade

__all__ = ["FrameReader", "feed_names", "parse_frame"]

_LINES_A_BATCH = 20_000


def parse_frame(feed: Feed, frame: str | bytes) -> list[Event]:
    """The frame's events. Whatever cannot be read is a ``Signal.BAD_ITEM``."""
    events: list[Event] = []
    try:
        for event in feed.parse(frame):
            events.append(_checked(event) if isinstance(event, Trade) else event)
    except (InputError, ServiceError, TryAgainError):
        raise
    except NotImplementedError:
        raise InputError(f"{type(feed).__name__} has no parse method") from None
    except Exception:
        events.append(Signal.BAD_ITEM)
    return events


def _checked(trade: Trade) -> Event:
    symbol, time, price, size, number, kind = trade
    if not (type(time) is type(number) is int and type(price) is type(size) is float):
        trade = Trade(symbol, int(time), float(price), float(size), int(number), kind)
    fits = isinstance(symbol, str) and 0 < trade.time < 2**63 and NO_ID <= trade.id < 2**63
    return trade if fits else Signal.BAD_ITEM


class FrameReader:
    """Reads a capture of a feed, one frame a line."""

    def __init__(self, format: str) -> None:
        self._feed = load_feed(format)
        if isinstance(self._feed, LogFeed):
            raise InputError(f"--format: the feed {format!r} has no frames to read from a file")
        self._sequencer = Sequencer()
        self.spell = self._feed.spell
        self.counters = {"bad_frame": 0, "duplicate": 0, "missed_trades": 0}

    def read(self, lines: Iterable[bytes | str]) -> Iterator[list[Trade]]:
        frames = (line for line in lines if line.strip())
        while batch := list(islice(frames, _LINES_A_BATCH)):
            trades = [trade for frame in batch for trade in self._trades(frame)]
            if self._feed.consecutive_ids:
                fresh = self._sequencer.admit(trades)
                self.counters["duplicate"] += len(trades) - len(fresh)
                self.counters["missed_trades"] += sum(n for _, n in self._sequencer.abandon_holes())
                trades = fresh
            if trades:
                yield trades

    def _trades(self, frame: bytes | str) -> list[Trade]:
        try:
            events = parse_frame(self._feed, frame)
        except (InputError, ServiceError, TryAgainError):
            # An error that the venue sent then is no reason to stop now.
            return []
        self.counters["bad_frame"] += Signal.BAD_ITEM in events
        return [event for event in events if isinstance(event, Trade)]
