"""One live panel: its source, with the calendars and the symbols that may change beside it."""

import asyncio
import logging
from collections.abc import Collection, Mapping
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from craft_stream.clock import Clock
from craft_stream.errors import InputError
from craft_stream.market.bars import PastPrices
from craft_stream.market.builder import BarBuilder
from craft_stream.market.feed import LogFeed
from craft_stream.sources.live.bar_publisher import BarPublisher
from craft_stream.sources.live.cursor import decode_cursor, for_other_symbols
from craft_stream.sources.live.feed_status import FeedStatus
from craft_stream.sources.live.inputs.added_symbols import fetch_pasts
from craft_stream.sources.live.inputs.history_file import read_history_file
from craft_stream.sources.live.inputs.live_calendars import LiveCalendars
from craft_stream.sources.live.log_source import LogSource
from craft_stream.sources.live.panel_plans import PanelPlan
from craft_stream.sources.live.venues.venue import Venue
from craft_stream.sources.live.venues.venue_source import VenueSource
from craft_stream.store.meta import Meta
from craft_stream.worker.pipeline import BarSink

logger = logging.getLogger(__name__)


class _Prepared(NamedTuple):
    """All that a plan needs from files and from REST before its first bar."""

    plan: PanelPlan
    status: FeedStatus
    calendars: LiveCalendars
    pasts: Mapping[str, PastPrices]
    adjusted: Collection[str]


class LivePanel:
    def __init__(self, plan: PanelPlan, venue: Venue, clock: Clock) -> None:
        self.plan = plan
        self._venue = venue
        self._clock = clock
        self._has_new_plan = asyncio.Event()

    def check_stored(self, meta: Meta) -> None:
        stored = self.plan.with_symbols(meta.definition.symbols)
        decode_cursor(stored, meta.position.cursor, meta.position.time)

    def change_symbols(self, symbols: tuple[str, ...]) -> None:
        spec = self.plan.spec
        if symbols == spec.symbols:
            return
        try:
            if not spec.is_open:
                raise InputError("only a panel that runs with --universe open can change them")
            if set(symbols).isdisjoint(spec.symbols):
                raise InputError("none of them would be left")
            spec.model.check_size(len(symbols))
        except InputError as error:
            logger.error("%s: its symbols stay as they are: %s.", spec.name, error)
            return
        self.plan = self.plan.with_symbols(symbols)
        self._has_new_plan.set()

    async def follow(self, sink: BarSink) -> None:
        """Feed the panel for as long as this worker owns it.

        New symbols restart its source from the cursor. The old ones go on until all is prepared.
        """
        prepared = await self._prepare(sink)
        while True:
            feeding = asyncio.create_task(self._feed(prepared, sink))
            preparing = asyncio.create_task(self._prepare_next(sink))
            try:
                await asyncio.wait([feeding, preparing], return_when=asyncio.FIRST_COMPLETED)
                if feeding.done():
                    return feeding.result()
                prepared = preparing.result()
            finally:
                feeding.cancel()
                preparing.cancel()
                await asyncio.gather(feeding, preparing, return_exceptions=True)

    async def _prepare_next(self, sink: BarSink) -> _Prepared:
        await self._has_new_plan.wait()
        return await self._prepare(sink)

    async def _prepare(self, sink: BarSink) -> _Prepared:
        self._has_new_plan.clear()
        plan, venue, clock = self.plan, self._venue, self._clock
        status = FeedStatus(plan, sink)
        calendars = LiveCalendars(plan, venue, status, clock)
        await calendars.load(sink.last_time)
        new = [symbol for symbol in plan.spec.symbols if symbol not in sink.symbols]
        if not new or sink.last_time is None:
            return _Prepared(plan, status, calendars, {}, ())
        has_actions = calendars.current().actions is not None
        pasts = await fetch_pasts(plan, venue, clock, new, sink.last_time, has_actions)
        return _Prepared(plan, status, calendars, *pasts)

    async def _feed(self, prepared: _Prepared, sink: BarSink) -> None:
        plan, status, calendars, pasts, adjusted = prepared
        encoded = sink.cursor
        if sink.symbols != plan.spec.symbols:
            encoded = for_other_symbols(plan.with_symbols(sink.symbols), encoded, plan)
        cursor = decode_cursor(plan, encoded, sink.last_time)
        sink.inputs.set_symbols(plan.spec.symbols, pasts, adjusted)
        with closing(BarPublisher(plan, sink, self._clock, cursor.counters, encoded)) as publisher:
            if plan.options.feed.history_file and cursor.position is None:
                await status.catching_up("reading the history file")
                await self._warm_up(plan, sink, publisher, cursor.builder)
            sink.inputs.calendars = calendars.current()
            source: LogSource | VenueSource
            if isinstance(plan.feed, LogFeed):
                source = LogSource(plan, plan.feed, cursor, publisher, status, self._clock)
            else:
                source = VenueSource(plan, self._venue, cursor, publisher, status, self._clock)
            follows = calendars.follow_files(sink.inputs), calendars.follow_venue(sink.inputs)
            tasks = [asyncio.create_task(work) for work in (source.run(), *follows)]
            try:
                await asyncio.gather(*tasks)
            finally:
                for task in tasks:
                    if not task.cancelling():
                        task.cancel()
                await asyncio.wait(tasks)

    async def _warm_up(
        self, plan: PanelPlan, sink: BarSink, publisher: BarPublisher, builder: BarBuilder
    ) -> None:
        bars, sink.inputs.calendars = await asyncio.to_thread(
            read_history_file, plan, builder.closed_until, self._clock.now()
        )
        await publisher.publish_past(bars)
        if plan.options.read.has_returns:
            # Compounded returns are on another scale than the feed's prices.
            publisher.mark_gap()
            bars = [replace(bar, close=np.full_like(bar.close, np.nan)) for bar in bars[-1:]]
        if bars:
            builder.follow(bars[-1])
