"""Listing and changing stored portfolios through a gateway, and saying what happened."""

import sys
from typing import Any, NamedTuple

from rich.console import Console

from craft_stream.cli.display.portfolio_tables import positions_table, stored_table
from craft_stream.cli.portfolio_edits.positions_file import PositionsFile
from craft_stream.client.asynchronous import AsyncClient
from craft_stream.errors import InputError
from craft_stream.protocol.messages import StoredPortfolio
from craft_stream.protocol.positions import Limit
from craft_stream.text import printable

Table = dict[str, Any]


class Overrides(NamedTuple):
    """What the flags of ``set`` say."""

    currency: str | None = None
    var_limit: float | None = None
    es_limit: float | None = None

    def applied_to(self, portfolio: Table) -> Table:
        """A limit replaces those of its measure at the default level and horizon."""
        limits = portfolio.get("limits", [])
        for measure, amount in (("var", self.var_limit), ("es", self.es_limit)):
            if amount is not None:
                level = Limit.model_validate({measure: 1}).confidence
                limits = [one for one in limits if not _is_default(one, measure, level)]
                limits.append({measure: amount})
        currency = self.currency or portfolio.get("currency")
        return portfolio | {"currency": currency, "limits": limits}


def _is_default(limit: Table, measure: str, level: float) -> bool:
    return measure in limit and limit.get("level", level) == level and "horizon" not in limit


async def show(client: AsyncClient, name: str | None, as_json: bool) -> None:
    async with client:
        listed = await client.portfolios(name)
    if name and not listed.portfolios:
        raise InputError(f"panel {listed.panel!r} has no stored portfolio {name!r}")
    if as_json:
        print(listed.model_dump_json(exclude={"id"}, exclude_unset=True))
        return
    console = Console()
    console.print(stored_table(listed))
    if name:
        console.print(positions_table(listed.portfolios[name].portfolio))


async def change(
    client: AsyncClient,
    name: str,
    given: PositionsFile | None,
    overrides: Overrides,
    if_version: int | None,
    as_json: bool,
) -> None:
    """Without a file, remove it. ``if_version`` None stands for whichever is stored."""
    async with client:
        stored = (await client.portfolios(name)).portfolios.get(name)
        if stored and if_version == 0:
            raise InputError(_needs_version(name, stored))
        version = (stored.version if stored else 0) if if_version is None else if_version
        if given:
            portfolio = overrides.applied_to(given.over(stored.portfolio if stored else {}))
            answer = await client.store_portfolio(name, version=version, **portfolio)
        else:
            answer = await client.delete_portfolio(name, version=version)
    for warning in (*(given.warnings if given else ()), *answer.warnings):
        print(f"warning: {printable(warning)}.", file=sys.stderr)
    if as_json:
        print(answer.model_dump_json(exclude={"id"}))
        return
    done = f"Stored {name} as version {answer.version}" if given else f"Removed {name}"
    if answer.from_seq is None:
        print(f"{done}, but another change has followed already.")
    else:
        print(f"{done}. It takes effect with forecast {answer.from_seq:,}.")


def _needs_version(name: str, stored: StoredPortfolio) -> str:
    return (
        f"portfolio {name!r} is at version {stored.version} ({stored.changed_by}, "
        f"{stored.changed_at:%Y-%m-%d %H:%M:%S} UTC). To change that version, add "
        f"--if-version {stored.version}; --force changes whichever is stored"
    )
