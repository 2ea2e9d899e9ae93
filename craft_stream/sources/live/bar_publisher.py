"""Where a live panel's bars go, along with what it takes to carry on after a restart."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from craft_stream.errors import InputError
from craft_stream.files.history import open_history
from craft_stream.market.bars import Bar
from craft_stream.market.recording import Recorder
from craft_stream.market.ticks import Ticks, Trade
from craft_stream.market.times import DAY, MINUTE, SECOND, format_duration, format_time
from craft_stream.market.watermark import FAR_FUTURE, NEVER
from craft_stream.protocol.messages import PanelState
from craft_stream.sources.live.config import PanelPlan
from craft_stream.sources.live.cursor import Place, decode_cursor, encode_cursor
from craft_stream.sources.live.trade_queue import CONNECTING
from craft_stream.worker.sink import BarSink

_COUNTERS = (
    "bad_frame",
    "gap",
    "incomplete_bar",
    "missed_trades",
    "overflow",
    "reconnect",
    "refilled_trades",
    "stall",
)

log = logging.getLogger(__name__)


class Outlet:
    """Holds the panel's bar builder, recovered from the cursor of its last committed bar."""

    def __init__(self, plan: PanelPlan, sink: BarSink) -> None:
        self.builder, self.place = decode_cursor(plan, sink.cursor, sink.last_time)
        self.counters = self.builder.counters
        self.counters |= dict.fromkeys(_COUNTERS, 0) | self.counters
        self._plan = plan
        self._sink = sink
        self._index = {symbol: i for i, symbol in enumerate(plan.venue_symbols)}
        self._cursor = sink.cursor
        self._has_gap = False
        self._status: tuple[PanelState, str] | None = None
        self._progress = -1
        self._unpriced = np.full(len(self._index), sink.last_time is None)
        self._recorder = plan.record and Recorder(
            plan.record, plan.spec.symbols, plan.bar_size, sink.last_time
        )

    def close(self) -> None:
        if self._recorder:
            self._recorder.close()

    def add(self, trades: Sequence[Trade], now: int | None) -> list[Bar]:
        ticks = Ticks.from_trades(trades, self._index)
        if self._recorder:
            self._recorder.ticks(ticks)
        # Enough wrong stamps in a row would outvote the right ones, but not the local clock.
        absurd = ticks.time > max(time.time_ns() + DAY, now or 0)
        ticks.time[absurd] = FAR_FUTURE
        return self.builder.add(ticks, now)

    def mark_gap(self) -> None:
        """Input was lost, so the next bar does not follow on from the last."""
        self._has_gap = self._sink.last_time is not None

    async def publish(
        self, bars: Sequence[Bar], now: int | None = None, place: Place | None = None
    ) -> None:
        """Bars from the builder. A bar that ``now`` shows to be superseded counts as backfill.

        Only the last one matches the builder's state and the source's ``place``. The others keep
        the older cursor: a restart then builds them again, and they are skipped here.
        """
        for bar in bars:
            if bar is bars[-1] and place is not None:
                self._cursor = encode_cursor(self.builder, place)
            await self._process(bar, backfill=now is not None and self._is_superseded(bar, now))

    async def publish_past(self, bars: Sequence[Bar], now: int | None = None) -> None:
        """Bars from candles or a file. The builder carries on from the last.

        That one is no backfill if the venue's time, ``now``, shows it to be the newest there is.
        """
        for bar in bars:
            self._cursor = encode_cursor(self.builder, None)
            is_newest = bar is bars[-1] and now is not None and not self._is_superseded(bar, now)
            await self._process(bar, backfill=not is_newest)
        if bars:
            self.builder.follow(bars[-1])

    async def warm_up_from_files(self) -> None:
        if self._plan.options.feed.history_file and not self.place:
            await self.set_state("warming_up", "reading the history file")
            await self.publish_past(await asyncio.to_thread(self._read_files))

    async def report(self, now: int, heard: int, down: str | None, remark: str = "") -> None:
        """``heard`` is the time of the last sign of trading; ``down``, why the feed is down."""
        hours, read = self.builder.hours, self._plan.options.read
        silence = now - heard if heard != NEVER else 0
        if hours and (opens := hours.next_open(now)) > now:
            await self.set_state("market_shut", f"{hours.name} opens at {format_time(opens)}")
        elif down == CONNECTING and self._sink.bars_until_forecast:
            await self.set_state("warming_up", down)
        elif down is not None:
            await self.set_state("feed_down", down)
        elif silence > max(self._plan.options.feed.feed_timeout, 2 * self._plan.bar_size):
            is_shut = not hours and silence > read.max_silence
            since = f"no trades since {format_time(heard - heard % SECOND)}"
            await self.set_state("market_shut" if is_shut else "stale", since)
        else:
            await self.set_state("live", "; ".join(filter(None, [self._wait(), remark])))

    def _is_superseded(self, bar: Bar, now: int) -> bool:
        return self.builder.end_of(bar.time) + self._plan.options.read.grace <= now

    def _wait(self) -> str:
        """How long the warm-up has to go. Also logged, at each tenth of the way."""
        left, total = self._sink.bars_until_forecast, self._plan.options.model.warmup
        silent = list(compress(self._plan.spec.symbols, self._unpriced))
        unpriced = f"no price yet for {', '.join(silent[:10])}" if silent else ""
        if not left:
            return unpriced
        wait = left * self._plan.bar_size
        unit = MINUTE if wait > 2 * MINUTE else SECOND
        text = (
            f"{left:,} more bars until the first forecast, about "
            f"{format_duration(-(-wait // unit) * unit)} of trading"
        )
        if (progress := 10 * left // total) != self._progress:
            hint = " (--history-file can spare the wait)" if self._progress < 0 else ""
            log.info("%s: warming up: %s%s.", self._plan.spec.name, text, hint)
            self._progress = progress
        return f"{text}; {unpriced}" if unpriced else text

    async def set_state(self, state: PanelState, detail: str) -> None:
        if (state, detail) != self._status:
            is_news = not self._status or state != self._status[0] or self._status[1] == CONNECTING
            is_waiting = state == "live" and self._sink.bars_until_forecast
            if is_news and state != "feed_down" and not is_waiting:
                text = ": ".join(filter(None, [state.replace("_", " "), detail]))
                log.info("%s: %s.", self._plan.spec.name, text)
            self._status = (state, detail)
            await self._sink.report(state, detail)

    async def _process(self, bar: Bar, backfill: bool) -> None:
        if self._sink.last_time is not None and bar.time <= self._sink.last_time:
            return
        if self._has_gap or bar.after_gap:
            bar, self._has_gap = replace(bar, after_gap=True), False
            self.counters["gap"] += 1
            log.warning(
                "%s: input before the bar of %s is lost; the move across it is not learnt.",
                self._plan.spec.name,
                format_time(bar.time),
            )
        self._unpriced &= np.isnan(bar.close)
        if self._recorder:
            self._recorder.bar(bar)
        await self._sink.process(
            bar, cursor=self._cursor, counters=dict(self.counters), backfill=backfill
        )

    def _read_files(self) -> list[Bar]:
        options = self._plan.options
        history = open_history(options.feed.history_file, options.read, options.model.returns)
        if not history.timed:
            raise InputError("--history-file has no times, so it cannot be joined to a feed")
        bars = deque(history.bars(), self._plan.library_bars + 1)
        for warning in history.warnings:
            log.warning("%s: %s", self._plan.spec.name, warning)
        # Ticks stop somewhere inside their last bar. So may a download; candles then replace it.
        if bars and (history.from_ticks or self._plan.candle_size):
            bars.pop()
        now = time.time_ns()
        return [bar for bar in bars if self.builder.closed_until < bar.time <= now]
