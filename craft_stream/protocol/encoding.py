"""Encoding a forecast for Redis, files and the wire."""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import orjson

from craft_stream.clock import SYSTEM_CLOCK, Clock
from craft_stream.protocol.freshness import make_freshness
from craft_stream.protocol.messages import Source

if TYPE_CHECKING:
    from craft_stream.model.forecast import Forecast


_HEAD = re.compile(rb'\{"type":"forecast",.*?"seq":(\d+),"time":"([^"]+)"')
_INSTRUMENTS_VERSION = re.compile(rb'"instruments_version":(\d+),"freshness":')
_TAIL_BYTES = 256


def _as_list(value: Any) -> Any:
    """Arrays that orjson cannot take as they are, such as slices."""
    return value.tolist()


def encode(message: Any) -> bytes:
    """Compact JSON. orjson writes NaN and Infinity as null, so neither is ever sent."""
    return orjson.dumps(message, default=_as_list, option=orjson.OPT_SERIALIZE_NUMPY)


def encode_forecast(
    forecast: "Forecast",
    panel: str,
    portfolios: Mapping[str, Any] | None = None,
    limit_events: Sequence[Mapping[str, Any]] = (),
    instruments_version: int = 0,
    *,
    model: Mapping[str, Any] | None = None,
    source: Source = "replay",
    bar_size: int | None = None,
    grace: int = 0,
    clock: Clock = SYSTEM_CLOCK,
) -> bytes:
    """The forecast message. Its last key, ``freshness``, holds all that differs between runs."""
    from craft_stream.protocol.rounding import round_figures  # clients need not load numpy

    message = forecast.message()
    round_figures(message)
    message = {"type": message["type"], "schema": message["schema"], "panel": panel, **message}
    message["portfolios"] |= portfolios or {}
    message["model"] = model
    if limit_events:
        message["limit_events"] = limit_events
    if instruments_version:
        message["instruments_version"] = instruments_version
    message["freshness"] = make_freshness(source, forecast.time, bar_size, grace, clock.now())
    return encode(message)


def seq_and_time(payload: bytes) -> tuple[int, str]:
    """Read from the first few hundred bytes of an encoded forecast. Raises ``ValueError``."""
    if not (head := _HEAD.match(payload)):
        raise ValueError("not a forecast")
    return int(head[1]), head[2].decode()


def instruments_version_of(payload: bytes) -> int:
    found = _INSTRUMENTS_VERSION.search(payload, max(len(payload) - _TAIL_BYTES, 0))
    return int(found[1]) if found else 0


def limit_messages(payload: bytes) -> list[bytes]:
    """The limit events in an encoded forecast, each as a message of its own."""
    # A quote inside a JSON string is escaped, and no name that users choose leads to a list.
    if b'"limit_events":[' not in payload:
        return []
    message = orjson.loads(payload)
    header = {"type": "limit", **{key: message[key] for key in ("panel", "seq", "time")}}
    header["source"] = message["freshness"]["source"]
    events = enumerate(message["limit_events"])
    return [encode(header | {"index": index} | event) for index, event in events]
