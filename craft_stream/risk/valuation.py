"""What positions gain or lose when the symbols move, in one currency if that is asked for."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np

from craft_stream.arrays import Floats
from craft_stream.errors import InputError
from craft_stream.market.instruments import OTHERS, Instrument, Instruments, describe
from craft_stream.risk.exchange_rates import Route, routes_to

_LARGEST_POSITION = 1e30
_SYMBOLS_SHOWN = 20

Positions = Mapping[str, float] | Sequence[float] | Floats


@dataclass(frozen=True, eq=False)
class Quotes:
    """A panel's prices at one bar, and how old they are."""

    symbols: tuple[str, ...]
    last: Floats
    differences: bool
    """Returns are changes of price, not ratios."""
    stale_bars: Sequence[int]
    flat: Sequence[str]
    left_out: Sequence[str] = ()
    """The panel's other symbols, which cannot be forecast at this bar."""

    @cached_property
    def columns(self) -> dict[str, int]:
        return {symbol: column for column, symbol in enumerate(self.symbols)}

    def column(self, symbol: str) -> int:
        if not isinstance(symbol, str) or symbol not in self.columns:
            if isinstance(symbol, str) and symbol in self.left_out:
                raise InputError(f"{symbol!r} cannot be forecast: it is too new, or has ended")
            more = ", ..." if len(self.symbols) > _SYMBOLS_SHOWN else ""
            shown = ", ".join(self.symbols[:_SYMBOLS_SHOWN]) + more
            raise InputError(f"unknown symbol {symbol!r}; the panel has {shown}")
        return self.columns[symbol]


def _sizes_by_column(positions: Positions, quotes: Quotes) -> dict[int, float]:
    """The positions that are not zero, in the panel's order."""
    if hasattr(positions, "items"):
        named = dict(positions.items())
    elif np.shape(np.array(positions, object)) == (len(quotes.symbols),):
        named = dict(zip(quotes.symbols, positions, strict=True))
    else:
        raise InputError(f"give one position for each of the {len(quotes.symbols)} symbols")
    sizes = {}
    for symbol, size in named.items():
        if not isinstance(size, (float, Real)) or not abs(float(size)) <= _LARGEST_POSITION:
            raise InputError(f"the position in {symbol!r} must be a number, at most 1e30 in size")
        sizes[quotes.column(symbol)] = float(size)
    return {column: sizes[column] for column in sorted(sizes) if sizes[column]}


