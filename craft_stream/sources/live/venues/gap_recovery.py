"""Keeps a venue panel's bars whole: what the stream missed is fetched, or else flagged."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from operator import attrgetter

import numpy as np

from craft_stream.market.bars import Bar
from craft_stream.market.feed import Heartbeat
from craft_stream.market.sequence import Sequencer
from craft_stream.market.ticks import NO_ID, Trade
from craft_stream.market.times import MINUTE, SECOND
from craft_stream.market.watermark import NEVER
from craft_stream.sources.live.bar_publisher import BarPublisher
from craft_stream.sources.live.cursor import (
    Checkpoint,
    Cursor,
    LastTrade,
    VenuePosition,
)
from craft_stream.sources.live.feed_status import FeedStatus
from craft_stream.sources.live.panel_plans import PanelPlan
from craft_stream.sources.live.venues.backfill import Backfill
from craft_stream.sources.live.venues.trade_queue import TradeBatch
from craft_stream.sources.live.venues.venue import Venue

OVERLAP = 10 * SECOND
"""A refill reaches this far past each edge of a break, as trades do not arrive quite in order."""
_LONGEST_REFILL = 15 * MINUTE
"""A longer break is mended from candles, if there are any."""
DOUBTFUL_SILENCE = 5 * SECOND
"""After this much silence, REST is asked too before a bar is closed."""
_STRAGGLER_SECONDS = 0.1

by_time = attrgetter("time")


class GapRecovery:
    """Turns a stream with breaks in it into bars. Nothing else drives the panel's builder."""

    def __init__(
        self,
        plan: PanelPlan,
        venue: Venue,
        cursor: Cursor,
        publisher: BarPublisher,
        status: FeedStatus,
    ) -> None:
        stored = cursor.position if isinstance(cursor.position, VenuePosition) else VenuePosition()
        self._plan = plan
        self._grid = plan.grid
        self._clock = venue.clock
        self._publisher = publisher
        self._status = status
        self._builder = cursor.builder
        self._backfill = Backfill(plan, venue)
        self._sequencer = Sequencer(
            {symbol: (last.id, last.time) for symbol, last in stored.last_trades.items()}
        )
        self._complete_until = max(stored.complete_until, self._builder.closed_until)
        self._incomplete_until = stored.incomplete_until
        """Bars that end by this time, and are not yet out, lack some of their trades."""
        self._counters: Counter[str] = Counter()
        publisher.include_counters(self._counters)
        publisher.include_counters(self._builder.counters)

    @property
    def complete_until(self) -> int:
        """Nothing is missing before this time, other than what has been flagged."""
        return self._complete_until

    @property
    def next_bar_due(self) -> int:
        return self._builder.due

    async def take(self, batch: TradeBatch, now: int, more: Callable[[], list[Trade]]) -> int:
        """Publish the bars that a batch completes, and give the time of its last new trade.

        ``more`` gives the trades that have arrived since the batch.
        """
        trades = batch.trades
        confirmed = batch.confirmed
        if confirmed and not trades and confirmed - self._complete_until > DOUBTFUL_SILENCE:
            # A stalled stream answers pings too.
            trades = await self._fetch_missed(confirmed) or []
        trades = self._admit(trades)
        self._expect(batch.heartbeats.values(), now)
        trades = await self._fill_holes(trades, more)
        bars = self._add(trades, now)
        if batch.heartbeat_times and self._clock.is_set:
            alive_until = min(max(batch.heartbeat_times), now)
            self._complete_until = max(self._complete_until, alive_until)
            bars += self._builder.advance(alive_until, quiet_bars=True)
        if confirmed:
            bars += self._builder.advance(confirmed)
        await self._publish(bars)
        return trades[-1].time if trades else NEVER

    def _admit(self, trades: list[Trade]) -> list[Trade]:
        if not self._plan.feed.consecutive_ids:
            return trades
        fresh = self._sequencer.admit(trades)
        self._counters["duplicate"] += len(trades) - len(fresh)
        return fresh

    def _expect(self, beats: Iterable[Heartbeat], now: int) -> None:
        for beat in beats:
            if beat.symbol and beat.last_id != NO_ID:
                self._sequencer.expect(beat.symbol, beat.last_id, beat.time or now)

    def _add(self, trades: list[Trade], now: int) -> list[Bar]:
        bars = self._builder.add(self._publisher.record_trades(trades, now), now)
        if trades:
            self._complete_until = max(
                self._complete_until, min(trades[-1].time, self._builder.watermark)
            )
        return bars

    async def _publish(self, bars: list[Bar], *, resumable: bool = True) -> None:
        """``resumable`` says that the builder has had every trade that was admitted."""
        if not bars:
            return
        bars = [await self._mend(b) if b.time <= self._incomplete_until else b for b in bars]
        checkpoint = Checkpoint(self._builder.state(), self._position()) if resumable else None
        await self._publisher.publish(bars, self._clock.now(), checkpoint)

    def _position(self) -> VenuePosition:
        last_trades = self._sequencer.last_trades().items()
        return VenuePosition(
            complete_until=self._complete_until,
            incomplete_until=self._incomplete_until,
            last_trades={s: LastTrade(id=number, time=time) for s, (number, time) in last_trades},
        )

    async def resume(self, since: int, end: int) -> list[Trade]:
        """The stream is whole from ``since``. Gives the trades missed, up to ``end``."""
        before = self._complete_until = max(self._complete_until, self._builder.closed_until)
        if self._was_shut(since):
            return []
        is_short = since - before <= _LONGEST_REFILL or self._plan.candle_size is None
        if before != NEVER and is_short and (missed := await self._fetch_missed(end)) is not None:
            return missed
        lag = self._plan.feed.candle_lag
        await self._take_candles(since - lag)
        if not self._clock.is_set:
            since = end = min(since, self._clock.now())
        if self._complete_until == NEVER:
            self._complete_until = self._grid.start_of(since)
            self._builder.skip_to(self._complete_until, follows=False)
        is_short = (
            self._complete_until > before and since - self._complete_until <= _LONGEST_REFILL + lag
        )
        if is_short and (missed := await self._fetch_missed(end)) is not None:
            return missed
        if lag:
            await self._take_candles(since)
        await self._write_off(since)
        return []

    async def _fetch_missed(self, end: int) -> list[Trade] | None:
        start = max(self._complete_until - OVERLAP, self._builder.closed_until)
        if not self._plan.feed.consecutive_ids:
            # Only the builder drops this feed's repeats.
            start = max(start, min(self._complete_until + 1, self._builder.aggregated_until))
        last_ids = {symbol: last[0] for symbol, last in self._sequencer.last_trades().items()}
        wanted = {s: (last_ids.get(s, NO_ID), start) for s in self._plan.venue_symbols}
        trades = await self._backfill.trades(wanted, end)
        self._counters["refilled_trades"] += len(trades or ())
        return trades

    async def _fill_holes(
        self, trades: list[Trade], more: Callable[[], list[Trade]]
    ) -> list[Trade]:
        """``trades``, with those that their ids show to be missing. ``more`` gives new arrivals."""
        if not self._sequencer.holes():
            return trades
        await asyncio.sleep(_STRAGGLER_SECONDS)
        trades = trades + self._admit(more())
        if holes := self._sequencer.holes():
            recent = max(self._complete_until - OVERLAP, self._builder.closed_until)
            wanted = {h.symbol: (h.last_id, recent if h.start == NEVER else h.start) for h in holes}
            found = await self._backfill.trades(wanted, max(hole.end for hole in holes))
            found = self._sequencer.admit(found or [])
            self._counters["refilled_trades"] += len(found)
            if found and found[0].time < self._builder.closed_until:
                # A bar that is already out lacked these, so its close may be wrong.
                self._publisher.mark_gap()
            trades += found
        trades.sort(key=by_time)
        losses = self._sequencer.abandon_holes()
        self._counters["missed_trades"] += sum(count for _, count in losses)
        for end, _ in sorted(losses):
            end = min(end, max(self._clock.now(), self._complete_until) + _LONGEST_REFILL)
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
        if after != NEVER and self._grid.end_of(after) > until:
            return
        if self._plan.candle_size and until - after > _LONGEST_REFILL:
            await self._status.set("warming_up", "fetching the venue's candles")
        if (fetched := await self._backfill.bars(after, until)) is None:
            return
        bars, follows = fetched
        if bars:
            if not follows:
                self._publisher.mark_gap()
            now = self._clock.now()
            is_final = bars[-1].time + self._plan.feed.candle_lag <= now
            await self._publisher.publish_past(bars, now if is_final else None)
            self._builder.follow(bars[-1])
            self._sequencer = Sequencer()
            self._complete_until = bars[-1].time
        if self._plan.feed.omits_quiet_candles and (bars or follows):
            self._complete_until = max(
                self._complete_until, self._grid.start_of(min(until, self._clock.now()))
            )

    async def _write_off(self, until: int) -> None:
        """The trades between ``complete_until`` and ``until`` are not to be had."""
        builder = self._builder
        if until <= self._complete_until or self._was_shut(until):
            return
        if self._grid.end_of(self._complete_until) <= until:
            whole = builder.advance(self._complete_until + self._plan.options.read.grace)
            await self._publish(whole, resumable=False)
            builder.skip_to(self._grid.start_of(until), follows=False)
            self._publisher.mark_gap()
        self._sequencer = Sequencer()
        self._complete_until = until
        self._incomplete_until = self._grid.end_of(until)

    async def _mend(self, bar: Bar) -> Bar:
        """The venue's candle in place of a bar that lacks trades; failing that, only its close."""
        self._counters["incomplete_bar"] += 1
        bars, _ = await self._backfill.bars(bar.time - self._plan.bar_size, bar.time) or ([], False)
        if bars and (candle := bars[-1]).time == bar.time:
            agrees = np.isnan(bar.close) | (bar.close == candle.close)
            if agrees.all() or not self._plan.feed.candle_lag:
                close = np.where(np.isnan(candle.close), bar.close, candle.close)
                return replace(candle, close=close, after_gap=False)
        return Bar(bar.time, bar.close)

    def _was_shut(self, until: int) -> bool:
        return self._complete_until != NEVER and self._grid.is_shut(self._complete_until, until)
