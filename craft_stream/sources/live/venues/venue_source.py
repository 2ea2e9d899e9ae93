"""A panel fed from a venue's stream."""

from craft_stream.clock import Clock
from craft_stream.market.ticks import Trade
from craft_stream.market.times import SECOND
from craft_stream.market.watermark import MAX_LEAD, NEVER
from craft_stream.sources.live.bar_publisher import BarPublisher
from craft_stream.sources.live.cursor import (
    Cursor,
)
from craft_stream.sources.live.feed_status import CONNECTING, FeedStatus
from craft_stream.sources.live.panel_plans import PanelPlan
from craft_stream.sources.live.venues.gap_recovery import OVERLAP, GapRecovery, by_time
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
        self._socket = venue.socket
        self._venue_clock = venue.clock
        self._clock = clock
        self._publisher = publisher
        self._status = status
        self._recovery = GapRecovery(plan, venue, cursor, publisher, status)
        self._queue = TradeQueue(plan.venue_symbols, plan.grid, plan.options.feed.feed_timeout)
        publisher.include_counters(self._queue.counters)
        self._last_trade = NEVER
        self._reconnected_at: float | None = None
        """Set while the break before the reconnection is still to be mended."""
        self._held: list[Trade] = []

    async def run(self) -> None:
        with self._socket.listening(self._queue):
            while True:
                if batch := await self._queue.take(self._seconds_to_wait()):
                    await self._receive(batch)
                elif self._queue.down is None:
                    await self._when_quiet()
                await self._report()

    async def _report(self) -> None:
        await self._status.report(
            self._venue_clock.now(),
            down=self._queue.down or (None if self._reconnected_at is None else CONNECTING),
            # Trades that piled up during a catch-up are no silence.
            last_trade=self._last_trade if self._queue.is_empty else NEVER,
            unpriced=self._publisher.unpriced,
            remark=self._venue_clock.skew_warning(),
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
            now = self._venue_clock.now()
            await self._receive(TradeBatch(trades=await self._resume(now, now)))

    async def _receive(self, batch: TradeBatch) -> None:
        now = self._venue_clock.now()
        latest = max(now, self._clock.now()) + MAX_LEAD
        if batch.after_break:
            self._reconnected_at = self._clock.monotonic()
            self._held = []
        if self._reconnected_at is not None:
            self._held += batch.trades
            # Trades that the venue repeats on connecting do not show where the stream resumes.
            known = max(self._recovery.complete_until, self._last_trade)
            stamps = [*map(by_time, batch.trades), *batch.heartbeat_times]
            stamps = [stamp for stamp in stamps if known < stamp < latest]
            if not stamps:
                return
            batch.trades = await self._resume(min(stamps), min(max(stamps), min(stamps) + OVERLAP))
        last_trade = await self._recovery.take(batch, now, self._queue.take_unbroken)
        if last_trade < latest:
            self._last_trade = max(self._last_trade, last_trade)

    async def _resume(self, since: int, end: int) -> list[Trade]:
        """The trades missed in the break, with those held since."""
        held, self._held = self._held, []
        self._reconnected_at = None
        missed = await self._recovery.resume(since, end)
        if self._last_trade == NEVER:
            self._last_trade = self._recovery.complete_until
        return sorted(missed + held, key=by_time)
