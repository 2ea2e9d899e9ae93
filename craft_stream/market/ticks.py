"""Trades and quotes, one at a time and in columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import repeat
from math import isnan, nan
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from craft_stream.arrays import Floats, Ints

NO_ID = -1
UNKNOWN_SYMBOL = -1

AFTER_LOSS = -1
"""A regular trade, but some of its symbol's trades just before it are missing."""
REGULAR = 0
VOLUME_ONLY = 1
"""A trade whose price says nothing of the market now, such as one at an average price."""
CANCEL = 2
"""Withdraws the earlier trade with the same symbol and id."""
CORRECT = 3
"""Gives that earlier trade a new price and size."""

_TYPES = (np.int64, np.int64, np.float64, np.float64, np.int64, np.int8)


class Trade(NamedTuple):
    """One trade, as a feed reports it."""

    symbol: str
    time: int
    """When it happened, in UTC nanoseconds."""
    price: float
    size: float = 0.0
    id: int = NO_ID
    """The venue's number for it, if it has one; repeats are then dropped."""
    kind: int = REGULAR


class Quote(NamedTuple):
    """The best bid and ask, for a market that reports no trades. Its mid price is used."""

    symbol: str
    time: int
    """When it was quoted, in UTC nanoseconds."""
    bid: float | None
    ask: float | None
    """None, NaN or zero means that a side is missing."""
    id: int = NO_ID


class Rejected(NamedTuple):
    """Input that gives no price. It is counted under ``cause``."""

    detail: str
    cause: str = "bad_frame"
    symbol: str | None = None


def mid_price(quote: Quote) -> Trade | Rejected:
    """A trade of no size at (bid + ask) / 2, unless the quote is one-sided or crossed."""
    bid, ask = float(quote.bid or nan), float(quote.ask or nan)
    if isnan(bid) or isnan(ask) or bid == 0 or ask == 0:
        return Rejected(f"{quote.symbol!r} lacks a bid or an ask", "one_sided_quote", quote.symbol)
    if bid > ask:
        detail = f"{quote.symbol!r} has a bid of {bid} above its ask of {ask}"
        return Rejected(detail, "crossed_quote", quote.symbol)
    return Trade(quote.symbol, quote.time, (bid + ask) / 2, 0.0, quote.id)


@dataclass(frozen=True, slots=True, eq=False)
class Ticks:
    """Trades in order of arrival. ``symbol`` is a position in the panel."""

    time: Ints
    symbol: Ints
    price: Floats
    size: Floats
    id: Ints
    kind: NDArray[np.int8]

    @classmethod
    def of(
        cls,
        time: ArrayLike,
        symbol: ArrayLike,
        price: ArrayLike,
        size: ArrayLike | None = None,
        id: ArrayLike | None = None,
        kind: ArrayLike | None = None,
    ) -> "Ticks":
        count = np.shape(time)[0]
        given = (time, symbol, price, size, id, kind)
        defaults = (0, 0, 0, 0, NO_ID, REGULAR)
        columns: list[Any] = [
            np.full(count, default, dtype) if column is None else np.asarray(column, dtype)
            for column, default, dtype in zip(given, defaults, _TYPES, strict=True)
        ]
        if any(column.shape != (count,) for column in columns):
            raise ValueError("tick columns differ in length")
        return cls(*columns)

    @classmethod
    def empty(cls) -> "Ticks":
        return cls.of([], [], [])

    @classmethod
    def from_trades(cls, trades: Sequence[Trade], index: Mapping[str, int]) -> "Ticks":
        if not trades:
            return cls.empty()
        names, time, *rest = (map(itemgetter(n), trades) for n in range(len(Trade._fields)))
        symbol = map(index.get, names, repeat(UNKNOWN_SYMBOL))
        columns: list[Any] = [
            np.fromiter(values, dtype, len(trades))
            for values, dtype in zip((time, symbol, *rest), _TYPES, strict=True)
        ]
        return cls(*columns)

    @classmethod
    def join(cls, parts: Sequence["Ticks"]) -> "Ticks":
        if not parts:
            return cls.empty()
        return cls(*map(np.concatenate, zip(*(part.columns for part in parts), strict=True)))

    @property
    def columns(self) -> tuple[NDArray[Any], ...]:
        return self.time, self.symbol, self.price, self.size, self.id, self.kind

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: slice | NDArray[Any]) -> "Ticks":
        return Ticks(*(column[rows] for column in self.columns))
