"""``craft-stream watch``"""

from pathlib import Path
from typing import Annotated, ClassVar

import typer
from pydantic import Field

from craft_stream.cli.options import with_settings
from craft_stream.errors import InputError
from craft_stream.gateway.settings import Names
from craft_stream.protocol.settings import TokenSettings
from craft_stream.settings import CommaSeparated


class WatchSettings(TokenSettings):
    title: ClassVar[str] = "Watching"

    url: str | None = Field(
        None, description="The gateway's URL. Default: this machine, at --port."
    )
    port: int = Field(8765, ge=0, le=65535, description="The gateway's port on this machine.")
    panel: str | None = Field(None, description="The panel's name. Default: the only one.")
    symbols: Names = Field((), description="Symbols to show. Default: all.")
    horizons: Annotated[tuple[int, ...], CommaSeparated] = Field(
        (), description="Horizons to show. Default: the first and the last."
    )
    tls_ca: Path | None = Field(None, description="A PEM certificate to trust, for a wss:// URL.")


@with_settings
def watch(
    settings: WatchSettings,
    once: Annotated[bool, typer.Option("--once", help="Print one forecast and exit.")] = False,
) -> None:
    """Show a panel's forecasts as a live table."""
    import ssl

    from craft_stream.cli.display.watch_view import watch_panel
    from craft_stream.cli.signals import run_until_stopped
    from craft_stream.client.asynchronous import AsyncClient
    from craft_stream.client.connect import GatewayError

    try:
        tls = ssl.create_default_context(cafile=settings.tls_ca) if settings.tls_ca else None
    except OSError as error:
        raise InputError(f"{settings.tls_ca}: {error.strerror}") from None
    client = AsyncClient(
        settings.url or f"ws://127.0.0.1:{settings.port}",
        panel=settings.panel,
        symbols=settings.symbols,
        on_slow="latest",
        ack=True,
        token=settings.token.get_secret_value() if settings.token else None,
        tls=tls,
    )
    try:
        run_until_stopped(watch_panel(client, settings.horizons, once))
    except GatewayError as error:
        if error.code == "unavailable":
            raise
        raise InputError(str(error)) from None
