"""``craft-stream watch``"""

from typing import Annotated

import typer
from pydantic import Field

from craft_stream.cli.connecting import ConnectionSettings, run_client
from craft_stream.cli.options import with_settings
from craft_stream.gateway.settings import Names
from craft_stream.settings import CommaSeparated


class WatchSettings(ConnectionSettings):
    symbols: Names = Field((), description="Symbols to show. Default: all.")
    horizons: Annotated[tuple[int, ...], CommaSeparated] = Field(
        (), description="Horizons to show. Default: the first and the last."
    )


@with_settings
def watch(
    settings: WatchSettings,
    once: Annotated[bool, typer.Option("--once", help="Print one forecast and exit.")] = False,
) -> None:
    """Show a panel's forecasts as a live table."""
    from craft_stream.cli.display.watch_view import watch_panel

    run_client(watch_panel(settings.client(symbols=settings.symbols), settings.horizons, once))
