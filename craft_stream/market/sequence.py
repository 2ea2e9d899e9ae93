"""Finding the repeats and losses in a stream of trades, by their ids or else by their times."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from craft_stream.market.ticks import NO_ID, Trade
from craft_stream.market.times import SECOND
from craft_stream.market.watermark import NEVER


class MissingTrades(NamedTuple):
    """Trades of ``symbol`` after ``last_id`` are missing, somewhere in [start, end]."""

    symbol: str
    last_id: int
    start: int
    end: int


@dataclass(slots=True)
class _SymbolIds:
    """Every id from ``first`` to ``last`` has been seen, and so have those ``ahead``."""

    first: int
    last: int
    time: int = NEVER
    ahead: dict[int, int] = field(default_factory=dict)
    announced_id: int = NO_ID
    """The newest id that the venue says it has sent."""
    announced_time: int = NEVER


class Sequencer:
    """For trades whose ids rise by one for each symbol."""

    def __init__(self, last_trades: dict[str, tuple[int, int]] | None = None) -> None:
        self._symbols = {
            symbol: _SymbolIds(0, last, time)
            for symbol, (last, time) in (last_trades or {}).items()
        }

        self.disordered_at = NEVER
        """The last time at which a trade was stamped earlier than the one numbered before it."""

    def last_trades(self) -> dict[str, tuple[int, int]]:
        """The id and time up to which each symbol is complete."""
        return {symbol: (ids.last, ids.time) for symbol, ids in self._symbols.items()}

    def complete_until(self, symbol: str) -> int:
        """The time of the symbol's newest trade that has no id missing before it."""
        return self._symbols[symbol].time if symbol in self._symbols else NEVER

    def admit(self, trades: Iterable[Trade]) -> list[Trade]:
        """The trades not seen before."""
        fresh = []
        for trade in trades:
            ids = self._symbols.get(trade.symbol)
            number = trade.id
            if ids is None:
                self._symbols[trade.symbol] = _SymbolIds(number, number, trade.time)
            elif number == ids.last + 1:
                if trade.time < ids.time:
                    self.disordered_at = trade.time
                ids.last, ids.time = number, trade.time
                while ids.ahead and ids.last + 1 in ids.ahead:
                    ids.last += 1
                    time = ids.ahead.pop(ids.last)
                    if time < ids.time:
                        self.disordered_at = time
                    ids.time = time
            elif number > ids.last:
                if number in ids.ahead:
                    continue
                ids.ahead[number] = trade.time
            elif ids.time != NEVER and trade.time > ids.time + SECOND:
                # An old id on a new trade: the numbering has restarted, or the last id was wrong.
                self._symbols[trade.symbol] = _SymbolIds(number, number, trade.time)
            elif number >= ids.first:
                continue
            fresh.append(trade)
        return fresh

    def expect(self, symbol: str, last_id: int, time: int) -> None:
        """The venue says that ``last_id`` is the newest trade."""
        ids = self._symbols.setdefault(symbol, _SymbolIds(last_id + 1, last_id))
        ids.announced_id = last_id
        ids.announced_time = time

    def holes(self) -> list[MissingTrades]:
        holes = []
        for symbol, ids in self._symbols.items():
            times = list(ids.ahead.values())
            if ids.announced_id > ids.last:
                times.append(ids.announced_time)
            if times:
                holes.append(MissingTrades(symbol, ids.last, ids.time, max(times)))
        return holes

    def after_holes(self) -> set[tuple[str, int]]:
        """The symbol and id of each trade whose predecessor is missing."""
        return {
            (symbol, number)
            for symbol, ids in self._symbols.items()
            for number in ids.ahead
            if number - 1 not in ids.ahead
        }

    def abandon_holes(self) -> list[tuple[int, int]]:
        """Stop waiting. For each run of missing trades: the time it ends by, and its length."""
        losses = []
        for ids in self._symbols.values():
            if ids.announced_id > max(ids.ahead, default=ids.last):
                losses.append(
                    (ids.announced_time, ids.announced_id - max(ids.ahead, default=ids.last))
                )
            for number, time in sorted(ids.ahead.items()):
                if number > ids.last + 1:
                    losses.append((time, number - ids.last - 1))
                ids.last, ids.time = number, time
            ids.last = max(ids.last, ids.announced_id)
            ids.ahead = {}
        return losses


class TimeSplice:
    """Joins trades from REST to those from the stream, where their ids cannot be matched.

    For each symbol, one source has all trades up to some time, and the other all after it.
    """

    def __init__(self, latest: dict[str, int] | None = None) -> None:
        self.latest = latest or {}
        """The time of each symbol's newest trade from either source."""
        self._stream_starts_after = dict(self.latest)

    def record(self, trades: Iterable[Trade], believed_until: int) -> None:
        for trade in trades:
            if self.latest.get(trade.symbol, NEVER) < trade.time <= believed_until:
                self.latest[trade.symbol] = trade.time

    def new_from_rest(self, trades: Iterable[Trade]) -> list[Trade]:
        """Those of a refill, in order of time, that are new. The stream goes on after them."""
        fresh = [trade for trade in trades if trade.time > self.latest.get(trade.symbol, NEVER)]
        self._stream_starts_after |= {trade.symbol: trade.time for trade in fresh}
        return fresh

    def restart_stream(self) -> None:
        """A new connection may begin by repeating recent trades."""
        self._stream_starts_after = dict(self.latest)

    def new_from_stream(self, trades: Iterable[Trade]) -> list[Trade]:
        starts = self._stream_starts_after
        return [trade for trade in trades if trade.time > starts.get(trade.symbol, NEVER)]
