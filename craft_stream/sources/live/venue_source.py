"""A panel fed from a venue's stream."""

import time

from craft_stream.market.ticks import Trade
from craft_stream.market.times import SECOND
from craft_stream.market.watermark import MAX_LEAD, NEVER
from craft_stream.sources.live.bar_publisher import Outlet
from craft_stream.sources.live.config import PanelPlan
from craft_stream.sources.live.gap_recovery import OVERLAP, Continuity, by_time
from craft_stream.sources.live.trade_queue import CONNECTING, Delivery, Inbox
from craft_stream.sources.live.venue import Venue

FIRST_STAMP_SECONDS = 2.0
"""How long a new connection is given to show the venue's time."""
DOUBTFUL_SILENCE = 5 * SECOND
"""After this much silence, REST is asked too before a bar is closed."""
_POLL_SECONDS = 0.25


class VenueSource:
    def __init__(self, plan: PanelPlan, venue: Venue, outlet: Outlet) -> None:
        self._link, self._clock = venue.link, venue.clock
        self._outlet = outlet
        self._builder = outlet.builder
        self._continuity = Continuity(plan, venue, outlet)
        timeout = plan.options.feed.feed_timeout
        self._inbox = Inbox(plan.venue_symbols, self._builder.hours, timeout, outlet.counters)
        self._last_trade = NEVER
        self._broken_at: float | None = None
        """When the stream came back, while the break before it is still to be mended."""
        self._held: list[Trade] = []

    async def run(self) -> None:
        await self._outlet.warm_up_from_files()
        clock, inbox = self._clock, self._inbox
        with self._link.listening(inbox):
            while True:
                if delivery := await inbox.take(self._seconds_to_wait()):
                    await self._receive(delivery)
                elif inbox.down is None:
                    await self._when_quiet()
                down = inbox.down or (None if self._broken_at is None else CONNECTING)
                # Trades that piled up during a catch-up are no silence.
                heard = self._last_trade if inbox.is_empty else NEVER
                await self._outlet.report(clock.now(), heard, down, clock.complaint())

    def _seconds_to_wait(self) -> float:
        """Until a bar is due. Once it is, the venue is asked to confirm that its stream is idle."""
        if self._broken_at is not None or self._inbox.down or not self._clock.is_set:
            return _POLL_SECONDS
        seconds = (self._builder.due - self._clock.now()) / SECOND
        if seconds > 0:
            return min(seconds, 1.0)
        self._link.ask_for_confirmation(self._inbox)
        return _POLL_SECONDS

    async def _when_quiet(self) -> None:
        if self._broken_at is None:
            await self._continuity.publish(self._continuity.add([], self._clock.now()))
        elif time.monotonic() - self._broken_at > FIRST_STAMP_SECONDS:
            now = self._clock.now()
            await self._receive(Delivery(trades=await self._resume(now, now)))

    async def _resume(self, since: int, end: int) -> list[Trade]:
        held, self._held, self._broken_at = self._held, [], None
        missed = await self._continuity.resume(since, end)
        if self._last_trade == NEVER:
            self._last_trade = self._continuity.heard
        return sorted(missed + held, key=by_time)

    async def _receive(self, delivery: Delivery) -> None:
        continuity, now, trades = self._continuity, self._clock.now(), delivery.trades
        beats = [beat.time for beat in delivery.heartbeats.values() if beat.time is not None]
        latest = max(now, time.time_ns()) + MAX_LEAD
        if delivery.after_break:
            self._broken_at, self._held = time.monotonic(), []
        if self._broken_at is not None:
            self._held += trades
            # Trades that the venue repeats on connecting do not show where the stream resumes.
            known = max(continuity.heard, self._last_trade)
            stamps = [t for t in (*map(by_time, trades), *beats) if known < t < latest]
            if not stamps:
                return
            trades = await self._resume(min(stamps), min(max(stamps), min(stamps) + OVERLAP))
        confirmed = delivery.confirmed
        if confirmed and not trades and confirmed - continuity.heard > DOUBTFUL_SILENCE:
            # A stalled stream answers pings too.
            trades = await continuity.fetch_missed(confirmed) or []
        trades = continuity.admit(trades)
        continuity.expect(delivery.heartbeats.values(), now)
        trades = await continuity.fill_holes(trades, self._inbox.take_unbroken)
        bars = continuity.add(trades, now)
        if trades and trades[-1].time < latest:
            self._last_trade = max(self._last_trade, trades[-1].time)
        if beats and self._clock.is_set:
            vouched = min(max(beats), now)
            continuity.heard = max(continuity.heard, vouched)
            bars += self._builder.advance(vouched, quiet_bars=True)
        if confirmed:
            bars += self._builder.advance(confirmed)
        await continuity.publish(bars)
