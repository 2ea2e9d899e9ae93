"""``craft-stream portfolio``."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from craft_stream.cli.connecting import ConnectionSettings, run_client
from craft_stream.cli.options import with_settings
from craft_stream.errors import InputError
from craft_stream.protocol.settings import WriteTokenSettings

_GIVE_UP_SECONDS = 15.0


class PortfolioAction(StrEnum):
    SET = "set"
    LIST = "list"
    REMOVE = "remove"


class WriterSettings(ConnectionSettings, WriteTokenSettings):
    pass


@with_settings
def portfolio(
    settings: WriterSettings,
    action: Annotated[
        PortfolioAction, typer.Argument(metavar="set|list|remove", show_choices=False)
    ],
    name: Annotated[str | None, typer.Argument(metavar="NAME")] = None,
    file: Annotated[Path | None, typer.Argument(metavar="FILE")] = None,
    if_version: Annotated[
        int | None,
        typer.Option(metavar="N", min=0, help="The stored version that you mean to change."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Change whichever is stored.")] = False,
    currency: Annotated[
        str | None, typer.Option(metavar="CODE", help="With set: convert P&L to this currency.")
    ] = None,
    var_limit: Annotated[
        float | None, typer.Option(metavar="AMOUNT", help="With set: the limit on the 99% VaR.")
    ] = None,
    es_limit: Annotated[
        float | None, typer.Option(metavar="AMOUNT", help="With set: the limit on the 97.5% ES.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, not text.")] = False,
) -> None:
    """Set, list or remove the portfolios that a running panel measures.

    A CSV file has the columns symbol, and quantity or weight. It replaces the positions and keeps
    the rest. A TOML file replaces all. A change needs CRAFT_WRITE_TOKEN.
    """
    from craft_stream.cli.portfolio_edits import changing
    from craft_stream.cli.portfolio_edits.positions_file import read_positions

    if action is not PortfolioAction.LIST and name is None:
        raise InputError(f"name the portfolio, as in: portfolio {action} desk")
    if action is PortfolioAction.SET and file is None:
        raise InputError(f"give a CSV or TOML file, as in: portfolio set {name} positions.csv")
    overrides = changing.Overrides(currency, var_limit, es_limit)
    if action is not PortfolioAction.SET and (file or overrides != changing.Overrides()):
        raise InputError("only `portfolio set` takes a file, a currency or a limit")
    if force and if_version is not None:
        raise InputError("give --if-version or --force, not both")
    given = read_positions(file, name) if file and name else None
    write_token = settings.write_token and settings.write_token.get_secret_value()
    client = settings.client(
        sections=["portfolios"], write_token=write_token, give_up_after=_GIVE_UP_SECONDS
    )
    if action is PortfolioAction.LIST or name is None:
        work = changing.show(client, name, as_json)
    else:
        work = changing.change(
            client, name, given, overrides, None if force else if_version or 0, as_json
        )
    if signal := run_client(work):
        raise typer.Exit(128 + signal)
