"""One bar of a panel."""

from dataclasses import dataclass
from typing import NamedTuple

from craft_stream.arrays import Floats

LARGEST_PRICE = 1e30  # with the smallest, keeps the square of any return within a float
SMALLEST_PRICE = 1e-30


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


class BarColumns(NamedTuple):
    """Consecutive bars, without the cost of an object for each."""

    times: list[int]
    values: Floats
    """(5, n_bars, n_symbols): close, volume, high, low and variance."""
    after_gap: list[bool]

    def bars(self) -> list[Bar]:
        return list(map(Bar, self.times, *self.values, self.after_gap)) if self.times else []
