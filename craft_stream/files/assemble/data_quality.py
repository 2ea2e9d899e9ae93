"""A look over the finished panel: its span, its gaps, and moves that may be faults in the data."""

import heapq
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from craft_stream.files.assemble.chunks import carried, measures_of
from craft_stream.files.rows.records import Records
from craft_stream.market.times import DAY, format_time

_LISTED = 5
_USUAL_MOVES_TO_SUSPECT = 20
_SPLIT_RATIOS = np.array([1.5, 2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 30, 40, 50, 100])


@dataclass(frozen=True, order=True)
class Jump:
    multiple: float
    """Of the symbol's mean absolute move."""
    time: int
    symbol: str
    before: float
    after: float
    bar: int
    """Its number in the panel, from 0."""

    @property
    def ratio(self) -> float:
        """The higher price over the lower."""
        return max(self.before, self.after) / min(self.before, self.after)

    def split_ratio(self) -> str | None:
        """Such as 2-for-1, if the move is about what that split would make."""
        if min(self.before, self.after) <= 0:
            return None
        ratio = self.ratio
        nearest = _SPLIT_RATIOS[np.abs(ratio / _SPLIT_RATIOS - 1).argmin()]
        falls = self.after < self.before
        tolerance = 0.02 if nearest < 2 else 0.05 if nearest < 4 else 0.1
        if abs(ratio / nearest - 1) > tolerance:
            return None
        if nearest < 2:
            return "3-for-2" if falls else None
        return f"{nearest:.0f}-for-1" if falls else f"1-for-{nearest:.0f}"


class _Move(NamedTuple):
    size: float
    bar: int
    time: int
    before: float
    after: float


class DataQuality:
    """Running totals over the bars. Each array has one entry per symbol."""

    def __init__(
        self, symbols: tuple[str, ...], bar_size: int | None, dated: bool, relative: bool
    ) -> None:
        self.symbols = symbols
        self.bar_size = bar_size
        self.dated = dated
        self.relative = relative
        """Moves are measured as log returns, not as differences."""
        self.n_bars = self.n_gaps = 0
        self.first_time = self.last_time = 0
        self.measures: set[str] = {"close"}
        self.longest_gaps: list[tuple[int, int]] = []
        """The length of each, and the time of the bar before it."""
        self.n_priced = np.zeros(len(symbols), np.int64)
        self.first_priced = self.n_priced.copy()
        self.last_priced = self.n_priced.copy()
        self.first_close = np.full(len(symbols), np.nan)
        self.last_close = self.first_close.copy()
        self._bars_before = self.n_priced.copy()
        self._bars_until = self.n_priced.copy()
        self._sum_of_moves = np.zeros(len(symbols))
        self._n_moves = np.zeros(len(symbols))
        self._largest: list[list[_Move]] = [[] for _ in symbols]

    def label(self, time: int) -> str:
        """A bar's time as ``inspect`` writes it: a daily bar read from a date keeps that date."""
        if self.dated:
            return format_time(time - DAY)[:10]
        return format_time(time, self.bar_size is not None)

    def update(self, chunk: Records) -> None:
        times = chunk["time"]
        closes = chunk["close"]
        if not self.n_bars:
            self.first_time = self.last_time = int(times[0])
        self.measures |= {name for name in measures_of(chunk) if (chunk[name] > 0).any()}
        steps = np.diff(times, prepend=self.last_time)
        gaps = np.flatnonzero(steps > 1.5 * (self.bar_size or 1))
        self.n_gaps += len(gaps)
        found = zip(steps[gaps].tolist(), (times - steps)[gaps].tolist(), strict=True)
        self.longest_gaps = heapq.nlargest(_LISTED, [*self.longest_gaps, *found])
        known = ~np.isnan(closes)
        seen = known.any(axis=0)
        new = seen & (self.n_priced == 0)
        first = known.argmax(axis=0)
        last = len(chunk) - 1 - known[::-1].argmax(axis=0)
        self.first_priced[new] = times[first[new]]
        self._bars_before[new] = self.n_bars + first[new]
        self.last_priced[seen] = times[last[seen]]
        self._bars_until[seen] = self.n_bars + last[seen] + 1
        self.first_close[new] = closes[first[new], new]
        self.n_priced += known.sum(axis=0)
        self._update_moves(times, carried(closes, self.last_close))
        self.n_bars = self.n_bars + len(chunk)
        self.last_time = int(times[-1])

    def _update_moves(self, times: Records, closes: Records) -> None:
        with np.errstate(all="ignore"):
            moves = np.abs(np.diff(np.log(closes) if self.relative else closes, axis=0))
        moves = np.where(moves < 1e200, moves, 0)
        self._sum_of_moves += moves.sum(axis=0)
        self._n_moves += (moves > 0).sum(axis=0)
        self.last_close = closes[-1]
        floors = [own[-1].size if len(own) == _LISTED else 0 for own in self._largest]
        for column in np.flatnonzero(moves.max(axis=0) > floors).tolist():
            rows = np.argsort(moves[:, column])[-_LISTED:].tolist()
            found = [
                _Move(
                    float(moves[row, column]),
                    self.n_bars + row,
                    int(times[row]),
                    *closes[row : row + 2, column].tolist(),
                )
                for row in rows
                if moves[row, column]
            ]
            self._largest[column] = heapq.nlargest(_LISTED, self._largest[column] + found)

    def jumps(self) -> list[Jump]:
        """Moves far beyond their symbol's usual ones, the most unusual first."""
        jumps = []
        for column, own in enumerate(self._largest):
            for size, bar, time, before, after in own:
                others = (self._sum_of_moves[column] - size) / max(self._n_moves[column] - 1, 1)
                multiple = min(size / max(others, 1e-12), 1e6)
                jump = Jump(multiple, time, self.symbols[column], before, after, bar)
                halves = self.relative and jump.split_ratio() not in (None, "3-for-2")
                least = _USUAL_MOVES_TO_SUSPECT / (3 if halves else 1)
                if self._n_moves[column] > 2 and multiple > least:
                    jumps.append(jump)
        return sorted(jumps, reverse=True)

    def warnings(self, is_open: bool) -> list[str]:
        """In an open universe, symbols are free to start late and to end early."""
        found = []
        slack = max(10, self.n_bars // 100)
        never = self.n_priced == 0
        late = (self._bars_before > slack) & ~never
        early = (self.n_bars - self._bars_until > slack) & ~never
        if never.any():
            found.append(f"no bar has a price for {self._list(never)}")
        if late.any() and not is_open:
            found.append(
                f"starting late: {self._list(late, self.first_priced)}; there is no forecast until "
                "every symbol has a price (--universe open does not wait; --symbols picks others)"
            )
        if early.any() and not is_open:
            found.append(
                f"ending early: {self._list(early, self.last_priced)}; the last price is carried "
                "and flagged stale (--universe open lets it go; --symbols picks others)"
            )
        if len(self.symbols) > 1 and self.n_priced.sum() < 1.05 * self.n_bars:
            found.append("the symbols hardly ever have a price in the same bar; try a longer --bar")
        return found

    def _list(self, chosen: Records, times: Records | None = None) -> str:
        columns = np.flatnonzero(chosen).tolist()
        names = [
            self.symbols[column] + ("" if times is None else f" ({self.label(int(times[column]))})")
            for column in columns[:_LISTED]
        ]
        more = f" and {len(columns) - _LISTED} more" if len(columns) > _LISTED else ""
        return ", ".join(names) + more
