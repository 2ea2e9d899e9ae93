"""Weighted quantiles of every column of the library without sorting it at each bar.

Each column's rows are kept in order of falling magnitude. One pass from the largest then
serves both tails, of the paths and of their mirror images alike. A positive scale keeps
the order, so the quantiles of shapes become those of returns.
"""

import numpy as np
from numba import njit

from craft_stream.arrays import Floats
from craft_stream.risk.weighted import TIE

_BLOCK = 16


class Ranking:
    """An entry is twice its row's number, plus one if the value is negative, modulo 2**32."""

    def __init__(self, rows: Floats, capacity: int) -> None:
        self._entries = np.zeros((rows.shape[1], capacity), dtype=np.uint32)
        self._first = 0
        order = np.argsort(-np.abs(rows.T), axis=1, kind="stable")
        negative = np.take_along_axis(rows.T, order, axis=1) < 0
        self._entries[:, : len(rows)] = 2 * order + negative

    def update(self, rows: Floats, evicted: Floats | None) -> None:
        """Take in the last of ``rows``, and drop the row that left to make room."""
        if evicted is not None:
            self._first = (self._first + 2) % 2**32
        leaving = rows[-1] if evicted is None else evicted
        _replace(self._entries, np.uint32(self._first), rows, leaving, evicted is not None)

    def quantiles(self, rows: Floats, weights: Floats, levels: Floats) -> Floats:
        """(n_columns, n_levels) as ``weighted_quantiles`` gives; ``weights`` is (n_rows, 2)."""
        found = np.zeros((rows.shape[1], len(levels)))
        _scan(self._entries, np.uint32(self._first), rows, weights.ravel(), levels, found)
        return found


@njit(cache=True, nogil=True)
def _replace(entries, first, rows, leaving, evicts):  # type: ignore[no-untyped-def]
    newest = rows.shape[0] - 1
    one = np.uint64(1)
    for column in range(rows.shape[1]):
        order = entries[column]
        gone, new = abs(leaving[column]), abs(rows[newest, column])
        hole = newest
        if evicts:
            # Equal values are in order of age, so the oldest row is the first of its equals.
            hole, high = 0, newest
            while hole < high:
                middle = (hole + high) // 2
                row = np.uint32(order[middle] - first) >> 1
                if row <= newest and abs(rows[row, column]) > gone:
                    hole = middle + 1
                else:
                    high = middle
        place, high = 0, newest
        while place < high:
            middle = (place + high) // 2
            row = np.uint32(order[middle + (middle >= hole)] - first) >> 1
            if abs(rows[row, column]) >= new:
                place = middle + 1
            else:
                high = middle
        for i in range(np.uint64(hole), np.uint64(place)):
            order[i] = order[i + one]
        for i in range(hole - place):
            target = np.uint64(hole - i)
            order[target] = order[target - one]
        order[place] = first + 2 * newest + (rows[newest, column] < 0)


@njit(cache=True, nogil=True, fastmath={"reassoc"})
def _scan(entries, first, rows, weights, levels, found):  # type: ignore[no-untyped-def]
    count = rows.shape[0]
    one = np.uint32(1)
    for column in range(rows.shape[1]):
        order = entries[column]
        below, above = 0.0, 0.0
        low, high = 0, len(levels) - 1
        position = 0
        while position < count and low <= high:
            low_limit, high_limit = levels[low] - TIE, 1.0 - levels[high] + TIE
            while position + _BLOCK <= count:
                down, up = 0.0, 0.0
                for i in range(_BLOCK):
                    entry = np.uint32(order[np.uint64(position + i)] - first)
                    up += weights[entry]
                    down += weights[np.uint32(entry ^ one)]
                if below + down >= low_limit or above + up > high_limit:
                    break
                below, above, position = below + down, above + up, position + _BLOCK
            while position < count and below < low_limit and above <= high_limit:
                entry = np.uint32(order[position] - first)
                above += weights[entry]
                below += weights[np.uint32(entry ^ one)]
                position += 1
            size = abs(rows[np.uint32(order[position - 1] - first) >> 1, column])
            while low <= high and below >= levels[low] - TIE:
                found[column, low] = 0.0 - size
                low += 1
            while low <= high and above > 1.0 - levels[high] + TIE:
                found[column, high] = size
                high -= 1
