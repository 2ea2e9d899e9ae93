"""A panel fed from a venue's stream."""

import asyncio
from contextlib import closing

from craft_stream.clock import Clock
from craft_stream.market.feed import LibraryFeed
from craft_stream.market.ticks import Trade
from craft_stream.market.times import SECOND
from craft_stream.market.watermark import MAX_LEAD, NEVER
from craft_stream.sources.live.bar_publisher import BarPublisher
from craft_stream.sources.live.cursor import (
    Cursor,
)
from craft_stream.sources.live.feed_status import CONNECTING, FeedStatus
from craft_stream.sources.live.input_problems import InputProblems
from craft_stream.sources.live.panel_plans import PanelPlan
from craft_stream.sources.live.venues.backfill import Backfill
from craft_stream.sources.live.venues.delistings import Delistings
from craft_stream.sources.live.venues.gap_recovery import OVERLAP, GapRecovery
from craft_stream.sources.live.venues.silence_monitor import SilenceMonitor
from craft_stream.sources.live.venues.trade_queue import TradeBatch, TradeQueue
from craft_stream.sources.live.venues.venue import Venue

FIRST_STAMP_SECONDS = 2.0
"""How long a new connection is given to show the venue's time."""
_POLL_SECONDS = 0.25


class VenueSource:
    """Takes batches from the socket's queue, and passes them on once a break's end is known."""

    def __init__(
        self,
        plan: PanelPlan,
        venue: Venue,
        cursor: Cursor,
        publisher: BarPublisher,
        status: FeedStatus,
        clock: Clock,
    ) -> None:
        self._feed = plan.feed
        self._socket = venue.socket
        self._venue_clock = venue.clock
        self._clock = clock
        self._status = status
        self._problems = InputProblems(plan, publisher)
        self._delistings = Delistings(plan, publisher.unpriced)
        self._queue = TradeQueue(plan.venue_symbols, self._problems, clock)
        backfill = Backfill(plan, venue, self._delistings, clock, publisher.has_actions)
        self._recovery = GapRecovery(plan, cursor, backfill, publisher, status, clock, venue.clock)
        self._monitor = SilenceMonitor(plan, venue, self._queue, backfill, clock)
        publisher.include_counters(self._queue.counters)
        publisher.include_counters(self._monitor.counters)
        self._last_trade = NEVER
        self._reconnected_at: float | None = None
        """Set while the break before the reconnection is still to be mended."""
        self._held: list[Trade] = []

    async def run(self) -> None:
        monitoring = asyncio.create_task(self._monitor.run())
        try:
            with self._socket.listening(self._queue), closing(self._recovery):
                while not monitoring.done():
                    await self._step()
                    await self._report()
            monitoring.result()
        finally:
            monitoring.cancel()

    async def _step(self) -> None:
        batch = await self._queue.take(self._seconds_to_wait())
        for refusal in self._queue.take_refusals():
            self._delistings.add(refusal)
        if await self._recovery.take_late_history():
            self._last_trade = NEVER
            self._begin_break()
        if batch:
            await self._receive(batch)
        elif self._queue.down is None:
            await self._when_quiet()

    async def _report(self) -> None:
        if waiting := self._recovery.awaited_history:
            await self._status.catching_up("; ".join(filter(None, [waiting, self._queue.down])))
            return
        await self._status.report(
            self._venue_clock.now(),
            down=self._queue.down or (None if self._reconnected_at is None else CONNECTING),
            # Trades that piled up during a catch-up are no silence.
            last_trade=self._last_trade if self._queue.is_empty else NEVER,
            doubt=self._monitor.doubt,
            remarks=[
                *self._problems.summary(),
                self._delistings.remark,
                self._venue_clock.skew_warning(),
            ],
        )

    def _seconds_to_wait(self) -> float:
        """Until a bar is due. Once it is, the venue is asked to confirm that its stream is idle."""
        if self._reconnected_at is not None or self._queue.down or not self._venue_clock.is_set:
            return _POLL_SECONDS
        seconds = (self._recovery.next_bar_due - self._venue_clock.now()) / SECOND
        if seconds > 0:
            return min(seconds, 1.0)
        self._socket.ask_for_confirmation(self._queue)
        return _POLL_SECONDS

    async def _when_quiet(self) -> None:
        if self._reconnected_at is None:
            await self._receive(TradeBatch())
        elif self._clock.monotonic() - self._reconnected_at > FIRST_STAMP_SECONDS:
            # Without REST, nothing would correct a local clock that had been set wrong.
            if self._venue_clock.is_guess and not self._feed.rest_url:
                return
            now = self._venue_clock.now()
            await self._receive(TradeBatch(trades=await self._resume(now, now)))

    async def _receive(self, batch: TradeBatch) -> None:
        now = self._venue_clock.now()
        latest = max(now, self._clock.now()) + MAX_LEAD
        self._problems.see(batch.trades)
        self._delistings.relist_traded(batch.trades)
        if batch.after_break:
            self._begin_break()
        if self._reconnected_at is not None:
            self._held += batch.trades
            # Trades that the venue repeats on connecting do not show where the stream resumes.
            known = max(self._recovery.complete_until, self._last_trade)
            stamps = [*(trade.time for trade in batch.trades), *batch.heartbeat_times]
            if not (stamps := [stamp for stamp in stamps if known < stamp < latest]):
                return
            batch.trades = await self._resume(*self._edges_of_break(stamps, now))
        more = self._queue.take_unbroken
        last_trade = await self._recovery.take(
            batch, now, more, is_doubted=bool(self._monitor.doubt)
        )
        if last_trade < latest:
            self._last_trade = max(self._last_trade, last_trade)

    def _begin_break(self) -> None:
        self._reconnected_at = self._clock.monotonic()
        self._held = []
        self._monitor.stop()

    def _edges_of_break(self, stamps: list[int], now: int) -> tuple[int, int]:
        """From when the stream is whole, and how far a refill should reach."""
        if isinstance(self._feed, LibraryFeed):
            # It subscribes to one symbol at a time, and passes nothing on until it has them all.
            return (max(*stamps, now),) * 2
        return min(stamps), min(max(stamps), min(stamps) + OVERLAP)

    async def _resume(self, since: int, end: int) -> list[Trade]:
        """Mend the break, and give the trades that were held meanwhile."""
        held, self._held = self._held, []
        self._reconnected_at = None
        await self._recovery.resume(since, end)
        self._monitor.start(end if self._venue_clock.is_set else min(end, self._venue_clock.now()))
        if self._last_trade == NEVER:
            self._last_trade = self._recovery.complete_until
        return sorted(held, key=lambda trade: trade.time)
