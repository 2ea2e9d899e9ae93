"""Reading a forecast message without its tables of quantiles, which are nearly all of it."""

from typing import Any

import orjson

# A quote inside a JSON string is escaped, so no symbol can pass for one of these keys.
_TABLES_START = b',"returns":{'
_TABLES_END = b',"portfolios":{'


def outline(payload: bytes) -> dict[str, Any]:
    """The message, which may lack ``returns`` and ``prices``. They are written side by side."""
    start, end = payload.find(_TABLES_START), payload.find(_TABLES_END)
    return orjson.loads(payload[:start] + payload[end:] if 0 < start < end else payload)
