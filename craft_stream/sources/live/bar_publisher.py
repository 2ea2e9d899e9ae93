"""Where a live panel's bars go: to its recording, and with a cursor to the worker."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from craft_stream.clock import Clock
from craft_stream.market.bars import Bar
from craft_stream.market.recording import Recorder
from craft_stream.market.ticks import Ticks, Trade
from craft_stream.market.times import DAY, format_time
from craft_stream.market.watermark import FAR_FUTURE
from craft_stream.portfolios.stored import PortfolioSet
from craft_stream.sources.live.cursor import Checkpoint, encode_cursor
from craft_stream.sources.live.panel_plans import PanelPlan
from craft_stream.worker.pipeline import BarSink

_ALWAYS_SHOWN = (
    "bad_frame",
    "crossed_quote",
    "gap",
    "incomplete_bar",
    "missed_trades",
    "one_sided_quote",
    "overflow",
    "reconnect",
    "refilled_trades",
    "stall",
)

logger = logging.getLogger(__name__)


class BarPublisher:
    def __init__(
        self,
        plan: PanelPlan,
        sink: BarSink,
        clock: Clock,
        stored_counters: Mapping[str, int],
        cursor: bytes | None,
    ) -> None:
        self._plan = plan
        self._sink = sink
        self._clock = clock
        self._counters = dict.fromkeys(_ALWAYS_SHOWN, 0)
        self._all_counters = [stored_counters, self._counters]
        self._index = {symbol: i for i, symbol in enumerate(plan.venue_symbols)}
        self._cursor = cursor
        self._has_gap = False
        # The warm-up only begins once every symbol has had a price.
        has_begun = sink.bars_until_forecast < plan.options.model.warmup
        self._unpriced = np.full(len(self._index), not has_begun)
        self._recorder = plan.record and Recorder(
            plan.record, plan.spec.symbols, plan.bar_size, sink.last_time, plan.spec.is_open
        )
        if self._recorder:
            sink.watch_portfolios(self._record_positions)

    def close(self) -> None:
        if self._recorder:
            self._sink.watch_portfolios(None)
            self._recorder.close()

    @property
    def has_published(self) -> bool:
        return self._sink.last_time is not None

    @property
    def bars_until_forecast(self) -> int:
        return self._sink.bars_until_forecast

    def has_actions(self) -> bool:
        return self._sink.inputs.calendars.actions is not None

    def unpriced(self) -> list[str]:
        """The symbols of a new panel that no bar has had a price for, as the venue spells them."""
        return list(compress(self._plan.venue_symbols, self._unpriced))

    def include_counters(self, counters: Mapping[str, int]) -> None:
        """Each stage keeps its own counters, from zero. Their sums go out with every bar."""
        self._all_counters.append(counters)

    def totals(self) -> dict[str, int]:
        totals: dict[str, int] = {}
        for counters in self._all_counters:
            for cause, number in counters.items():
                totals[cause] = totals.get(cause, 0) + number
        return totals

    def record_trades(self, trades: Sequence[Trade], now: int | None) -> Ticks:
        """Gives the trades as ticks for the builder. ``now`` is the feed's time."""
        ticks = Ticks.from_trades(trades, self._index)
        if self._recorder:
            self._recorder.ticks(ticks)
        # Enough wrong stamps in a row would outvote the right ones, but not the local clock.
        absurd = ticks.time > max(self._clock.now() + DAY, now or 0)
        ticks.time[absurd] = FAR_FUTURE
        return ticks

    def mark_gap(self) -> None:
        """Input was lost, so the next bar does not follow on from the last."""
        self._has_gap = self.has_published

    async def publish(self, bars: Sequence[Bar], now: int, checkpoint: Checkpoint | None) -> None:
        """Bars from the builder. A bar that ``now`` shows to be superseded counts as backfill.

        Only the last one matches the ``checkpoint``. The others keep the older cursor: a restart
        then builds them again, and they are skipped here.
        """
        for bar in bars:
            if bar is bars[-1] and checkpoint:
                self._cursor = encode_cursor(self.totals(), checkpoint)
            await self._update(bar, backfill=self._is_superseded(bar, now))

    async def publish_past(self, bars: Sequence[Bar], now: int | None = None) -> None:
        """Bars from candles or a file.

        The last is no backfill if the venue's time, ``now``, shows it to be the newest there is.
        """
        for bar in bars:
            self._cursor = encode_cursor(self.totals(), None)
            is_newest = bar is bars[-1] and now is not None and not self._is_superseded(bar, now)
            await self._update(bar, backfill=not is_newest)

    def _record_positions(self, portfolios: PortfolioSet) -> None:
        assert self._recorder
        self._recorder.positions({name: one.encode() for name, one in portfolios.versions.items()})

    def _is_superseded(self, bar: Bar, now: int) -> bool:
        return self._plan.grid.end_of(bar.time) + self._plan.options.read.grace <= now

    async def _update(self, bar: Bar, backfill: bool) -> None:
        if self._sink.last_time is not None and bar.time <= self._sink.last_time:
            return
        if not self.has_published:
            bar = replace(bar, after_gap=False)
        elif self._has_gap or bar.after_gap:
            bar = replace(bar, after_gap=True)
            self._has_gap = False
            self._counters["gap"] += 1
            logger.warning(
                "%s: input before the bar of %s is lost; the move across it is not learnt.",
                self._plan.name,
                format_time(bar.time),
            )
        self._unpriced &= np.isnan(bar.close)
        bar = self._sink.inputs.annotate(bar)
        if self._recorder:
            self._recorder.bar(bar, self._sink.position.seq + 1)
        await self._sink.update(bar, cursor=self._cursor, counters=self.totals(), backfill=backfill)
