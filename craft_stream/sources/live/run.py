"""Running many live panels in one worker.

Data flows one way. A source (``log_source``, or ``venues``) reads ticks and alone drives the
panel's ``BarBuilder``. It hands finished bars to the ``BarPublisher``, and the feed's condition to
the ``FeedStatus``. Those two write to the worker's ``BarSink``.
"""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from craft_stream.clock import SYSTEM_CLOCK, Clock
from craft_stream.errors import InputError, ServiceError
from craft_stream.market.builder import warm_builder
from craft_stream.market.feed import LogFeed
from craft_stream.sources.live.bar_publisher import BarPublisher
from craft_stream.sources.live.cursor import decode_cursor
from craft_stream.sources.live.feed_status import FeedStatus
from craft_stream.sources.live.history_file import read_history_file
from craft_stream.sources.live.log_source import LogSource
from craft_stream.sources.live.panel_plans import PanelPlan
from craft_stream.sources.live.venues.venue import Venue
from craft_stream.sources.live.venues.venue_source import VenueSource
from craft_stream.worker.pipeline import BarSink
from craft_stream.worker.worker import Worker

logger = logging.getLogger(__name__)


async def run_panels(
    worker: Worker, plans: Sequence[PanelPlan], clock: Clock = SYSTEM_CLOCK
) -> None:
    """Runs until cancelled, or until every panel has failed; then raises the last failure."""
    await asyncio.to_thread(warm_builder)
    venues = {id(plan.feed): Venue(plan.spec.source, plan.feed, clock) for plan in plans}
    running = len(plans)

    async def run_panel(plan: PanelPlan) -> None:
        nonlocal running
        try:
            await worker.run(
                plan.spec,
                partial(follow, plan, venues[id(plan.feed)], clock),
                check=lambda meta: decode_cursor(plan, meta.position.cursor, meta.position.time),
            )
        except Exception as error:
            running -= 1
            if not running:
                raise
            is_plain = isinstance(error, InputError | ServiceError)
            logger.error("%s has stopped: %s", plan.spec.name, error, exc_info=not is_plain)

    tasks = [asyncio.create_task(run_panel(plan)) for plan in plans]
    try:
        # Unlike a bare gather, this lets every panel flush and release before it is left.
        outcomes = await asyncio.gather(*tasks, return_exceptions=True)
    finally:
        await asyncio.gather(*(venue.close() for venue in venues.values()))
    for outcome in outcomes:
        if outcome:
            raise outcome


async def follow(plan: PanelPlan, venue: Venue, clock: Clock, sink: BarSink) -> None:
    """Feed the panel for as long as this worker owns it."""
    cursor = decode_cursor(plan, sink.cursor, sink.last_time)
    builder = cursor.builder
    with closing(BarPublisher(plan, sink, clock, cursor.counters)) as publisher:
        status = FeedStatus(plan, sink)
        if plan.options.feed.history_file and cursor.position is None:
            await status.catching_up("reading the history file")
            bars = await asyncio.to_thread(
                read_history_file, plan, builder.closed_until, clock.now()
            )
            await publisher.publish_past(bars)
            if plan.options.read.has_returns:
                # Compounded returns are on another scale than the feed's prices.
                publisher.mark_gap()
                bars = [replace(bar, close=np.full_like(bar.close, np.nan)) for bar in bars[-1:]]
            if bars:
                builder.follow(bars[-1])
        if isinstance(plan.feed, LogFeed):
            await LogSource(plan, plan.feed, cursor, publisher, status, clock).run()
        else:
            await VenueSource(plan, venue, cursor, publisher, status, clock).run()
