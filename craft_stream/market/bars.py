"""One bar of a panel."""

from dataclasses import dataclass
from typing import NamedTuple

from craft_stream.arrays import Bools, Floats
from craft_stream.market.actions import Action
from craft_stream.market.events import Event

LARGEST_PRICE = 1e30  # with the smallest, keeps the square of any return within a float
SMALLEST_PRICE = 1e-30

PastPrices = list[tuple[int, float]]
"""One symbol's closes, oldest first, each after the end of its bar."""


class SymbolChange(NamedTuple):
    before: tuple[str, ...]
    after: tuple[str, ...]
    past: dict[str, PastPrices]
    """Of those that are new, where it could be had. It is adjusted for splits and dividends."""


class Inputs(NamedTuple):
    """What a bar brings besides its prices. It is journalled with the bar."""

    events: tuple[Event, ...] = ()
    """Those of this bar, and of the bars that its forecast spans."""
    actions: tuple[Action, ...] = ()
    """Those that take effect at this bar. One from an earlier bar was declared late."""
    next_ends: tuple[int, ...] = ()
    """When the coming bars will end, by a trading calendar."""
    change: SymbolChange | None = None
    """The bar's arrays are for the symbols after it."""


NO_INPUTS = Inputs()


@dataclass(frozen=True, slots=True, eq=False)
class Bar:
    """What a panel's symbols did over [start, end). Arrays hold one value a symbol.

    NaN means not observed. A symbol with a NaN close had no price in this bar: the engine
    carries its last one and flags it stale.
    """

    time: int
    """The end, in UTC nanoseconds; the step number for input that has no times."""
    close: Floats
    volume: Floats | None = None
    high: Floats | None = None
    low: Floats | None = None
    variance: Floats | None = None
    """Realised variance: the sum of squared price changes inside the bar, in price units."""
    after_gap: bool = False
    """Input was lost since the previous bar, so the move from it is not a one-bar return."""
    inputs: Inputs = NO_INPUTS

    def of_symbols(self, chosen: Bools) -> "Bar":
        arrays = self.volume, self.high, self.low, self.variance
        volume, high, low, variance = (None if one is None else one[chosen] for one in arrays)
        close = self.close[chosen]
        return Bar(self.time, close, volume, high, low, variance, self.after_gap, self.inputs)


class BarColumns(NamedTuple):
    """Consecutive bars, without the cost of an object for each."""

    times: list[int]
    values: Floats
    """(5, n_bars, n_symbols): close, volume, high, low and variance."""
    after_gap: list[bool]

    def bars(self) -> list[Bar]:
        return list(map(Bar, self.times, *self.values, self.after_gap)) if self.times else []
