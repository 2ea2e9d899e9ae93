"""Running many live panels in one worker."""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import AsyncExitStack, closing
from functools import partial

from craft_stream.errors import InputError, ServiceError
from craft_stream.gateway.server import Gateway
from craft_stream.gateway.settings import GatewaySettings
from craft_stream.market.builder import warm_builder
from craft_stream.market.feed import LogFeed
from craft_stream.sources.live.bar_publisher import Outlet
from craft_stream.sources.live.config import PanelPlan
from craft_stream.sources.live.cursor import decode_cursor
from craft_stream.sources.live.log_source import LogSource
from craft_stream.sources.live.venue import Venue
from craft_stream.sources.live.venue_source import VenueSource
from craft_stream.store.connection import connect
from craft_stream.store.reader import Reader
from craft_stream.store.settings import StoreSettings
from craft_stream.worker.sink import BarSink
from craft_stream.worker.worker import Worker

_URLS_SHOWN = 5

log = logging.getLogger(__name__)


async def run_live(
    plans: Sequence[PanelPlan], store: StoreSettings, serving: GatewaySettings | None
) -> None:
    async with AsyncExitStack() as stack:
        client = await stack.enter_async_context(connect(store))
        gateway = None
        if serving:
            names = [plan.spec.name for plan in plans]
            gateway = Gateway(Reader(client), serving, panels=names)
            await stack.enter_async_context(gateway)
            log.info("Dashboard: %s", gateway.url)
            for name in names[:_URLS_SHOWN]:
                log.info("Forecasts: %s", gateway.stream_url(name))
        worker = await stack.enter_async_context(Worker(client, gateway))
        await run_panels(worker, plans)


async def run_panels(worker: Worker, plans: Sequence[PanelPlan]) -> None:
    """Runs until cancelled, or until every panel has failed; then raises the last failure."""
    await asyncio.to_thread(warm_builder)
    venues = {id(plan.feed): Venue(plan.spec.source, plan.feed) for plan in plans}
    running = len(plans)

    async def run_panel(plan: PanelPlan) -> None:
        nonlocal running
        try:
            await worker.run(
                plan.spec,
                partial(follow, plan, venues[id(plan.feed)]),
                check=lambda position: decode_cursor(plan, position.cursor, position.time),
            )
        except Exception as error:
            running -= 1
            if not running:
                raise
            is_plain = isinstance(error, InputError | ServiceError)
            log.error("%s has stopped: %s", plan.spec.name, error, exc_info=not is_plain)

    tasks = [asyncio.create_task(run_panel(plan)) for plan in plans]
    try:
        # Unlike a bare gather, this lets every panel flush and release before it is left.
        outcomes = await asyncio.gather(*tasks, return_exceptions=True)
    finally:
        await asyncio.gather(*(venue.close() for venue in venues.values()))
    for outcome in outcomes:
        if outcome:
            raise outcome


async def follow(plan: PanelPlan, venue: Venue, sink: BarSink) -> None:
    """Feed the panel for as long as this worker owns it."""
    with closing(Outlet(plan, sink)) as outlet:
        if isinstance(plan.feed, LogFeed):
            await LogSource(plan, plan.feed, outlet).run()
        else:
            await VenueSource(plan, venue, outlet).run()
