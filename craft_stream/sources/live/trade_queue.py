"""What a connection has received for one panel, and the panel has not yet taken."""

import asyncio
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field

from craft_stream.market.feed import Heartbeat
from craft_stream.market.hours import TradingHours
from craft_stream.market.ticks import Trade

MAX_TRADES = 250_000
CONNECTING = "connecting"


@dataclass(slots=True)
class Delivery:
    """An unbroken stretch of the stream."""

    after_break: bool = False
    """Trades before it may have been missed."""
    trades: list[Trade] = field(default_factory=list)
    heartbeats: dict[str | None, Heartbeat] = field(default_factory=dict)
    """The newest for each symbol."""
    confirmed: int | None = None
    """A venue time by which all that it had sent has arrived."""


class Inbox:
    """Never makes the connection wait: a panel that falls too far behind gets a break instead."""

    def __init__(
        self,
        symbols: tuple[str, ...],
        hours: TradingHours | None,
        timeout: int,
        counters: dict[str, int],
    ) -> None:
        self.symbols = symbols
        self.hours = hours
        self.timeout = timeout
        self.counters = counters
        self.down: str | None = CONNECTING
        """Why nothing can arrive; None while subscribed."""
        self._error: BaseException | None = None
        self._deliveries: deque[Delivery] = deque()
        self._is_broken = True
        self._held = 0
        self._changed = asyncio.Event()

    @property
    def is_empty(self) -> bool:
        return not self._deliveries

    def put_trades(self, trades: list[Trade]) -> None:
        if self._held >= MAX_TRADES:
            self.counters["overflow"] += 1
            self._deliveries.clear()
            self._held, self._is_broken = 0, True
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
        self.down, self._is_broken = cause, True
        self._changed.set()

    def fail(self, error: BaseException) -> None:
        self._error = error
        self._changed.set()

    async def take(self, seconds: float) -> Delivery | None:
        """The oldest delivery; None if there is none in time, or if ``down`` has changed."""
        if not self._deliveries and not self._error:
            self._changed.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._changed.wait()
        if self._error and not self._deliveries:
            raise self._error
        return self._pop() if self._deliveries else None

    def take_unbroken(self) -> list[Trade]:
        """Trades that follow on directly from the last delivery."""
        follows = self._deliveries and not self._deliveries[0].after_break
        return self._pop().trades if follows else []

    def _pop(self) -> Delivery:
        delivery = self._deliveries.popleft()
        self._held -= len(delivery.trades)
        return delivery

    def _newest(self) -> Delivery:
        if self._is_broken or not self._deliveries:
            self._deliveries.append(Delivery(after_break=self._is_broken))
            self._is_broken = False
            self._changed.set()
        return self._deliveries[-1]
