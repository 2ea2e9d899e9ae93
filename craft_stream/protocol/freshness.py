"""A forecast message's ``freshness``: making it, and editing it without parsing the rest.

It is the only part that depends on the wall clock, and a gateway adds a flag to it on each
sending. To parse and encode a whole forecast for that would cost far more than to send it. So it
is written as the last key and edited there as bytes. A message that ends otherwise is parsed.
"""

import re
from typing import Any

import orjson

from craft_stream.market.times import SECOND, format_time
from craft_stream.protocol.messages import Source

_EXPIRY_SLACK = 5 * SECOND
_BAR_SLACK_DIVISOR = 20

# A quote inside a JSON string is escaped, so no symbol or other text can pass for this key.
_KEY = b',"freshness":'
_FLAT_OBJECT_THEN_END = re.compile(rb"\{[^{}]+\}\}")


def make_freshness(
    source: Source, bar_end: int, bar_size: int | None, grace: int, now: int
) -> dict[str, Any]:
    """A live forecast expires when the next is due, plus 5 s and a twentieth of a bar."""
    expires_at = None
    if source == "live" and bar_size:
        # Counted from the bar's end, so that catching up on old ticks yields nothing fresh.
        next_due = min(bar_end, now) + bar_size + grace
        expires_at = format_time(next_due + _EXPIRY_SLACK + bar_size // _BAR_SLACK_DIVISOR)
    return {"source": source, "published_at": format_time(now), "expires_at": expires_at}


def _ending_in_freshness(payload: bytes) -> tuple[bytes, int]:
    """The message with ``freshness`` as its last key, and where that key begins."""
    start = payload.rfind(_KEY)
    if start >= 0 and _FLAT_OBJECT_THEN_END.fullmatch(payload, start + len(_KEY)):
        return payload, start
    message = orjson.loads(payload)
    freshness = message["freshness"]
    del message["freshness"]
    head = orjson.dumps(message).removesuffix(b"}")
    return head + _KEY + orjson.dumps(freshness) + b"}", len(head)


def without_freshness(payload: bytes) -> bytes:
    """An encoded forecast as any run on the same bars gives it."""
    payload, start = _ending_in_freshness(payload)
    return payload[:start] + b"}"


def freshness_of(payload: bytes) -> dict[str, Any]:
    payload, start = _ending_in_freshness(payload)
    return orjson.loads(payload[start + len(_KEY) : -1])


def with_fresh_flag(payload: bytes, fresh: bool) -> bytes:
    """Add ``freshness.fresh``, which holds only at the moment of sending and so is not stored."""
    payload, _ = _ending_in_freshness(payload)
    return payload.removesuffix(b"}}") + (b',"fresh":true}}' if fresh else b',"fresh":false}}')
