"""What a connection has received for one panel, and the panel has not yet taken."""

import asyncio
from collections import Counter, deque
from contextlib import suppress
from dataclasses import dataclass, field

from craft_stream.clock import Clock
from craft_stream.market.feed import Heartbeat, UnknownSymbolError
from craft_stream.market.ticks import Rejected, Trade
from craft_stream.sources.live.feed_status import CONNECTING
from craft_stream.sources.live.input_problems import InputProblems
from craft_stream.sources.live.venues.trade_rates import TradeRates

MAX_TRADES = 250_000


@dataclass(slots=True)
class TradeBatch:
    """An unbroken stretch of the stream."""

    after_break: bool = False
    """Trades before it may have been missed."""
    trades: list[Trade] = field(default_factory=list)
    heartbeats: dict[str | None, Heartbeat] = field(default_factory=dict)
    """The newest for each symbol."""
    confirmed: int | None = None
    """A venue time by which all that it had sent has arrived."""
    stalled: dict[str, int] = field(default_factory=dict)
    """Symbols whose trades after these times the stream is known to have left out."""

    @property
    def heartbeat_times(self) -> list[int]:
        return [beat.time for beat in self.heartbeats.values() if beat.time is not None]


class TradeQueue:
    """Never makes the connection wait: a panel that falls too far behind gets a break instead."""

    def __init__(self, symbols: tuple[str, ...], problems: InputProblems, clock: Clock) -> None:
        self.symbols = symbols
        self.rates = TradeRates(symbols)
        self.counters: Counter[str] = Counter()
        self._problems = problems
        self._clock = clock
        self._refusals: list[UnknownSymbolError] = []
        self.down: str | None = CONNECTING
        """Why nothing can arrive; None while subscribed."""
        self._error: BaseException | None = None
        self._batches: deque[TradeBatch] = deque()
        self._is_broken = True
        self._held = 0
        self._changed = asyncio.Event()

    @property
    def is_empty(self) -> bool:
        return not self._batches

    def put_trades(self, trades: list[Trade]) -> None:
        if self._held >= MAX_TRADES:
            self.counters["overflow"] += 1
            self._batches.clear()
            self._held = 0
            self._is_broken = True
        self._newest().trades.extend(trades)
        self._held += len(trades)
        self.rates.update(trades, self._clock.monotonic())

    def put_unasked(self, trades: list[Trade]) -> None:
        """Trades in symbols that no panel asked for."""
        self.counters["unknown_symbol"] += len(trades)
        self._problems.see(trades)

    def put_rejected(self, rejected: Rejected) -> None:
        self.counters[rejected.cause] += 1
        self._problems.reject(rejected)

    def put_stall(self, symbol: str, since: int) -> None:
        self._newest().stalled[symbol] = since

    def refuse(self, error: UnknownSymbolError) -> None:
        self._refusals.append(error)
        self._changed.set()

    def take_refusals(self) -> list[UnknownSymbolError]:
        refusals, self._refusals = self._refusals, []
        return refusals

    def put_heartbeat(self, beat: Heartbeat) -> None:
        self._newest().heartbeats[beat.symbol] = beat

    def confirm(self, time: int) -> None:
        self._newest().confirmed = time

    def set_up(self) -> None:
        self.down = None
        self._newest()

    def set_down(self, cause: str) -> None:
        if self.down is None:
            self.counters["reconnect"] += 1
        self.down = cause
        self._is_broken = True
        self._changed.set()

    def fail(self, error: BaseException) -> None:
        self._error = error
        self._changed.set()

    async def take(self, seconds: float) -> TradeBatch | None:
        """The oldest batch; None if there is none in time, or if ``down`` has changed."""
        if not self._batches and not self._error:
            self._changed.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._changed.wait()
        if self._error and not self._batches:
            raise self._error
        return self._pop() if self._batches else None

    def take_unbroken(self) -> list[Trade]:
        """Trades that follow on directly from the last batch."""
        if not self._batches or self._batches[0].after_break:
            return []
        trades, self._batches[0].trades = self._batches[0].trades, []
        self._held -= len(trades)
        return trades

    def _pop(self) -> TradeBatch:
        batch = self._batches.popleft()
        self._held -= len(batch.trades)
        return batch

    def _newest(self) -> TradeBatch:
        if self._is_broken or not self._batches:
            self._batches.append(TradeBatch(after_break=self._is_broken))
            self._is_broken = False
            self._changed.set()
        return self._batches[-1]
