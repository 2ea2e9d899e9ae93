"""Raw frames of a feed into trades, live or from a file."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice

from craft_stream.errors import InputError, ServiceError
from craft_stream.market.feed import (
    Feed,
    LibraryFeed,
    LogFeed,
    Notice,
    TryAgainError,
    feed_names,
    load_feed,
)
from craft_stream.market.sequence import Sequencer
from craft_stream.market.ticks import AFTER_LOSS, NO_ID, Quote, Rejected, Trade, mid_price

__all__ = ["FrameReader", "feed_names", "parse_frames"]

_LINES_PER_BATCH = 20_000
_NOT_AN_EVENT = Rejected("parse gave something that is neither a Trade nor a Quote")


def parse_frames(
    feed: Feed, frames: Iterable[str | bytes], trades: list[Trade], notices: list[Notice]
) -> None:
    """Appends the frames' events, so that those before an error of the venue's are kept.

    Quotes become trades at their mid price. Whatever cannot be read is ``Rejected``.
    """
    for frame in frames:
        try:
            for event in feed.parse(frame.encode() if isinstance(frame, str) else frame):
                if not isinstance(event, Trade):
                    event = mid_price(event) if isinstance(event, Quote) else event
                    if not isinstance(event, Trade):
                        notices.append(event if isinstance(event, Notice) else _NOT_AN_EVENT)
                        continue
                symbol, time, price, size, number, kind = event
                if not (type(time) is type(number) is int and type(price) is type(size) is float):
                    time, number = int(time), int(number)
                    event = Trade(symbol, time, float(price), float(size), number, kind)
                if type(symbol) is str and 0 < time < 2**63 and NO_ID <= number < 2**63:
                    trades.append(event)
                else:
                    notices.append(Rejected("a trade's symbol, time or id is out of range"))
        except (InputError, ServiceError, TryAgainError):
            raise
        except NotImplementedError:
            raise InputError(f"{type(feed).__name__} has no parse method") from None
        except Exception as error:
            notices.append(Rejected(f"parsing a frame raised {type(error).__name__}: {error}"))


class FrameReader:
    """Reads a capture of a feed, one frame a line."""

    def __init__(self, format: str) -> None:
        self._feed = load_feed(format)
        if isinstance(self._feed, LogFeed | LibraryFeed):
            raise InputError(f"--format: the feed {format!r} has no frames to read from a file")
        self._sequencer = Sequencer()
        self.spell = self._feed.spell
        self.counters = {"bad_frame": 0, "duplicate": 0, "missed_trades": 0}

    def read(self, lines: Iterable[bytes | str]) -> Iterator[list[Trade]]:
        frames = (line for line in lines if line.strip())
        while batch := list(islice(frames, _LINES_PER_BATCH)):
            trades = self._trades(batch)
            if self._feed.consecutive_ids:
                trades = self._in_sequence(trades)
            if trades:
                yield trades

    def _in_sequence(self, trades: list[Trade]) -> list[Trade]:
        """Without repeats, and with each loss marked on the trade that follows it."""
        fresh = self._sequencer.admit(trades)
        self.counters["duplicate"] += len(trades) - len(fresh)
        if marked := self._sequencer.after_holes():
            fresh = [
                t._replace(kind=AFTER_LOSS) if (t.symbol, t.id) in marked else t for t in fresh
            ]
        self.counters["missed_trades"] += sum(n for _, n in self._sequencer.abandon_holes())
        return fresh

    def _trades(self, batch: list[bytes | str]) -> list[Trade]:
        trades: list[Trade] = []
        notices: list[Notice] = []
        for frame in batch:
            # An error that the venue sent then is no reason to stop now.
            with suppress(InputError, ServiceError, TryAgainError):
                parse_frames(self._feed, [frame], trades, notices)
        for notice in notices:
            if isinstance(notice, Rejected):
                self.counters[notice.cause] = self.counters.get(notice.cause, 0) + 1
        return trades
