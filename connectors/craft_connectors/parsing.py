"""What the venues' parsers have in common."""

import re
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from typing import Any

from craft_stream.errors import InputError
from craft_stream.market.feed import FeedEvent
from craft_stream.market.ticks import Rejected
from craft_stream.market.times import from_datetime

_NANOSECONDS = re.compile(r"\.\d{6}(\d{1,3})")
_SEPARATORS = re.compile(r"[-/_: ]")
_QUOTES = (
    *("FDUSD", "PYUSD", "USDT", "USDC", "USD", "EUR", "GBP", "JPY", "CHF", "CAD", "AUD"),
    *("DAI", "BTC", "XBT", "ETH"),
)
_ALIASES = {"XBT": "BTC", "XDG": "DOGE"}


def iso_time(text: str) -> int:
    """An RFC 3339 time in nanoseconds."""
    finer = _NANOSECONDS.search(text)
    return from_datetime(datetime.fromisoformat(text)) + (
        int(finer[1].ljust(3, "0")) if finer else 0
    )


def epoch_time(value: Any) -> int:
    """A time since the epoch in nanoseconds. Its size shows the unit: s, ms, µs or ns."""
    number = value if type(value) is int else float(value)
    scale = (
        10**9 if number < 10**11 else 10**6 if number < 10**14 else 1000 if number < 10**17 else 1
    )
    if type(value) is int:
        return value * scale
    if isinstance(value, str | bytes) and value.isdigit():
        return int(value) * scale
    # A float holds no more than microseconds.
    return round(number * (scale / 1000)) * 1000


def currency_pair(symbol: str, separator: str) -> str:
    """``btc/usd``, ``BTC-USD``, ``BTCUSD`` and ``XBT_USD`` as base, separator, quote."""
    symbol = symbol.strip().upper()
    parts = _SEPARATORS.split(symbol)
    if len(parts) == 1:
        quote = next((quote for quote in _QUOTES if symbol[2:].endswith(quote)), None)
        parts = [symbol.removesuffix(quote), quote] if quote else parts
    return separator.join(_ALIASES.get(part, part) for part in parts)


def each_item(
    items: Iterable[Any], parse: Callable[[Any], Iterable[FeedEvent]]
) -> Iterator[FeedEvent]:
    """Parses a frame's items one by one, so that a bad one does not take the rest with it."""
    for item in items:
        try:
            yield from parse(item)
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
            yield Rejected(f"parsing an item raised {type(error).__name__}: {error}")
