"""A live panel's cursor: what it takes to carry on from the last committed bar."""

from typing import Any

import orjson

from craft_stream.errors import InputError
from craft_stream.market.builder import BarBuilder
from craft_stream.sources.live.config import PanelPlan

VERSION = 1

Place = dict[str, Any]
"""Where the source had got to, in its own terms."""


def encode_cursor(builder: BarBuilder, place: Place | None) -> bytes:
    """Without a ``place`` the bar was made elsewhere, and only the counters are kept."""
    cursor: dict[str, Any]
    if place is None:
        cursor = {"builder": None, "place": {}, "counters": builder.counters}
    else:
        cursor = {"builder": orjson.Fragment(builder.state()), "place": place}
    return orjson.dumps({"version": VERSION, **cursor})


def decode_cursor(
    plan: PanelPlan, data: bytes | None, last_time: int | None
) -> tuple[BarBuilder, Place]:
    builder = plan.new_builder()
    try:
        cursor = orjson.loads(data or encode_cursor(builder, None))
        if cursor["version"] != VERSION:
            raise ValueError
        place = dict(cursor.get("place", {}))
        builder.counters |= cursor.get("counters", {})
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"panel {plan.spec.name!r}: its stored feed position is damaged, or is "
            "from a newer craft-stream"
        ) from None
    if cursor.get("builder"):
        builder.restore(orjson.dumps(cursor["builder"]))
    elif last_time is not None:
        builder.skip_to(last_time, follows=True)
    return builder, place
