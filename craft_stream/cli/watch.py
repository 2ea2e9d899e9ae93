"""``craft-stream watch``"""

from typing import Annotated, Literal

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
    find: Annotated[
        str,
        typer.Option(
            metavar="WORDS",
            help="Show symbols with one of these in their name, or flagged young, stale or split.",
        ),
    ] = "",
    sort: Annotated[
        Literal["panel", "symbol", "risk", "last"] | None,
        typer.Option(help="Default: the panel's order, or by risk if the symbols do not all fit."),
    ] = None,
    rows: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Most symbols to show. Default: as many as fit."),
    ] = None,
) -> None:
    """Show a panel's forecasts as a live table.

    On a terminal, / searches the symbols, s changes their order, and the arrow keys scroll.
    """
    from craft_stream.cli.display.symbol_listing import Listing
    from craft_stream.cli.display.watch_view import watch_panel

    client = settings.client(symbols=settings.symbols)
    run_client(watch_panel(client, settings.horizons, Listing(find, sort, rows), once))
