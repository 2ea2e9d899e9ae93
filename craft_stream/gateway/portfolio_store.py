"""Listing and changing a panel's stored portfolios for a client."""

import uuid
from typing import Any

from craft_stream.gateway.hub import Hub
from craft_stream.gateway.outline import outline
from craft_stream.gateway.refusal import Refusal
from craft_stream.market.times import format_time
from craft_stream.portfolios.editing import VersionConflict, client_change, edit, read_set
from craft_stream.portfolios.stored import PortfolioSet
from craft_stream.protocol.positions import Portfolio, check_name
from craft_stream.protocol.requests import StorePortfolio, Write

Message = dict[str, Any]

_MAIN_FIGURES = (
    *("version", "status", "reason", "currency", "horizons", "var", "es", "limits"),
    *("stale_bars", "warnings", "track_record"),
)


async def list_portfolios(hub: Hub, panel: str, name: str | None = None) -> Message:
    health = await hub.known_health(panel)
    stored = await read_set(hub.reader.portfolios(panel))
    newest = await hub.newest(panel)
    measured = {}
    if newest:
        measured = (await hub.threads.on_request(outline, newest.payload))["portfolios"]
    return {
        "type": "portfolios",
        "panel": panel,
        "seq": newest.seq if newest else 0,
        "fresh": bool(newest and health.is_fresh(newest, newest)),
        "portfolios": {
            own: _listed(stored, own, measured.get(own))
            for own in stored.portfolios
            if name in (None, own)
        },
    }


def _listed(stored: PortfolioSet, name: str, risk: Message | None) -> Message:
    version = stored.get(name)
    return {
        "version": version.version,
        "from_seq": version.from_seq,
        "changed_at": format_time(version.changed_at),
        "changed_by": version.changed_by,
        "portfolio": stored.portfolios[name].model_dump(mode="json", exclude_defaults=True),
        "risk": risk and {key: risk[key] for key in _MAIN_FIGURES if key in risk},
    }


def with_held(symbols: tuple[str, ...], held: Portfolio | None) -> tuple[str, ...]:
    """What a new version of ``held`` may name: a position outlasts its symbol's removal."""
    return tuple(dict.fromkeys([*symbols, *(held.positions if held else ())]))


async def write_portfolio(hub: Hub, panel: str, request: Write) -> Message:
    """The caller has checked that the client may write."""
    name = request.name
    check_name(name)
    health = await hub.known_health(panel)
    if health.status is None:
        raise Refusal("unavailable", f"panel {panel!r} has not started yet")
    stored = hub.reader.portfolios(panel)
    current = await read_set(stored)
    portfolio = request.portfolio if isinstance(request, StorePortfolio) else None
    write_id = request.write_id or uuid.uuid4().hex
    warnings: tuple[str, ...] = ()
    if portfolio:
        held = current.portfolios.get(name) if health.is_open else None
        axes = with_held(health.symbols, held), health.horizons
        warnings = await hub.threads.on_request(portfolio.check, name, *axes, current.instruments)
    elif name not in current.portfolios and write_id not in current.get(name).writes:
        raise Refusal("not_found", f"panel {panel!r} has no stored portfolio {name!r}")
    change = name, portfolio, request.version, write_id, hub.clock.now()
    try:
        newest = (await edit(stored, lambda found: client_change(found, *change))).get(name)
    except VersionConflict as error:
        raise Refusal("conflict", str(error), version=error.version) from None
    version = newest.writes.get(write_id, request.version + 1)
    return {
        "type": "stored",
        "id": request.id,
        "name": name,
        "version": version,
        "from_seq": newest.from_seq if newest.version == version else None,
        "warnings": warnings,
    }
