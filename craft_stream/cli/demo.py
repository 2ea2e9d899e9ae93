"""``craft-stream demo``."""

from typing import ClassVar

from pydantic import Field

from craft_stream.cli.options import with_settings
from craft_stream.gateway.settings import GatewaySettings
from craft_stream.settings import Settings


class DemoSettings(Settings):
    title: ClassVar[str] = "Demo"

    browser: bool = Field(True, description="On a terminal, open the dashboard in a browser.")


@with_settings
def demo(settings: DemoSettings, gateway: GatewaySettings) -> None:
    """Play two sample panels, one real and one simulated, and serve their forecasts.

    On a terminal it keeps serving until Ctrl-C; otherwise it ends with the samples.
    """
    from craft_stream.cli.playback.play_samples import run_demo
    from craft_stream.cli.signals import run_until_stopped

    run_until_stopped(run_demo(gateway, settings.browser))
