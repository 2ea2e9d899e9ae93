"""Telling a quiet market from a dead subscription. Heartbeats and pongs cannot: both have them."""

import asyncio
import math

from craft_stream.clock import Clock
from craft_stream.market.times import SECOND
from craft_stream.sources.live.panel_plans import PanelPlan
from craft_stream.sources.live.venues.backfill import Backfill
from craft_stream.sources.live.venues.trade_queue import TradeQueue
from craft_stream.sources.live.venues.venue import Venue

# All times here are in seconds on the monotonic clock, other than stamps.
USUAL_LULLS = 5
SHORTEST_SILENCE = 5.0
"""A silence is unusual once it is longer than both this and that many usual lulls."""
CHECK_SECONDS = 2.0
"""How long a check may take before the silence is doubted."""
IN_FLIGHT_SECONDS = 1.0
"""How much sooner than the stream REST may have a trade."""
_LONGEST_WAIT = 600.0
_POLL_SECONDS = 0.25


class SilenceMonitor:
    """Asks REST about each unusual silence, and resubscribes if the stream has left trades out.

    Where REST cannot say, it resubscribes once the whole connection has been silent for too long.
    """

    def __init__(
        self, plan: PanelPlan, venue: Venue, queue: TradeQueue, backfill: Backfill, clock: Clock
    ) -> None:
        self.counters = {"stall": 0}
        self._plan = plan
        self._venue = venue
        self._queue = queue
        self._rates = queue.rates
        self._backfill = backfill
        self._clock = clock
        self._timeout = plan.options.feed.feed_timeout / SECOND
        self._whole_from: int | None = None
        """The stamp from which this connection should have every trade; None during a break."""
        self._started_at = 0.0
        self._quiet_at = dict.fromkeys(plan.venue_symbols, 0.0)
        """When REST last bore out each symbol's silence."""
        self._last_quiet_at = 0.0
        self._stalled_at: dict[str, float] = {}
        self._panel_limit = math.inf
        self._next_check = 0.0
        self._resubscribed_at = 0.0
        self._fruitless_tries = 0

    def start(self, whole_from: int) -> None:
        self._whole_from = whole_from
        self._started_at = self._clock.monotonic()

    def stop(self) -> None:
        self._whole_from = None

    @property
    def doubt(self) -> str:
        """Why the last prices may be out of date; empty if there is no reason to think so."""
        for symbol in self._stalled_at:
            if self._is_stalled(symbol):
                return f"the stream is leaving out trades in {symbol}"
        if self._whole_from is None:
            return ""
        doubted_at = self._silent_since() + self._panel_limit
        if self._last_quiet_at > self._silent_since():
            doubted_at = max(doubted_at, self._panel_due())
        is_doubted = self._clock.monotonic() > doubted_at + CHECK_SECONDS
        return "trades have stopped for far longer than is usual" if is_doubted else ""

    async def run(self) -> None:
        while True:
            await asyncio.sleep(min(self._timeout / 4, _POLL_SECONDS))
            venue_time = self._venue.clock.now()
            if self._whole_from is None or self._queue.down is not None:
                continue
            if self._plan.grid.is_shut(venue_time, venue_time):
                self.start(venue_time)
                continue
            known = [self._limit(s) for s, rate in self._rates.of.items() if rate.usual_lull]
            unknown = max(self._timeout, 2 * self._plan.bar_size / SECOND)
            self._panel_limit = min(known, default=unknown)
            if self._clock.monotonic() >= self._next_check and (symbol := self._overdue_symbol()):
                await self._check(symbol, self._whole_from)

    def _limit(self, symbol: str) -> float:
        lull = self._rates.of[symbol].usual_lull
        return self._timeout if lull is None else max(SHORTEST_SILENCE, USUAL_LULLS * lull)

    def _silent_since(self, symbol: str | None = None) -> float:
        rate = self._rates.of[symbol] if symbol else self._rates
        return max(rate.arrived_at, self._started_at)

    def _is_stalled(self, symbol: str) -> bool:
        heard_at = max(self._rates.of[symbol].arrived_at, self._quiet_at[symbol])
        return self._stalled_at.get(symbol, 0.0) > heard_at

    def _panel_due(self) -> float:
        limit = min(self._panel_limit, self._timeout)
        return _due(self._silent_since(), self._last_quiet_at, limit, self._timeout)

    def _overdue_symbol(self) -> str | None:
        """While the whole panel is silent, some symbol is checked at least once per timeout."""
        due = {
            symbol: _due(self._silent_since(symbol), quiet_at, self._limit(symbol), _LONGEST_WAIT)
            for symbol, quiet_at in self._quiet_at.items()
        }
        symbol = min(due, key=due.__getitem__)
        return symbol if self._clock.monotonic() > min(due[symbol], self._panel_due()) else None

    async def _check(self, symbol: str, whole_from: int) -> None:
        rate = self._rates.of[symbol]
        asked_at = self._clock.monotonic()
        since = max(rate.last_stamp, whole_from)
        has_traded = await self._backfill.has_traded(symbol, since)
        if has_traded:
            await asyncio.sleep(IN_FLIGHT_SECONDS)
        is_same_stream = self._whole_from == whole_from and self._queue.down is None
        if not is_same_stream or rate.arrived_at > asked_at:
            return
        wait = IN_FLIGHT_SECONDS if has_traded is False else SHORTEST_SILENCE
        self._next_check = self._clock.monotonic() + min(wait, self._timeout)
        if has_traded is None:
            self._resubscribe_unchecked()
        elif has_traded:
            self._resubscribe_stalled(symbol, since)
        else:
            self._quiet_at[symbol] = self._last_quiet_at = asked_at

    def _resubscribe_stalled(self, symbol: str, since: int) -> None:
        if not self._is_stalled(symbol):
            self._fruitless_tries = 0
        self._stalled_at[symbol] = self._clock.monotonic()
        self._queue.put_stall(symbol, since)
        wait = self._lengthened(SHORTEST_SILENCE) if self._fruitless_tries else 0.0
        if self._clock.monotonic() >= self._resubscribed_at + wait:
            self._resubscribe(f"REST has trades in {symbol} that the stream left out", symbol)

    def _resubscribe_unchecked(self) -> None:
        last_trade_at = self._venue.socket.last_trade_at
        if last_trade_at > self._resubscribed_at:
            self._fruitless_tries = 0
        is_learnt = any(rate.usual_lull for rate in self._rates.of.values())
        limit = max(self._timeout, self._panel_limit) if is_learnt else self._timeout
        silence = self._clock.monotonic() - max(last_trade_at, self._started_at)
        if silence > max(self._timeout, self._lengthened(limit)):
            self._resubscribe(f"no trades for {silence:.0f} s", None)

    def _lengthened(self, wait: float) -> float:
        """Each fruitless try doubles the wait, since other panels share the connection."""
        return min(wait * 2 ** min(self._fruitless_tries, 16), _LONGEST_WAIT)

    def _resubscribe(self, cause: str, symbol: str | None) -> None:
        self._fruitless_tries += 1
        self._resubscribed_at = self._clock.monotonic()
        self.counters["stall"] += 1
        self._venue.socket.resubscribe(cause, symbol)


def _due(silent_since: float, quiet_at: float, limit: float, longest_wait: float) -> float:
    """When a silence is next checked: after ``limit``, then each time its length has doubled."""
    if quiet_at <= silent_since:
        return silent_since + limit
    return quiet_at + max(limit, min(quiet_at - silent_since, longest_wait))
