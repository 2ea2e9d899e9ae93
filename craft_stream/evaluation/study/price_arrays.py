"""A stretch of history held as arrays, for the baselines and for the outcomes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.errors import InputError
from craft_stream.evaluation.study.membership import fixed_membership, open_membership
from craft_stream.evaluation.study.proxy_history import with_proxy_history
from craft_stream.market.actions import Action
from craft_stream.market.bars import Bar
from craft_stream.model.settings import Returns


def _last_priced_rows(observed: Bools) -> Ints:
    """[row, symbol]. It is 0 before a symbol's first price."""
    return np.maximum.accumulate(np.where(observed, np.arange(len(observed))[:, None], 0), axis=0)


def _action_shifts(
    actions: Sequence[Action],
    symbols: tuple[str, ...],
    times: Ints,
    prices: Floats,
    priced_rows: Ints,
    is_simple: bool,
) -> Floats:
    """What the actions so far add to each log price, or to each price under differences.

    As in the engine, an action restates the last price before its bar. They are oldest first.
    """
    columns = {symbol: column for column, symbol in enumerate(symbols)}
    shifts = np.zeros(prices.shape)
    restated: dict[tuple[int, int], float] = {}
    for action in actions:
        row = int(np.searchsorted(times, action.time, side="right"))
        if not 0 < row < len(times):
            continue
        column = columns[action.symbol]
        last_priced = int(priced_rows[row - 1, column]), column
        before = restated.get(last_priced, prices[last_priced])
        if not np.isnan(before):
            after = restated[last_priced] = action.adjusted(before)
            shifts[row, column] += np.log(before / after) if is_simple else before - after
    return np.cumsum(shifts, axis=0)


@dataclass(frozen=True, eq=False)
class PriceArrays:
    """One row per bar. An *origin* is the row of the last bar that a forecast knows."""

    symbols: tuple[str, ...]
    returns: Returns
    timed: bool
    times: Ints
    closes: Floats
    """[row, symbol], adjusted for actions. A missing price is carried forward. Before a symbol's
    first it is NaN or, in an open universe, a proxy that only the other models see."""
    traded: Floats
    """The same without the adjustment, for valuing quantities."""
    observed: Bools
    members: Bools
    """[row, symbol]: whether it can be forecast from that row."""
    young: Bools
    breaks: Ints
    """How many breaks precede each row. No return is taken between rows that differ here."""

    @classmethod
    def from_bars(
        cls,
        bars: Sequence[Bar],
        symbols: Sequence[str],
        returns: Returns,
        timed: bool,
        *,
        is_open: bool = False,
        actions: Sequence[Action] = (),
    ) -> Self:
        symbols = tuple(symbols)
        prices = np.array([bar.close for bar in bars], dtype=float).reshape(-1, len(symbols))
        times = np.array([bar.time for bar in bars], dtype=np.int64)
        observed = ~np.isnan(prices)
        is_simple = returns == "simple"
        if is_simple and (prices <= 0).any():
            symbol = symbols[(prices <= 0).any(axis=0).argmax()]
            raise InputError(f"{symbol} is not always positive, so it needs --returns difference")
        priced_rows = _last_priced_rows(observed)
        if actions:
            shifts = _action_shifts(actions, symbols, times, prices, priced_rows, is_simple)
            prices = prices * np.exp(shifts) if is_simple else prices + shifts
        closes = np.take_along_axis(prices, priced_rows, axis=0)
        is_break = np.array([bar.after_gap for bar in bars], dtype=bool)
        if is_open:
            membership = open_membership(bars, symbols, returns)
            is_step = observed & np.roll(observed, 1, axis=0) & ~is_break[:, None]
            is_step[0] = False
            levels = np.log(closes) if is_simple else closes
            levels = with_proxy_history(levels, is_step, membership.members)
            closes = np.where(np.isnan(closes), np.exp(levels) if is_simple else levels, closes)
        else:
            membership = fixed_membership(*closes.shape)
            is_break[1:] |= np.isnan(closes[:-1]).any(axis=1)
        traded = closes
        if actions:
            traded = closes / np.exp(shifts) if is_simple else closes - shifts
        breaks = np.cumsum(is_break)
        return cls(symbols, returns, timed, times, closes, traded, observed, *membership, breaks)

    def is_known(self, origins: Ints, horizons: Sequence[int]) -> Bools:
        """Whether a return has a price at its end, and no break since the price at its start.

        The result is [origin, horizon, symbol].
        """
        is_unbroken = (
            self.breaks[_last_priced_rows(self.observed)[origins]] == self.breaks[origins, None]
        )
        return self.observed[origins[:, None] + np.asarray(horizons)] & is_unbroken[:, None]

    def change(self, start: Ints, end: Ints) -> Floats:
        """The return from the rows ``start`` to the rows ``end``, which broadcast."""
        before, after = self.closes[start], self.closes[end]
        return after - before if self.returns == "difference" else after / before - 1

    def forward(self, origins: Ints, horizons: Sequence[int]) -> Floats:
        """What followed each origin: [origin, horizon, symbol]."""
        return self.change(origins[:, None], origins[:, None] + np.asarray(horizons))

    def backward(self, origins: Ints, window: int, symbols: Bools) -> Floats:
        """The backward profile of each origin: [origin, lag × chosen symbol]."""
        profiles = self.change(origins[:, None] - np.arange(1, window + 1), origins[:, None])
        profiles = profiles if symbols.all() else profiles[..., symbols]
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

    def members_since(self, row: int) -> int:
        """The row from which the members have been those of ``row``."""
        return int(self._changes[np.searchsorted(self._changes, row, side="right") - 1])

    @cached_property
    def _changes(self) -> Ints:
        differs = (self.members[1:] != self.members[:-1]).any(axis=1)
        return np.append(0, np.flatnonzero(differs) + 1)

    def from_steps(self, summed: Floats) -> Floats:
        """Turn sums of ``steps`` into returns."""
        return summed if self.returns == "difference" else np.expm1(summed)
