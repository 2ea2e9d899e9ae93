"""The newest price of each symbol, and the checks a bar passes before it is learnt."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
from numba import njit

from craft_stream.arrays import Bools, Ints
from craft_stream.errors import InputError
from craft_stream.market.bars import LARGEST_PRICE, SMALLEST_PRICE, Bar, PastPrices, SymbolChange
from craft_stream.market.times import format_time
from craft_stream.model.snapshot import Stored, StoredForm
from craft_stream.model.windows import NEW, take_columns

FLAT_AFTER = 20
"""Bars without a price change after which a symbol counts as flat."""
_LAST_TIME = 2**63 - 1
_BOUNDS = (
    ("volume", 0.0, LARGEST_PRICE**2),
    ("high", -LARGEST_PRICE, LARGEST_PRICE),
    ("low", -LARGEST_PRICE, LARGEST_PRICE),
    ("variance", 0.0, LARGEST_PRICE**2),
)


def check_symbols(symbols: Sequence[str]) -> tuple[str, ...]:
    if isinstance(symbols, str):
        raise InputError(f"symbols must be a list of names, such as [{symbols!r}]")
    names = tuple(symbols)
    if not names or not all(isinstance(name, str) and name for name in names):
        raise InputError("a panel needs at least one symbol, each a non-empty string")
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"symbol {twice!r} is listed twice")
    return tuple(map(str, names))


def _out_of_bounds(symbol: str, name: str, value: float) -> str:
    if name != "close":
        return f"{symbol} cannot have a {name} of {value:g}"
    advice = (
        "for yields, spreads and prices that cross zero, use --returns difference"
        if -LARGEST_PRICE <= value <= 0
        else "a price must be finite and between 1e-30 and 1e30 in size"
    )
    return f"{symbol} is {value:g}; {advice}"


class LastPrices(Stored):
    """Carries each symbol's price through bars that lack one, and counts for how long."""

    form = StoredForm(
        "last_prices",
        *("symbols", "timed", "differences", "time", "prices", "bars", "stale_for"),
        *("_unchanged_for", "flat", "trading", "silent_before", "_awaited", "gaps", "_last_gap"),
    )

    def __init__(self, symbols: tuple[str, ...], timed: bool, differences: bool) -> None:
        self.symbols = symbols
        self.timed = timed
        self.differences = differences
        self.time: int | None = None
        self.prices = np.full(len(symbols), np.nan)
        self.bars = 0
        self.stale_for = np.zeros(len(symbols), dtype=np.int64)
        self._unchanged_for = np.full(len(symbols), FLAT_AFTER)  # until its first move
        self.flat = np.ones(len(symbols), dtype=bool)
        self.trading = np.zeros(len(symbols), dtype=bool)
        """Neither stale nor flat."""
        self.silent_before = np.zeros(len(symbols), dtype=np.int64)
        """``stale_for`` as it was at the bar before."""
        self._awaited: list[int] = []  # symbols with no price since the last gap
        self.gaps = 0
        self._last_gap: int | None = None

    def check(self, bar: Bar, symbols: tuple[str, ...]) -> None:
        """``symbols`` are those that the bar is for."""
        if not -_LAST_TIME <= bar.time <= _LAST_TIME:
            raise InputError("a bar's time must lie between the years 1678 and 2262")
        if self.time is not None and bar.time <= self.time:
            before = format_time(self.time, self.timed)
            raise self.refusal(bar, f"it is not later than the bar before ({before})")
        least = -LARGEST_PRICE if self.differences else SMALLEST_PRICE
        for name, lowest, highest in (("close", least, LARGEST_PRICE), *_BOUNDS):
            values = getattr(bar, name)
            if values is None and name != "close":
                continue
            if getattr(values, "shape", None) != (len(symbols),):
                wanted = f"one value for each of the {len(symbols)} symbols"
                raise self.refusal(bar, f"{name} must hold {wanted}, not {np.shape(values)}")
            for column, value in enumerate(values.tolist()):
                if value < lowest or value > highest:
                    raise self.refusal(bar, _out_of_bounds(symbols[column], name, value))

    def check_pasts(self, bar: Bar, change: SymbolChange) -> None:
        least = -LARGEST_PRICE if self.differences else SMALLEST_PRICE
        for symbol, past in change.past.items():
            if symbol not in change.after:
                raise self.refusal(bar, f"it has past prices of {symbol}, which it does not hold")
            for time, price in past:
                if not (least <= price <= LARGEST_PRICE and time < bar.time):
                    raise self.refusal(
                        bar, f"{symbol} cannot have had a price of {price:g} by then"
                    )

    def refusal(self, bar: Bar, cause: str) -> InputError:
        return InputError(f"bar at {format_time(bar.time, self.timed)}: {cause}")

    def update(self, bar: Bar) -> bool:
        """Returns whether any symbol's move spans a gap, as does its first price after one."""
        before = self.prices
        self.prices, self.time = np.array(bar.close, dtype=float), int(bar.time)
        counts = self.stale_for, self._unchanged_for
        _carry(before, self.prices, *counts, self.flat, self.trading, self.silent_before)
        self.bars += 1
        if bar.after_gap:
            self.gaps, self._last_gap = self.gaps + 1, self.bars
            self._awaited = np.flatnonzero(~np.isnan(self.prices)).tolist()
        awaited, self._awaited = self._awaited, [i for i in self._awaited if self.stale_for[i]]
        return bool(bar.after_gap) or awaited != self._awaited

    def reindex(self, symbols: tuple[str, ...], pasts: dict[str, PastPrices]) -> Ints:
        """Take these symbols from now on. Returns the place that each had, or ``NEW``."""
        places = {symbol: place for place, symbol in enumerate(self.symbols)}
        columns = np.array([places.get(symbol, NEW) for symbol in symbols])
        self.symbols = symbols
        self.prices = take_columns(self.prices, columns, np.nan)
        self.stale_for = take_columns(self.stale_for, columns, 0)
        self.silent_before = take_columns(self.silent_before, columns, 0)
        self._unchanged_for = take_columns(self._unchanged_for, columns, FLAT_AFTER)
        self.flat = take_columns(self.flat, columns, True)
        self.trading = take_columns(self.trading, columns, False)
        self._awaited = np.flatnonzero(np.isin(columns, self._awaited)).tolist()
        for symbol, past in pasts.items():
            _, self.prices[symbols.index(symbol)] = past[-1]
            self._unchanged_for[symbols.index(symbol)] = 0
        return columns

    def resume_counts(self, older: "LastPrices") -> None:
        """Count bars and gaps as one that has seen the same newest bar, and more before it."""
        self.bars, self.gaps, self._last_gap = older.bars, older.gaps, older._last_gap

    def named(self, chosen: Bools | Ints) -> list[str]:
        return list(compress(self.symbols, chosen.tolist()))

    def quality(self, symbols: tuple[str, ...], columns: Bools | slice) -> dict[str, Any]:
        """Of the ``symbols`` in these ``columns``."""
        stale_for = self.stale_for[columns].tolist()
        return {
            "stale": list(compress(symbols, stale_for)),
            "stale_bars": stale_for,
            "flat": list(compress(symbols, self.flat[columns].tolist())),
            "gaps": self.gaps,
            "bars_since_gap": None if self._last_gap is None else self.bars - self._last_gap,
            "bars": self.bars,
        }


@njit(cache=True, nogil=True)
def _carry(before, prices, stale_for, unchanged_for, flat, trading, silent_before):  # type: ignore[no-untyped-def]
    for i in range(len(prices)):
        silent_before[i] = stale_for[i]
        stale_for[i] = stale_for[i] + 1 if np.isnan(prices[i]) else 0
        if stale_for[i]:
            prices[i] = before[i]
        unchanged_for[i] = 0 if abs(prices[i] - before[i]) > 0 else unchanged_for[i] + 1
        flat[i] = unchanged_for[i] >= FLAT_AFTER
        trading[i] = not (flat[i] or stale_for[i])
