"""What a connection has received for one panel, and the panel has not yet taken."""

import asyncio
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field

from craft_stream.market.feed import Heartbeat
from craft_stream.market.hours import BarGrid
from craft_stream.market.ticks import Trade
from craft_stream.sources.live.feed_status import CONNECTING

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

    @property
    def heartbeat_times(self) -> list[int]:
        return [beat.time for beat in self.heartbeats.values() if beat.time is not None]


class TradeQueue:
    """Never makes the connection wait: a panel that falls too far behind gets a break instead."""

    def __init__(self, symbols: tuple[str, ...], grid: BarGrid, timeout: int) -> None:
        self.symbols = symbols
        self.grid = grid
        self.timeout = timeout
        self.counters = dict.fromkeys(("bad_frame", "overflow", "reconnect", "stall"), 0)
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

    def count(self, cause: str, number: int = 1) -> None:
        self.counters[cause] = self.counters.get(cause, 0) + number

    def put_trades(self, trades: list[Trade]) -> None:
        if self._held >= MAX_TRADES:
            self.count("overflow")
            self._batches.clear()
            self._held = 0
            self._is_broken = True
        self._newest().trades.extend(trades)
        self._held += len(trades)

    def put_heartbeat(self, beat: Heartbeat) -> None:
        self._newest().heartbeats[beat.symbol] = beat

    def confirm(self, time: int) -> None:
        self._newest().confirmed = time

    def set_up(self) -> None:
        self.down = None
        self._newest()

    def set_down(self, cause: str) -> None:
        if self.down is None:
            self.count("reconnect")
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
        follows = self._batches and not self._batches[0].after_break
        return self._pop().trades if follows else []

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
