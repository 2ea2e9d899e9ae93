"""What the stamps of a table of bars show, gathered a block at a time."""

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from craft_stream.arrays import Bools, Ints
from craft_stream.files.times.spacing import Spacing
from craft_stream.market.times import DAY, MINUTE

ROW = np.dtype([("series", "i8"), ("time", "i8"), ("local", "i8"), ("line", "i8")])
"""``local`` is the time on the writer's clock, counted as if that were UTC."""

_TIMES_KEPT = 300


class StampTally:
    """Many vendors end a series with a *live row*: the price at the moment of the download.

    Its stamp is off the grid of the others, so it is kept out of what is said of that grid.
    """

    def __init__(self, date_only: bool) -> None:
        self._date_only = date_only
        self._spacing = Spacing()
        self._n_rows = 0
        self._n_off_grid = dict.fromkeys((DAY, MINUTE), 0)
        self._last_two = np.empty(0, ROW)
        self._first_times: Ints = np.empty(0, np.int64)

    def update(self, series: Ints | None, times: Ints, local: Ints, lines: Ints) -> None:
        """``series`` tells the symbols apart, if the rows name them."""
        if series is None:
            series = np.zeros(len(times), np.int64)
        order = np.lexsort((times, series))
        in_order = series[order]
        self._spacing.add_steps(np.diff(times[order])[np.diff(in_order) == 0])
        self._n_rows += len(times)
        for grid in self._n_off_grid:
            self._n_off_grid[grid] += int(np.count_nonzero(local % grid))
        newest = order[_among_last_two(in_order)]
        rows = np.empty(len(newest), ROW)
        for name, column in zip(ROW.names or (), (series, times, local, lines), strict=True):
            rows[name] = column[newest]
        rows = np.concatenate([self._last_two, rows])
        rows = rows[np.lexsort((rows["time"], rows["series"]))]
        self._last_two = rows[_among_last_two(rows["series"])]
        if len(self._first_times) < _TIMES_KEPT:
            self._first_times = np.union1d(self._first_times, times)[:_TIMES_KEPT]

    def last_rows(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """Each series' row before its newest, and its newest, where it has both."""
        paired = np.flatnonzero(np.diff(self._last_two["series"]) == 0)
        return self._last_two[paired], self._last_two[paired + 1]

    def off_grid(self) -> Bools:
        """Which of the newest rows are the only ones off midnight, or off the whole minute."""
        _, newest = self.last_rows()
        for grid, n_off_grid in self._n_off_grid.items():
            is_off = newest["local"] % grid != 0
            are_few = n_off_grid <= self._n_rows / 4 or self._date_only
            if 0 < n_off_grid == is_off.sum() and are_few:
                return is_off
        return np.zeros(len(newest), bool)

    def all_midnight(self) -> bool:
        return self._n_off_grid[DAY] == self.off_grid().sum()

    def spacing(self) -> Spacing:
        before, newest = self.last_rows()
        odd_steps = (newest["time"] - before["time"])[self.off_grid()]
        spacing = Spacing()
        spacing.steps = self._spacing.steps - Counter(odd_steps.tolist())
        return spacing

    def first_times(self) -> Ints:
        """Distinct stamps from the top of the table, in order."""
        _, newest = self.last_rows()
        return np.setdiff1d(self._first_times, newest["time"][self.off_grid()])


def _among_last_two(series: Ints) -> Bools:
    """For sorted ``series``, whether each entry is one of the last two of its series."""
    return np.append(series[2:], [-1, -1])[: len(series)] != series
