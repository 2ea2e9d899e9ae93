"""A stretch of history held as arrays, for the baselines and for the outcomes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.market.bars import Bar
from craft_stream.model.settings import Returns


@dataclass(frozen=True, eq=False)
class PriceArrays:
    """One row per bar. An *origin* is the row of the last bar that a forecast knows."""

    symbols: tuple[str, ...]
    returns: Returns
    timed: bool
    times: Ints
    closes: Floats
    """[row, symbol]. A missing price is carried forward; NaN until the symbol's first."""
    observed: Bools
    breaks: Ints
    """How many breaks precede each row. No return is taken between rows that differ here."""

    @classmethod
    def from_bars(
        cls, bars: Sequence[Bar], symbols: Sequence[str], returns: Returns, timed: bool
    ) -> Self:
        closes = np.array([bar.close for bar in bars], dtype=float).reshape(-1, len(symbols))
        observed = ~np.isnan(closes)
        priced_rows = np.where(observed, np.arange(len(bars))[:, None], 0)
        closes = np.take_along_axis(closes, np.maximum.accumulate(priced_rows, axis=0), axis=0)
        is_break = np.array([bar.after_gap for bar in bars], dtype=bool)
        is_break[1:] |= np.isnan(closes[:-1]).any(axis=1)
        times = np.array([bar.time for bar in bars], dtype=np.int64)
        return cls(tuple(symbols), returns, timed, times, closes, observed, np.cumsum(is_break))

    def change(self, start: Ints, end: Ints) -> Floats:
        """The return from the rows ``start`` to the rows ``end``, which broadcast."""
        before, after = self.closes[start], self.closes[end]
        return after - before if self.returns == "difference" else after / before - 1

    def forward(self, origins: Ints, horizons: Sequence[int]) -> Floats:
        """What followed each origin: [origin, horizon, symbol]."""
        return self.change(origins[:, None], origins[:, None] + np.asarray(horizons))

    def backward(self, origins: Ints, window: int) -> Floats:
        """The backward profile of each origin: [origin, lag × symbol]."""
        profiles = self.change(origins[:, None] - np.arange(1, window + 1), origins[:, None])
        return profiles.reshape(len(origins), -1)

    def unbroken(self, before: int, after: int) -> Ints:
        """The rows with that many unbroken bars on either side."""
        rows = np.arange(before, len(self.times) - after)
        return rows[self.breaks[rows - before] == self.breaks[rows + after]]

    @cached_property
    def step_rows(self) -> Ints:
        """The row at which each of ``steps`` ends."""
        return self.unbroken(1, 0)

    @cached_property
    def steps(self) -> Floats:
        """Every one-bar move in a form that adds up: log returns, or differences."""
        moves = self.change(self.step_rows - 1, self.step_rows)
        return moves if self.returns == "difference" else np.log1p(moves)

    def steps_known(self, origin: int) -> int:
        """How many of ``steps`` had happened by ``origin``."""
        return int(np.searchsorted(self.step_rows, origin, side="right"))

    def from_steps(self, summed: Floats) -> Floats:
        """Turn sums of ``steps`` into returns."""
        return summed if self.returns == "difference" else np.expm1(summed)