class Valuation:
    """Positions at today's prices, as a function from returns to profit.

    With a symbol's return r, and the growth g of its currency against the portfolio's, a
    position makes ``exposure * r * g + principal * (g - 1)``. The principal is what the position
    is worth. It is zero for a pair or a future, where only the gain is held in the currency.
    """

    def __init__(
        self,
        quotes: Quotes,
        positions: Positions,
        *,
        in_quantities: bool,
        currency: str | None = None,
        instruments: Instruments | None = None,
    ) -> None:
        instruments = instruments or {}
        sizes = _sizes_by_column(positions, quotes)
        described = sizes if in_quantities or currency else ()
        terms = [describe(quotes.symbols[column], instruments) for column in described]
        self.quotes = quotes
        self.currency = currency
        self.held = np.array(list(sizes), dtype=np.int64)
        routes = self._routes(terms, instruments) if currency else [()] * len(sizes)
        rates = {leg.column for route in routes for leg in route} - sizes.keys()
        self.columns = np.array([*sizes, *sorted(rates)], dtype=np.int64)
        """The symbols whose returns are needed: those ``held``, then other exchange rates."""
        self._rows = {column: row for row, column in enumerate(self.columns.tolist())}
        self._converted = {
            route: np.flatnonzero([own == route for own in routes])
            for route in dict.fromkeys(routes)
            if route
        }

        prices = quotes.last[self.held]
        amounts = np.array(list(sizes.values()))
        if in_quantities:
            amounts *= [instrument.multiplier for instrument in terms]
        # A weight is a share of capital in any currency, unless it multiplies a change of price.
        if in_quantities or quotes.differences:
            for route, rows in self._converted.items():
                amounts[rows] *= self._rate(route)
            self.values = amounts * prices
        else:
            self.values = amounts
        self.exposures = amounts if quotes.differences else self.values
        """Of the symbols ``held``: the profit per unit of return."""
        if self._converted:
            margined = np.array([instrument.margined for instrument in terms], dtype=bool)
            self._principals = np.where(margined, 0.0, self.values)
        self.warnings = _mixed_currencies(terms) if in_quantities and not currency else ()

    @property
    def is_linear(self) -> bool:
        """Its profit is just ``exposures`` times the returns."""
        return not self._converted

    def profits(self, returns: Floats) -> Floats:
        """Each position's: (..., n_held, n_paths), from ``returns`` (..., n_columns, n_paths)."""
        profits = returns[..., : len(self.held), :] * self.exposures[:, None]
        for route, rows in self._converted.items():
            growth = self._growth(route, returns)[..., None, :]
            revalued = self._principals[rows, None] * (growth - 1)
            profits[..., rows, :] = profits[..., rows, :] * growth + revalued
        return profits

    def total(self, returns: Floats) -> Floats:
        """The sum of ``profits`` over the positions: (..., n_paths)."""
        if self._converted:
            return self.profits(returns).sum(axis=-2)
        return self.exposures @ returns

    def stale(self) -> dict[str, int]:
        """The bars for which each symbol or rate in use has had no price, where it has had none."""
        ages = self.quotes.stale_bars
        return {self.quotes.symbols[column]: ages[column] for column in self._rows if ages[column]}

    def flat(self) -> tuple[str, ...]:
        return tuple(name for name in self.quotes.flat if self.quotes.columns[name] in self._rows)

    def _routes(self, terms: list[Instrument], instruments: Instruments) -> list[Route]:
        """From each position's currency to the portfolio's."""
        target = self.currency or ""
        if all(instrument.currency == target for instrument in terms):
            return [()] * len(terms)
        known = routes_to(target, self.quotes.symbols, instruments)
        routes = []
        for column, instrument in zip(self.held, terms, strict=True):
            symbol, own = self.quotes.symbols[column], instrument.currency
            if own is None:
                raise InputError(
                    f"the currency of {symbol!r} is not known; give it under instruments, for "
                    f"that symbol or for all others as {OTHERS!r}"
                )
            if own not in known:
                raise InputError(
                    f"no rate converts {own}, the currency of {symbol!r}, to {target}; add "
                    f"{own}{target} or {target}{own} to the panel, or rates that link the two"
                )
            routes.append(known[own])
        return routes

    def _rate(self, route: Route) -> float:
        last = self.quotes.last
        return math.prod(float(self._positive(last[c], c)) ** power for c, power in route)

    def _growth(self, route: Route, returns: Floats) -> Floats:
        """The route's rate on each path, over today's."""
        growth = np.ones_like(returns[..., 0, :])
        for column, power in route:
            moves = returns[..., self._rows[column], :]
            if self.quotes.differences:
                moves = moves / self.quotes.last[column]
            growth *= self._positive(1 + moves, column) ** power
        return growth

    def _positive(self, rates: Floats, column: int) -> Floats:
        if not np.all(rates > 0):
            symbol = self.quotes.symbols[column]
            raise InputError(f"{symbol!r} can reach zero, so it cannot serve as an exchange rate")
        return rates


def _mixed_currencies(terms: list[Instrument]) -> tuple[str, ...]:
    currencies = sorted({instrument.currency for instrument in terms if instrument.currency})
    if len(currencies) < 2:
        return ()
    listed = f"{', '.join(currencies[:-1])} and {currencies[-1]}"
    return (f"amounts in {listed} are added up unconverted; give the portfolio a currency",)
