"""Running many live panels in one worker.

Data flows one way. A source (``log_source``, or ``venues``) reads ticks and alone drives the
panel's ``BarBuilder``. It hands finished bars to the ``BarPublisher``, and the feed's condition to
the ``FeedStatus``. Those two write to the worker's ``BarSink``.
"""

import asyncio
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from craft_stream.clock import SYSTEM_CLOCK, Clock
from craft_stream.errors import InputError, ServiceError
from craft_stream.market.builder import warm_builder
from craft_stream.sources.live.file_changes import Stamps, next_change
from craft_stream.sources.live.live_panel import LivePanel
from craft_stream.sources.live.panel_plans import PanelPlan
from craft_stream.sources.live.venues.venue import Venue
from craft_stream.worker.worker import Worker

logger = logging.getLogger(__name__)


class ConfigFile(NamedTuple):
    path: Path
    stamps: Stamps
    """Of the file that the running plans came from."""
    plan_again: Callable[[], Sequence[PanelPlan]]


async def run_panels(
    worker: Worker,
    plans: Sequence[PanelPlan],
    clock: Clock = SYSTEM_CLOCK,
    config: ConfigFile | None = None,
) -> None:
    """Runs until cancelled, or until every panel has failed; then raises the last failure."""
    await asyncio.to_thread(warm_builder)
    venues = {id(plan.feed): Venue(plan.spec.source, plan.feed, clock) for plan in plans}
    panels = {plan.name: LivePanel(plan, venues[id(plan.feed)], clock) for plan in plans}
    running = len(plans)

    async def run_panel(panel: LivePanel) -> None:
        nonlocal running
        try:
            await worker.run(panel.plan.spec, panel.follow, panel.check_stored)
        except Exception as error:
            running -= 1
            if not running:
                raise
            is_plain = isinstance(error, InputError | ServiceError)
            logger.error("%s has stopped: %s", panel.plan.name, error, exc_info=not is_plain)

    tasks = [asyncio.create_task(run_panel(panel)) for panel in panels.values()]
    watching = config and asyncio.create_task(_follow_config(config, panels))
    try:
        # Unlike a bare gather, this lets every panel flush and release before it is left.
        outcomes = await asyncio.gather(*tasks, return_exceptions=True)
    finally:
        if watching:
            watching.cancel()
        await asyncio.gather(*(venue.close() for venue in venues.values()))
    for outcome in outcomes:
        if outcome:
            raise outcome


async def _follow_config(config: ConfigFile, panels: dict[str, LivePanel]) -> None:
    stamps = config.stamps
    while True:
        stamps = await next_change((config.path,), stamps)
        try:
            plans = await asyncio.to_thread(config.plan_again)
        except InputError as error:
            logger.error("The changed config is not taken up: %s", error)
            continue
        logger.info("%s has changed. All but an open panel's symbols need a restart.", config.path)
        for plan in plans:
            if plan.name in panels:
                panels[plan.name].change_symbols(plan.spec.symbols)
