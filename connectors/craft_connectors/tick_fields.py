"""A tick given as named fields, as in a Redis Stream's entry or a Kafka message."""

from collections.abc import Mapping
from typing import Any

from craft_connectors.parsing import epoch_time, iso_time
from craft_stream.market.ticks import NO_ID, Quote, Rejected, Trade, mid_price

_ABSENT = (None, "", "None")


def read_tick(fields: Mapping[str, Any], symbol: str, written_at: int) -> Trade | Rejected:
    """A trade, or a quote's mid price. ``symbol`` and ``written_at`` stand in for absent fields."""
    given = {name: value for name, value in fields.items() if value not in _ABSENT}
    symbol = given.get("symbol", symbol)
    is_quote = "price" not in given and ("bid" in fields or "ask" in fields)
    if not symbol or not (is_quote or "price" in given):
        lacking = "price, or bid and ask" if symbol else "symbol"
        return Rejected(f"a tick has no {lacking}; its fields are {list(fields)}")
    if not isinstance(symbol, str):
        return Rejected(f"a tick's symbol is not text: {symbol!r}")
    try:
        time = _time(given) or written_at
        digits = str(given.get("id", ""))
        number = int(digits) % 2**63 if digits.isdecimal() and len(digits) < 100 else NO_ID
        if is_quote:
            return mid_price(
                Quote(symbol, time, _number(given, "bid"), _number(given, "ask"), number)
            )
        size = _number(given, "size" if "size" in given else "amount")
        return Trade(symbol, time, _number(given, "price"), size, number)
    except ValueError as error:
        return Rejected(str(error))


def _number(given: Mapping[str, Any], name: str) -> float:
    value = given.get(name, 0.0)
    try:
        if not isinstance(value, bool):
            return float(value)
    except (ValueError, TypeError, OverflowError):
        pass
    raise ValueError(f"a tick's {name} is not a number: {value!r}")


def _time(given: Mapping[str, Any]) -> int | None:
    stamp = given.get("time", given.get("timestamp"))
    if stamp is None:
        return None
    try:
        time = iso_time(stamp) if isinstance(stamp, str) and ":" in stamp else epoch_time(stamp)
        if 0 < time < 2**63:
            return time
    except (ValueError, TypeError, OverflowError):
        pass
    raise ValueError(f"a tick's time is neither RFC 3339 nor a time since the epoch: {stamp!r}")
