"""Finds repeats and losses in trades whose ids rise by one for each symbol."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from craft_stream.market.ticks import NO_ID, Trade
from craft_stream.market.times import SECOND
from craft_stream.market.watermark import NEVER


class Hole(NamedTuple):
    """Trades of ``symbol`` after ``last_id`` are missing, somewhere in [start, end]."""

    symbol: str
    last_id: int
    start: int
    end: int


@dataclass(slots=True)
class _Run:
    """Every id from ``first`` to ``last`` has been seen, and so have those ``ahead``."""

    first: int
    last: int
    time: int = NEVER
    ahead: dict[int, int] = field(default_factory=dict)
    promised: tuple[int, int] = (NO_ID, NEVER)
    """The newest id that the venue says it has sent, and when it said so."""


class Sequencer:
    def __init__(self, last_trades: dict[str, tuple[int, int]] | None = None) -> None:
        self._runs = {
            symbol: _Run(0, last, time) for symbol, (last, time) in (last_trades or {}).items()
        }

    def last_trades(self) -> dict[str, tuple[int, int]]:
        """The id and time up to which each symbol is complete."""
        return {symbol: (run.last, run.time) for symbol, run in self._runs.items()}

    def admit(self, trades: Iterable[Trade]) -> list[Trade]:
        """The trades not seen before."""
        fresh = []
        for trade in trades:
            run, number = self._runs.get(trade.symbol), trade.id
            if run is None:
                self._runs[trade.symbol] = _Run(number, number, trade.time)
            elif number == run.last + 1:
                run.last, run.time = number, trade.time
                while run.ahead and run.last + 1 in run.ahead:
                    run.last += 1
                    run.time = run.ahead.pop(run.last)
            elif number > run.last:
                if number in run.ahead:
                    continue
                run.ahead[number] = trade.time
            elif run.time != NEVER and trade.time > run.time + SECOND:
                # An old id on a new trade: the numbering has restarted, or the last id was wrong.
                self._runs[trade.symbol] = _Run(number, number, trade.time)
            elif number >= run.first:
                continue
            fresh.append(trade)
        return fresh

    def expect(self, symbol: str, last_id: int, time: int) -> None:
        """The venue says that ``last_id`` is the newest trade."""
        run = self._runs.setdefault(symbol, _Run(last_id + 1, last_id))
        run.promised = (last_id, time)

    def holes(self) -> list[Hole]:
        holes = []
        for symbol, run in self._runs.items():
            times = list(run.ahead.values())
            if run.promised[0] > run.last:
                times.append(run.promised[1])
            if times:
                holes.append(Hole(symbol, run.last, run.time, max(times)))
        return holes

    def after_holes(self) -> set[tuple[str, int]]:
        """The symbol and id of each trade whose predecessor is missing."""
        return {
            (symbol, number)
            for symbol, run in self._runs.items()
            for number in run.ahead
            if number - 1 not in run.ahead
        }

    def abandon_holes(self) -> list[tuple[int, int]]:
        """Stop waiting. For each run of missing trades: the time it ends by, and its length."""
        losses = []
        for run in self._runs.values():
            if run.promised[0] > max(run.ahead, default=run.last):
                losses.append((run.promised[1], run.promised[0] - max(run.ahead, default=run.last)))
            for number, time in sorted(run.ahead.items()):
                if number > run.last + 1:
                    losses.append((time, number - run.last - 1))
                run.last, run.time = number, time
            run.last, run.ahead = max(run.last, run.promised[0]), {}
        return losses
