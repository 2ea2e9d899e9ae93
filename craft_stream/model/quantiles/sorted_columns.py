"""The library's paths, with each column kept in order of falling magnitude.

Quantiles then need no sort at each bar. A positive scale keeps the order, so the quantiles
of shapes become those of returns.
"""

import numpy as np
from numba import njit

from craft_stream.arrays import Floats
from craft_stream.model.quantiles import scan
from craft_stream.model.windows import ColumnWindow
from craft_stream.risk.paths import WeightedPaths


class SortedColumns:
    """An entry is twice its row's number, plus one if the value is negative. It wraps around."""

    def __init__(self, shapes: Floats, capacity: int) -> None:
        """``shapes`` is (n_origins, n_steps, n_symbols)."""
        n_columns = shapes.shape[1] * shapes.shape[2]
        self._shapes = ColumnWindow(capacity, (n_columns,), shapes.dtype)
        self._shapes.replace(shapes.reshape(len(shapes), n_columns))
        dtype = np.uint16 if capacity < 2**15 else np.uint32
        self._entries = np.zeros((n_columns, capacity), dtype)
        self._first, self._mask = 0, 2 ** (2 * capacity + 1).bit_length() - 1
        self._sort(slice(None))

    def _sort(self, chosen: slice) -> None:
        columns = self._shapes.rows.T[chosen]
        entries = 2 * np.arange(columns.shape[1], dtype=np.uint32) + (columns < 0)
        if columns.dtype == np.float32:
            # One integer key sorts several times faster than a stable argsort does.
            keys = (~np.abs(columns).view(np.uint32)).astype(np.uint64) << 32 | entries
            ranked = np.sort(keys, axis=1).astype(np.uint32)
        else:
            ranked = np.take_along_axis(entries, np.argsort(-np.abs(columns), kind="stable"), 1)
        self._entries[chosen, : columns.shape[1]] = (ranked + np.uint32(self._first)) & self._mask

    def push(self, shape: Floats) -> None:
        evicted = self._shapes.push(shape.ravel()) is not None
        self._first = (self._first + 2 * evicted) & self._mask
        _replace(self._entries, self._first, self._mask, *self._shapes.span, evicted)

    def rewrite(self, step: int, shapes: Floats) -> None:
        """Replace one step of every path with ``shapes``, (n_origins, n_symbols)."""
        chosen = slice(step * shapes.shape[1], (step + 1) * shapes.shape[1])
        self._shapes.rows[:, chosen] = shapes
        self._sort(chosen)

    def summarise(self, paths: WeightedPaths, levels: Floats) -> tuple[Floats, Floats, Floats]:
        """Quantiles (n_steps, n_symbols, n_levels), means, and equal-weight profits.

        The profits are (2 n_origins, n_steps), in the order of the flattened weights.
        """
        scale, weights = paths.scale, paths.weights
        quantiles, means = np.empty((*scale.shape, len(levels))), np.empty(scale.shape)
        profits = np.empty((len(scale), 2, weights.shape[1]))
        positives = np.empty(scale.shape)
        given = self._entries, self._first, self._mask, *self._shapes.span, weights, scale
        scan.totals(*given, paths.floored, means, positives, profits)
        scan.quantiles(*given, paths.floored, positives, levels, quantiles)
        return quantiles, means, profits.reshape(len(scale), -1).T


@njit(cache=True, nogil=True)
def _bisect(entries, first, mask, buffer, start, count, sought, ties):  # type: ignore[no-untyped-def]
    """How many in each column are larger than row ``sought``; with ``ties`` 1, or as large.

    The columns are searched side by side and without branches, so their waits for memory overlap.
    """
    larger = np.zeros(len(buffer), np.int64)
    while count:
        probe = max(count >> 1, 1)
        for column in range(len(buffer)):
            entry = entries[column, np.uint64(larger[column] + probe - 1)]
            value = buffer[column, np.uint64(start + (((entry - first) & mask) >> 1))]
            lead = ties * abs(value) - ties * abs(buffer[column, np.uint64(sought)])
            larger[column] += int(0.5 * probe * (1 + ties * np.copysign(1.0, lead)))
        count -= probe
    return larger


@njit(cache=True, nogil=True)
def _replace(entries, first, mask, buffer, start, end, evicted):  # type: ignore[no-untyped-def]
    """Move each column's entries over, from the evicted row's place to the newest row's."""
    newest, one = end - start - 1, np.uint64(1)
    oldest, ranked = start - evicted, newest + evicted
    # The evicted row is still in the buffer, just before the window. Equal values are in order
    # of age, so it is the first of its equals, and the newest row is the last of its own.
    ranking = entries, first - 2 * evicted, mask, buffer, oldest
    holes = _bisect(*ranking, ranked * evicted, oldest, -1.0)
    places = _bisect(*ranking, ranked, end - 1, 1.0)
    for column in range(len(buffer)):
        order, hole = entries[column], holes[column] if evicted else newest
        place = places[column] - (places[column] > hole)
        for i in range(np.uint64(hole), np.uint64(place)):
            order[i] = order[i + one]
        for i in range(hole - place):
            target = np.uint64(hole - i)
            order[target] = order[target - one]
        order[place] = (first + 2 * newest + (buffer[column, end - 1] < 0)) & mask
