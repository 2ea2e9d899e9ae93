"""Keeps a venue panel's bars whole: what the stream missed is fetched, or else flagged."""

import asyncio
from collections.abc import Callable, Iterable
from dataclasses import replace
from operator import attrgetter

import numpy as np

from craft_stream.market.bars import Bar
from craft_stream.market.feed import Heartbeat
from craft_stream.market.hours import bar_ends
from craft_stream.market.sequence import Sequencer
from craft_stream.market.ticks import NO_ID, Trade
from craft_stream.market.times import MINUTE, SECOND
from craft_stream.market.watermark import NEVER
from craft_stream.sources.live.backfill import Backfill
from craft_stream.sources.live.bar_publisher import Outlet
from craft_stream.sources.live.config import PanelPlan
from craft_stream.sources.live.venue import Venue

OVERLAP = 10 * SECOND
"""A refill reaches this far past each edge of a break, as trades do not arrive quite in order."""
_LONGEST_REFILL = 15 * MINUTE
"""A longer break is mended from candles, if there are any."""
_STRAGGLER_SECONDS = 0.1

by_time = attrgetter("time")


class Continuity:
    def __init__(self, plan: PanelPlan, venue: Venue, outlet: Outlet) -> None:
        self._plan = plan
        self._clock = venue.clock
        self._outlet = outlet
        self._builder = outlet.builder
        self._backfill = Backfill(plan, venue)
        self._sequencer = Sequencer(outlet.place.get("last_trades"))
        self.heard: int = max(outlet.place.get("heard", NEVER), outlet.builder.closed_until)
        """Nothing is missing before this time, other than what has been flagged."""
        self._incomplete: int = outlet.place.get("incomplete", NEVER)
        """Bars that end by this time, and are not yet out, lack some of their trades."""

    def admit(self, trades: list[Trade]) -> list[Trade]:
        if not self._plan.feed.consecutive_ids:
            return trades
        fresh = self._sequencer.admit(trades)
        self._outlet.counters["duplicate"] += len(trades) - len(fresh)
        return fresh

    def expect(self, beats: Iterable[Heartbeat], now: int) -> None:
        for beat in beats:
            if beat.symbol and beat.last_id != NO_ID:
                self._sequencer.expect(beat.symbol, beat.last_id, beat.time or now)

    def add(self, trades: list[Trade], now: int) -> list[Bar]:
        bars = self._outlet.add(trades, now)
        if trades:
            self.heard = max(self.heard, min(trades[-1].time, self._builder.watermark))
        return bars

    async def publish(self, bars: list[Bar], *, resumable: bool = True) -> None:
        """``resumable`` says that the builder has had every trade that was admitted."""
        if not bars:
            return
        bars = [await self._mend(bar) if bar.time <= self._incomplete else bar for bar in bars]
        place = {
            "heard": self.heard,
            "incomplete": self._incomplete,
            "last_trades": self._sequencer.last_trades(),
        }
        await self._outlet.publish(bars, self._clock.now(), place if resumable else None)

    async def resume(self, since: int, end: int) -> list[Trade]:
        """The stream is whole from ``since``. Gives the trades missed, up to ``end``."""
        before = self.heard = max(self.heard, self._builder.closed_until)
        if self._was_shut(since):
            return []
        is_short = since - before <= _LONGEST_REFILL or self._plan.candle_size is None
        if before != NEVER and is_short and (missed := await self.fetch_missed(end)) is not None:
            return missed
        lag = self._plan.feed.candle_lag
        await self._take_candles(since - lag)
        if not self._clock.is_set:
            since = end = min(since, self._clock.now())
        if self.heard == NEVER:
            self.heard = self._start_of_bar(since)
            self._builder.skip_to(self.heard, follows=False)
        is_short = self.heard > before and since - self.heard <= _LONGEST_REFILL + lag
        if is_short and (missed := await self.fetch_missed(end)) is not None:
            return missed
        if lag:
            await self._take_candles(since)
        await self._write_off(since)
        return []

    async def fetch_missed(self, end: int) -> list[Trade] | None:
        start = max(self.heard - OVERLAP, self._builder.closed_until)
        if not self._plan.feed.consecutive_ids:
            # Only the builder drops this feed's repeats.
            start = max(start, min(self.heard + 1, self._builder.folded_until))
        last_ids = {symbol: last[0] for symbol, last in self._sequencer.last_trades().items()}
        wanted = {s: (last_ids.get(s, NO_ID), start) for s in self._plan.venue_symbols}
        trades = await self._backfill.trades(wanted, end)
        self._outlet.counters["refilled_trades"] += len(trades or ())
        return trades

    async def fill_holes(self, trades: list[Trade], more: Callable[[], list[Trade]]) -> list[Trade]:
        """``trades``, with those that their ids show to be missing. ``more`` gives new arrivals."""
        if not self._sequencer.holes():
            return trades
        await asyncio.sleep(_STRAGGLER_SECONDS)
        trades = trades + self.admit(more())
        if holes := self._sequencer.holes():
            recent = max(self.heard - OVERLAP, self._builder.closed_until)
            wanted = {h.symbol: (h.last_id, recent if h.start == NEVER else h.start) for h in holes}
            found = await self._backfill.trades(wanted, max(hole.end for hole in holes))
            found = self._sequencer.admit(found or [])
            self._outlet.counters["refilled_trades"] += len(found)
            if found and found[0].time < self._builder.closed_until:
                # A bar that is already out lacked these, so its close may be wrong.
                self._outlet.mark_gap()
            trades += found
        trades.sort(key=by_time)
        losses = self._sequencer.abandon_holes()
        self._outlet.counters["missed_trades"] += sum(count for _, count in losses)
        for end, _ in sorted(losses):
            end = min(end, max(self._clock.now(), self.heard) + _LONGEST_REFILL)
            self._incomplete = max(self._incomplete, self._builder.end_of(end))
            before = [trade for trade in trades if trade.time < end]
            trades = trades[len(before) :]
            await self.publish(self.add(before, end), resumable=False)
            if self._builder.end_of(self.heard) <= end:
                await self._take_candles(end)
                await self._write_off(end)
        return trades

    async def _take_candles(self, until: int) -> None:
        after = self._builder.closed_until
        if after != NEVER and self._builder.end_of(after) > until:
            return
        if self._plan.candle_size and until - after > _LONGEST_REFILL:
            await self._outlet.set_state("warming_up", "fetching the venue's candles")
        if (fetched := await self._backfill.bars(after, until)) is None:
            return
        bars, follows = fetched
        if bars:
            if not follows:
                self._outlet.mark_gap()
            now = self._clock.now()
            is_final = bars[-1].time + self._plan.feed.candle_lag <= now
            await self._outlet.publish_past(bars, now if is_final else None)
            self._sequencer, self.heard = Sequencer(), bars[-1].time
        if self._plan.feed.omits_quiet_candles and (bars or follows):
            self.heard = max(self.heard, self._start_of_bar(min(until, self._clock.now())))

    async def _write_off(self, until: int) -> None:
        """The trades between ``heard`` and ``until`` are not to be had."""
        builder = self._builder
        if until <= self.heard or self._was_shut(until):
            return
        if builder.end_of(self.heard) <= until:
            whole = builder.advance(self.heard + self._plan.options.read.grace)
            await self.publish(whole, resumable=False)
            builder.skip_to(self._start_of_bar(until), follows=False)
            self._outlet.mark_gap()
        self._sequencer = Sequencer()
        self.heard, self._incomplete = until, builder.end_of(until)

    async def _mend(self, bar: Bar) -> Bar:
        """The venue's candle in place of a bar that lacks trades; failing that, only its close."""
        self._outlet.counters["incomplete_bar"] += 1
        bars, _ = await self._backfill.bars(bar.time - self._plan.bar_size, bar.time) or ([], False)
        if bars and (candle := bars[-1]).time == bar.time:
            agrees = np.isnan(bar.close) | (bar.close == candle.close)
            if agrees.all() or not self._plan.feed.candle_lag:
                close = np.where(np.isnan(candle.close), bar.close, candle.close)
                return replace(candle, close=close, after_gap=False)
        return Bar(bar.time, bar.close)

    def _was_shut(self, until: int) -> bool:
        hours = self._builder.hours
        return bool(hours and self.heard != NEVER and hours.next_open(self.heard) > until)

    def _start_of_bar(self, time: int) -> int:
        return bar_ends(time, self._plan.bar_size) - self._plan.bar_size
