"""``craft-stream run``."""

import logging
from contextlib import AsyncExitStack
from typing import TYPE_CHECKING

from craft_stream.cli.options import GivenValues, with_settings
from craft_stream.files.schedules.settings import ScheduleSettings
from craft_stream.gateway.settings import GatewaySettings
from craft_stream.market.settings import FeedSettings
from craft_stream.model.settings import ModelSettings
from craft_stream.protocol.positions import PortfolioSettings
from craft_stream.sources.live.settings import LiveInputSettings, RunSettings
from craft_stream.store.settings import PanelSettings, StoreSettings
from craft_stream.worker.settings import ArchiveSettings

if TYPE_CHECKING:
    from craft_stream.sources.live.panel_plans import PanelPlan
    from craft_stream.sources.live.run import ConfigFile

_URLS_SHOWN = 5

logger = logging.getLogger(__name__)


@with_settings
def run(
    feed: FeedSettings,
    reading: LiveInputSettings,
    scheduled: ScheduleSettings,
    store: StoreSettings,
    panel: PanelSettings,
    settings: RunSettings,
    archiving: ArchiveSettings,
    gateway: GatewaySettings,
    model: ModelSettings,
    portfolios: PortfolioSettings,
    given: GivenValues,
) -> None:
    """Forecast from a live feed, and serve the forecasts.

    Give --feed, --symbols and --bar, or a --config file with a [panels.NAME] table for each panel.
    State persists, so the same command carries on where it stopped.
    """
    from craft_stream.cli.signals import run_until_stopped
    from craft_stream.sources.live.file_changes import stamps_of
    from craft_stream.sources.live.panel_plans import plan_panels
    from craft_stream.sources.live.run import ConfigFile

    def plan_again() -> list["PanelPlan"]:
        values = given.read_again()
        tables = RunSettings.parse({"panels": values.get("panels", {})}).panels
        return plan_panels(values, tables, store.redis)

    path = given.config
    config = ConfigFile(path, stamps_of([path]), plan_again) if path else None
    # The groups of settings are checked above; each panel parses its own from what was given.
    plans = plan_panels(given, settings.panels, store.redis)
    serving = gateway if settings.serve else None
    run_until_stopped(_run(plans, store, serving, archiving, config, given.config_saved_at))


async def _run(
    plans: list["PanelPlan"],
    store: StoreSettings,
    serving: GatewaySettings | None,
    archiving: ArchiveSettings,
    config: "ConfigFile | None",
    config_saved_at: int | None,
) -> None:
    from craft_stream.cli.process import prepare_for_worker
    from craft_stream.gateway.server import Gateway
    from craft_stream.sources.live.run import run_panels
    from craft_stream.store.connection import connect
    from craft_stream.store.reader import Reader
    from craft_stream.worker.worker import Worker

    async with AsyncExitStack() as stack:
        client = await stack.enter_async_context(connect(store))
        gateway = None
        if serving:
            names = [plan.name for plan in plans]
            gateway = Gateway(Reader(client), serving, panels=names)
            await stack.enter_async_context(gateway)
            logger.info("Dashboard: %s", gateway.url)
            for name in names[:_URLS_SHOWN]:
                logger.info("Forecasts: %s", gateway.stream_url(name))
        for plan in plans:
            prepare_for_worker(plan.spec.model.preset)
        worker = Worker(client, gateway, archive=archiving.archive, config_saved_at=config_saved_at)
        await run_panels(await stack.enter_async_context(worker), plans, config=config)
