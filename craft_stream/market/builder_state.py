"""The stored form of a bar builder: JSON with a version and named fields, checked on load."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from craft_stream.arrays import Ints
from craft_stream.errors import InputError
from craft_stream.market.bar_kernel import SYMBOL_STATE
from craft_stream.market.ticks import Ticks
from craft_stream.market.watermark import NEVER

VERSION = 2

_INTEGERS = (
    "bar_size",
    "closed_until",
    "open_end",
    "traded_until",
    "gap_end",
    "watermark",
    "longest_step",
)
_TICK_COLUMNS = ("time", "symbol", "price", "size", "id", "kind")
_SYMBOL_FIELDS = tuple(SYMBOL_STATE.names or ())
_SYMBOL_FIELDS_IN_VERSION_1 = (
    *("close", "volume", "high", "low", "variance"),
    *("last", "last_time", "sampled", "seen_time", "seen_id", "typical_step", "steps"),
    *("suspect", "suspect_time", "suspect_count", "suspect_volume", "suspect_high", "suspect_low"),
)


@dataclass(frozen=True, slots=True, eq=False)
class BuilderState:
    """See ``BarBuilder`` for what the fields mean."""

    bar_size: int
    closed_until: int
    open_end: int
    traded_until: int
    gap_end: int
    watermark: int
    longest_step: int
    symbols: NDArray[np.void]
    unverified: Ticks
    pending: Ticks
    pending_order: Ints

    def encode(self) -> bytes:
        stored = {
            "version": VERSION,
            **{name: getattr(self, name) for name in _INTEGERS},
            "symbols": {name: self.symbols[name].tolist() for name in _SYMBOL_FIELDS},
            "unverified": _named(_TICK_COLUMNS, self.unverified.columns),
            "pending": _named(_TICK_COLUMNS, self.pending.columns),
            "pending_order": self.pending_order,
        }
        return orjson.dumps(stored, option=orjson.OPT_SERIALIZE_NUMPY)


def decode_state(data: bytes, n_symbols: int, bar_size: int) -> BuilderState:
    try:
        stored = orjson.loads(data)
        state = _from_version_2(_upgrade_version_1(stored) if stored["version"] == 1 else stored)
        ticked = np.append(state.unverified.symbol, state.pending.symbol)
        if len(state.symbols) != n_symbols or not np.isin(ticked, range(n_symbols)).all():
            raise ValueError("it has other symbols")
        if state.bar_size != bar_size:
            raise ValueError("it has another bar size")
    except (ValueError, KeyError, TypeError, OverflowError) as error:
        raise InputError(f"the bar builder's stored state cannot be used: {error}") from None
    return state


def _from_version_2(stored: dict[str, Any]) -> BuilderState:
    if stored["version"] != VERSION:
        raise ValueError("it is from a newer craft-stream")
    names = ("version", *_INTEGERS, "symbols", "unverified", "pending", "pending_order")
    _fields(stored, names)
    rows = zip(*_fields(stored["symbols"], _SYMBOL_FIELDS), strict=True)
    pending = Ticks.of(*_fields(stored["pending"], _TICK_COLUMNS))
    return BuilderState(
        **{name: int(stored[name]) for name in _INTEGERS},
        symbols=np.array(list(rows), SYMBOL_STATE),
        unverified=Ticks.of(*_fields(stored["unverified"], _TICK_COLUMNS)),
        pending=pending,
        pending_order=np.array(stored["pending_order"], np.int64).reshape(len(pending)),
    )


def _upgrade_version_1(old: dict[str, Any]) -> dict[str, Any]:
    """Version 1 held most of its values by position."""
    return {
        "version": 2,
        "bar_size": old["bar_size"],
        **_named(("closed_until", "open_end", "traded_until"), old["times"]),
        "gap_end": old.get("gap_end", NEVER),
        **_named(("watermark", "longest_step"), old["watermark"]),
        "symbols": _named(_SYMBOL_FIELDS_IN_VERSION_1, zip(*old["symbols"], strict=True)),
        "unverified": _named(_TICK_COLUMNS, old["unjudged"]),
        "pending": _named(_TICK_COLUMNS, old["pending"]),
        "pending_order": old["order"],
    }


def _named(names: tuple[str, ...], values: Any) -> dict[str, Any]:
    return dict(zip(names, values, strict=True))


def _fields(stored: dict[str, Any], names: tuple[str, ...]) -> list[Any]:
    """The values of exactly these names."""
    if odd := set(stored) ^ set(names):
        raise ValueError(f"the field {min(odd)!r} is missing or unknown")
    return [stored[name] for name in names]
