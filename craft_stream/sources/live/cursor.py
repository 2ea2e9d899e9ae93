"""A live panel's cursor: what it takes to carry on from the last committed bar.

It is stored as JSON. The field names below are the stored ones, so changing one needs a new
version and an upgrade.
"""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import orjson
from pydantic import BaseModel, ConfigDict

from craft_stream.errors import InputError
from craft_stream.market.builder import BarBuilder
from craft_stream.market.watermark import NEVER
from craft_stream.sources.live.panel_plans import PanelPlan

VERSION = 2


class _CursorPart(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True)


class LastTrade(_CursorPart):
    id: int
    time: int


class VenuePosition(_CursorPart):
    """See ``GapRecovery`` for what the times mean."""

    complete_until: int = NEVER
    incomplete_until: int = NEVER
    last_trades: dict[str, LastTrade] = {}


class LogPosition(_CursorPart):
    offsets: dict[str, str] = {}
    """How far each stream has been read, in the feed's own terms."""


class _StoredCursor(_CursorPart):
    version: Literal[2]
    counters: dict[str, int]
    builder: dict[str, Any] | None
    venue: VenuePosition | None
    log: LogPosition | None


class Checkpoint(NamedTuple):
    """A builder's state, and the position in the feed that it matches."""

    builder: bytes
    position: VenuePosition | LogPosition


class Cursor(NamedTuple):
    builder: BarBuilder
    position: VenuePosition | LogPosition | None
    """None if no bar has been made from the feed's ticks since the last candle or file."""
    counters: dict[str, int]


def encode_cursor(counters: Mapping[str, int], checkpoint: Checkpoint | None) -> bytes:
    """A bar from a candle or a file has no checkpoint."""
    stored = {"version": VERSION, "counters": counters, "builder": None, "venue": None, "log": None}
    if checkpoint:
        kind = "venue" if isinstance(checkpoint.position, VenuePosition) else "log"
        stored[kind] = checkpoint.position.model_dump()
        stored["builder"] = orjson.Fragment(checkpoint.builder)
    return orjson.dumps(stored)


def decode_cursor(plan: PanelPlan, data: bytes | None, last_time: int | None) -> Cursor:
    stored = _parse(plan, data)
    builder = plan.new_builder()
    if stored.builder:
        builder.restore(orjson.dumps(stored.builder))
    elif last_time is not None:
        builder.skip_to(last_time, follows=True)
    return Cursor(builder, stored.venue or stored.log, stored.counters)


def for_other_symbols(before: PanelPlan, data: bytes | None, after: PanelPlan) -> bytes | None:
    """The symbols that stay keep their open bar and their last trade."""
    builder, position, counters = decode_cursor(before, data, None)
    if position is None:
        return data
    places = {symbol: column for column, symbol in enumerate(before.venue_symbols)}
    builder.take_symbols([places.get(symbol, -1) for symbol in after.venue_symbols])
    if isinstance(position, VenuePosition):
        kept = {s: last for s, last in position.last_trades.items() if s in after.venue_symbols}
        incomplete_until = position.incomplete_until
        if set(after.venue_symbols) - places.keys():  # the open bar lacks the newcomers' trades
            incomplete_until = max(incomplete_until, after.grid.end_of(position.complete_until))
        position = VenuePosition(
            complete_until=position.complete_until,
            incomplete_until=incomplete_until,
            last_trades=kept,
        )
    return encode_cursor(counters, Checkpoint(builder.state(), position))


def _parse(plan: PanelPlan, data: bytes | None) -> _StoredCursor:
    try:
        fields = orjson.loads(data or encode_cursor({}, None))
        is_old = fields["version"] == 1
        return _StoredCursor.model_validate(_upgrade_version_1(fields) if is_old else fields)
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(
            f"panel {plan.name!r}: its stored feed position is damaged, or is "
            "from a newer craft-stream"
        ) from None


def _upgrade_version_1(old: dict[str, Any]) -> dict[str, Any]:
    """Version 1 kept the counters in the builder's state, and either position in ``place``."""
    place = old["place"]
    venue = None
    if "heard" in place:
        venue = {
            "complete_until": place["heard"],
            "incomplete_until": place["incomplete"],
            "last_trades": {
                symbol: {"id": number, "time": time}
                for symbol, (number, time) in place["last_trades"].items()
            },
        }
    return {
        "version": 2,
        "counters": (old["builder"] or old)["counters"],
        "builder": old["builder"],
        "venue": venue,
        "log": {"offsets": place["position"]} if "position" in place else None,
    }
