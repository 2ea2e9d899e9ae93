"""``craft-stream run``."""

from craft_stream.cli.options import with_settings
from craft_stream.files.settings import ReadSettings
from craft_stream.gateway.settings import GatewaySettings
from craft_stream.model.settings import ModelSettings
from craft_stream.protocol.portfolios import PortfolioSettings
from craft_stream.sources.live.settings import FeedSettings, RunSettings
from craft_stream.store.settings import PanelSettings, StoreSettings


@with_settings
def run(
    feed: FeedSettings,
    reading: ReadSettings,
    store: StoreSettings,
    panel: PanelSettings,
    settings: RunSettings,
    gateway: GatewaySettings,
    model: ModelSettings,
    portfolios: PortfolioSettings,
) -> None:
    """Forecast from a live feed, and serve the forecasts.

    Give --feed, --symbols and --bar, or a --config file with a [panels.NAME] table for each panel.
    State persists, so the same command carries on where it stopped.
    """
    from craft_stream.sources.live.config import PanelOptions, plan_panels

    defaults = PanelOptions(feed, reading, model, panel, portfolios)
    plans = plan_panels(defaults, settings.panels, store.redis)

    from craft_stream.cli.signals import run_until_stopped
    from craft_stream.sources.live.run import run_live

    run_until_stopped(run_live(plans, store, gateway if settings.serve else None))
