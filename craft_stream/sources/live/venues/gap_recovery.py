"""Keeps a venue panel's bars whole: what the stream missed is fetched, or else flagged."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable, Mapping

from craft_stream.clock import Clock
from craft_stream.market.bars import Bar
from craft_stream.market.feed import TryAgainError
from craft_stream.market.ticks import NO_ID, Trade
from craft_stream.market.times import MINUTE, SECOND
from craft_stream.market.watermark import MAX_LEAD, NEVER
from craft_stream.sources.live.bar_publisher import BarPublisher
from craft_stream.sources.live.cursor import Checkpoint, Cursor, VenuePosition
from craft_stream.sources.live.feed_status import FeedStatus
from craft_stream.sources.live.panel_plans import PanelPlan
from craft_stream.sources.live.venues.backfill import Backfill, PastBars
from craft_stream.sources.live.venues.bar_repair import BarRepair
from craft_stream.sources.live.venues.late_history import LateHistory
from craft_stream.sources.live.venues.seen_trades import SeenTrades
from craft_stream.sources.live.venues.trade_queue import TradeBatch
from craft_stream.sources.live.venues.venue_clock import VenueClock

OVERLAP = 10 * SECOND
"""A refill reaches this far past each edge of a break, as trades do not arrive quite in order."""
DOUBTFUL_SILENCE = 5 * SECOND
"""After this much silence, REST is asked too before a bar is closed."""
_LONGEST_REFILL = 15 * MINUTE
"""A longer break is mended from candles, if there are any."""
_DISTRUST_AFTER_DISORDER = 10 * MINUTE
_STRAGGLER_SECONDS = 0.1

logger = logging.getLogger(__name__)


class GapRecovery:
    """Turns a stream with breaks in it into bars. Nothing else drives the panel's builder."""

    def __init__(
        self,
        plan: PanelPlan,
        cursor: Cursor,
        backfill: Backfill,
        publisher: BarPublisher,
        status: FeedStatus,
        clock: Clock,
        venue_clock: VenueClock,
    ) -> None:
        stored = cursor.position if isinstance(cursor.position, VenuePosition) else VenuePosition()
        self._plan = plan
        self._grid = plan.grid
        self._backfill = backfill
        self._repair = BarRepair(plan, backfill)
        self._publisher = publisher
        self._status = status
        self._clock = clock
        self._venue_clock = venue_clock
        self._builder = cursor.builder
        self._seen = SeenTrades(plan.feed, stored.last_trades)
        self._complete_until = max(stored.complete_until, self._builder.closed_until)
        self._incomplete_until = stored.incomplete_until
        """Bars that end by this time, and are not yet out, lack some of their trades."""
        self._refilled: list[Trade] = []
        """Trades from REST that go in with the next batch."""
        self._late: LateHistory | None = None
        self._counters: Counter[str] = Counter()
        publisher.include_counters(self._counters)
        publisher.include_counters(self._builder.counters)

    def close(self) -> None:
        if self._late:
            self._late.fetching.cancel()

    @property
    def complete_until(self) -> int:
        """Nothing is missing before this time, other than what has been flagged."""
        return self._complete_until

    @property
    def next_bar_due(self) -> int:
        return self._builder.due

    @property
    def awaited_history(self) -> str:
        """Empty unless bars are held back for history that the venue has failed to give."""
        if not self._late:
            return ""
        left = self._publisher.bars_until_forecast - len(self._late.held)
        without = f"; without it, {left:,} more bars until the first forecast" if left > 0 else ""
        return f"waiting for history ({self._late.cause}){without}"

    async def take(
        self, batch: TradeBatch, now: int, more: Callable[[], list[Trade]], *, is_doubted: bool
    ) -> int:
        """Publish the bars that a batch completes, and give the time of its last new trade.

        ``more`` gives the trades that have arrived since the batch. Heartbeats on a stream that
        ``is_doubted`` do not show that the market is quiet.
        """
        confirmed = batch.confirmed
        is_silent = not (batch.trades or batch.stalled or self._refilled)
        if confirmed and is_silent and confirmed - self._complete_until > DOUBTFUL_SILENCE:
            await self._refill(confirmed)  # a stalled stream answers pings too
        await self._refill_stalled(batch.stalled)
        trades = self._new_trades(batch.trades)
        for beat in batch.heartbeats.values():
            if beat.symbol and beat.last_id != NO_ID:
                self._seen.sequencer.expect(beat.symbol, beat.last_id, beat.time or now)
        trades = await self._fill_holes(trades, more)
        bars = self._add(trades, now)
        if trades:
            bars += self._close_early(trades[-1].time, now)
        if batch.heartbeat_times and self._venue_clock.is_set and not is_doubted:
            alive_until = min(max(batch.heartbeat_times), now)
            self._complete_until = max(self._complete_until, alive_until)
            bars += self._builder.advance(alive_until, quiet_bars=True)
        if confirmed:
            bars += self._builder.advance(confirmed)
        await self._publish(bars)
        return trades[-1].time if trades else NEVER

    async def resume(self, since: int, end: int) -> None:
        """The stream is whole from ``since``. Fetch what it missed, up to ``end``."""
        self._seen.restart_stream()
        before = self._complete_until = max(self._complete_until, self._builder.closed_until)
        if self._was_shut(since):
            return
        is_short = since - before <= _LONGEST_REFILL or self._plan.candle_size is None
        if before != NEVER and is_short and await self._refill(end):
            return
        lag = self._plan.feed.candle_lag
        await self._take_candles(since - lag)
        if not self._venue_clock.is_set:
            since = end = min(since, self._venue_clock.now())
        if self._complete_until == NEVER:
            self._complete_until = self._grid.start_of(since)
            self._builder.skip_to(self._complete_until, follows=False)
        has_advanced = self._complete_until > before and not self._late
        is_short = since - self._complete_until <= _LONGEST_REFILL + lag
        if has_advanced and is_short and await self._refill(end):
            return
        if lag:
            await self._take_candles(since)
        await self._write_off(since)

    async def take_late_history(self) -> bool:
        """True if it has come. The bars held back are then dropped, and ``resume`` is due."""
        if not (late := self._late) or not late.fetching.done():
            return False
        if not (past := late.fetching.result()) or not past.bars:
            await self._give_up_history(late)
            return False
        logger.info("%s: the venue's history is back.", self._plan.name)
        self._late = None
        self._builder = self._plan.new_builder()
        self._publisher.include_counters(self._builder.counters)
        self._incomplete_until = NEVER
        await self._publish_past(past, late.until)
        return True

    def _new_trades(self, streamed: list[Trade]) -> list[Trade]:
        refilled, self._refilled = self._refilled, []
        fresh = self._seen.new_trades(refilled, streamed)
        self._counters["duplicate"] += len(refilled) + len(streamed) - len(fresh)
        return fresh

    def _add(self, trades: list[Trade], now: int) -> list[Bar]:
        bars = self._builder.add(self._publisher.record_trades(trades, now), now)
        if trades:
            watermark = self._builder.watermark
            self._seen.record(trades, max(watermark, now) + MAX_LEAD)
            self._complete_until = max(self._complete_until, min(trades[-1].time, watermark))
        return bars

    def _close_early(self, newest: int, now: int) -> list[Bar]:
        """A bar is complete once each symbol has a trade past its end, with no id missing."""
        builder, sequencer = self._builder, self._seen.sequencer
        grace = self._plan.options.read.grace
        if not self._plan.feed.consecutive_ids or newest + grace < builder.due:
            return []
        times = [sequencer.complete_until(symbol) for symbol in self._backfill.listed_symbols]
        is_ordered = newest > sequencer.disordered_at + _DISTRUST_AFTER_DISORDER
        is_believed = max(times) <= max(builder.watermark, now) + grace
        # A bar that lacks trades is taken from its candle, which needs the grace to be final.
        is_whole = self._incomplete_until <= builder.closed_until
        return builder.close_complete(min(times)) if is_ordered and is_believed and is_whole else []

    async def _refill(self, end: int) -> bool:
        """Fetch every symbol's trades from ``complete_until`` to ``end``. False if that fails."""
        start = max(self._complete_until - OVERLAP, self._builder.closed_until)
        if not self._plan.feed.consecutive_ids:
            # The builder can no longer tell a repeat of an older trade.
            start = max(start, min(self._complete_until + 1, self._builder.aggregated_until))
        last_ids = {symbol: last.id for symbol, last in self._seen.last_trades().items()}
        wanted = {s: (last_ids.get(s, NO_ID), start) for s in self._plan.venue_symbols}
        trades = await self._fetch_trades(wanted, end)
        self._refilled += trades or []
        return trades is not None

    async def _refill_stalled(self, stalled: Mapping[str, int]) -> None:
        """Other symbols, or heartbeats, moved ``complete_until`` past trades that never came."""
        for symbol, since in stalled.items():
            last = self._seen.last_trades().get(symbol)
            start = max(since, last.time if last else NEVER) + 1
            if start > self._complete_until:
                continue
            wanted = {symbol: (last.id if last else NO_ID, start)}
            trades = await self._fetch_trades(wanted, self._complete_until)
            if trades is None:
                self._incomplete_until = self._grid.end_of(self._complete_until)
            first_missed = start if trades is None else trades[0].time if trades else None
            if first_missed is not None and first_missed < self._builder.closed_until:
                self._mark_gap()
            self._refilled += trades or []

    async def _fetch_trades(
        self, wanted: Mapping[str, tuple[int, int]], end: int
    ) -> list[Trade] | None:
        trades = await self._backfill.trades(wanted, end)
        self._counters["refilled_trades"] += len(trades or ())
        return trades

    async def _fill_holes(
        self, trades: list[Trade], more: Callable[[], list[Trade]]
    ) -> list[Trade]:
        """``trades``, with those that their ids show to be missing."""
        sequencer = self._seen.sequencer
        if not sequencer.holes():
            return trades
        await asyncio.sleep(_STRAGGLER_SECONDS)
        trades = trades + self._new_trades(more())
        if holes := sequencer.holes():
            recent = max(self._complete_until - OVERLAP, self._builder.closed_until)
            wanted = {h.symbol: (h.last_id, recent if h.start == NEVER else h.start) for h in holes}
            found = await self._backfill.trades(wanted, max(hole.end for hole in holes))
            found = sequencer.admit(found or [])
            self._counters["refilled_trades"] += len(found)
            if found and found[0].time < self._builder.closed_until:
                # A bar that is already out lacked these, so its close may be wrong.
                self._mark_gap()
            trades += found
        trades.sort(key=lambda trade: trade.time)
        losses = sequencer.abandon_holes()
        self._counters["missed_trades"] += sum(count for _, count in losses)
        for end, _ in sorted(losses):
            end = min(end, max(self._venue_clock.now(), self._complete_until) + _LONGEST_REFILL)
            self._incomplete_until = max(self._incomplete_until, self._grid.end_of(end))
            before = [trade for trade in trades if trade.time < end]
            trades = trades[len(before) :]
            await self._publish(self._add(before, end), resumable=False)
            if self._grid.end_of(self._complete_until) <= end:
                await self._take_candles(end)
                await self._write_off(end)
        return trades

    async def _take_candles(self, until: int) -> None:
        after = self._builder.closed_until
        if self._late or (after != NEVER and self._grid.end_of(after) > until):
            return
        is_history = until - after > _LONGEST_REFILL or self._publisher.bars_until_forecast > 0
        if self._plan.candle_size and is_history:
            await self._status.catching_up("fetching the venue's candles")
        try:
            past = await self._backfill.bars(after, until)
        except TryAgainError as error:
            if not is_history:
                logger.warning("%s: going on without candles: %s.", self._plan.name, error)
                return
            self._late = LateHistory(
                self._backfill, after, until, str(error), self._clock, self._venue_clock
            )
            logger.warning("%s: %s.", self._plan.name, self.awaited_history)
            return
        if past:
            await self._publish_past(past, until)

    async def _write_off(self, until: int) -> None:
        """The trades between ``complete_until`` and ``until`` are not to be had."""
        if until <= self._complete_until or self._was_shut(until):
            return
        if self._grid.end_of(self._complete_until) <= until:
            whole = self._builder.advance(self._complete_until + self._plan.options.read.grace)
            await self._publish(whole, resumable=False)
            self._builder.skip_to(self._grid.start_of(until), follows=False)
            self._mark_gap()
        self._seen.forget_ids()
        self._complete_until = until
        self._incomplete_until = self._grid.end_of(until)

    def _was_shut(self, until: int) -> bool:
        return self._complete_until != NEVER and self._grid.is_shut(self._complete_until, until)

    def _mark_gap(self) -> None:
        if self._late:
            self._late.has_gap = True
        else:
            self._publisher.mark_gap()

    async def _publish(self, bars: list[Bar], *, resumable: bool = True) -> None:
        """``resumable`` says that the builder has had every trade that was admitted."""
        bars = [await self._mend(b) if b.time <= self._incomplete_until else b for b in bars]
        if late := self._late:
            late.hold(bars)
            if resumable and late.delays_a_forecast(self._publisher.bars_until_forecast):
                await self._give_up_history(late)
        elif bars:
            await self._publish_built(bars, resumable)

    async def _mend(self, bar: Bar) -> Bar:
        self._counters["incomplete_bar"] += 1
        return Bar(bar.time, bar.close) if self._late else await self._repair.from_candle(bar)

    async def _give_up_history(self, late: LateHistory) -> None:
        logger.warning("%s: going on without history: %s.", self._plan.name, late.cause)
        late.fetching.cancel()
        self._late = None
        if late.held:
            await self._publish_built(late.held, resumable=True)
        if late.has_gap:
            self._publisher.mark_gap()

    async def _publish_built(self, bars: list[Bar], resumable: bool) -> None:
        position = VenuePosition(
            complete_until=self._complete_until,
            incomplete_until=self._incomplete_until,
            last_trades=self._seen.last_trades(),
        )
        checkpoint = Checkpoint(self._builder.state(), position) if resumable else None
        unpriced = self._publisher.unpriced()
        bars = await self._repair.with_last_prices(bars, unpriced, are_candles=False)
        await self._publisher.publish(bars, self._venue_clock.now(), checkpoint)

    async def _publish_past(self, past: PastBars, until: int) -> None:
        bars = past.bars
        now = self._venue_clock.now()
        if bars:
            if not past.follows:
                self._publisher.mark_gap()
            unpriced = self._publisher.unpriced()
            bars = await self._repair.with_last_prices(bars, unpriced, are_candles=True)
            is_final = bars[-1].time + self._plan.feed.candle_lag <= now
            await self._publisher.publish_past(bars, now if is_final else None)
            self._builder.follow(bars[-1])
            self._seen = SeenTrades(self._plan.feed, {})
            self._complete_until = bars[-1].time
        if self._plan.feed.omits_quiet_candles and (bars or past.follows):
            self._complete_until = max(self._complete_until, self._grid.start_of(min(until, now)))
