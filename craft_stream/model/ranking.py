"""The library's paths, with each column kept in order of falling magnitude.

Quantiles then need no sort at each bar. A positive scale keeps the order, so the quantiles
of shapes become those of returns.
"""

import numpy as np
from numba import njit

from craft_stream.arrays import Floats
from craft_stream.model.rows import ColumnWindow
from craft_stream.model.scan import summarise
from craft_stream.risk.paths import WeightedPaths


class Ranking:
    """An entry is twice its row's number, plus one if the value is negative. It wraps around."""

    def __init__(self, shapes: Floats, capacity: int) -> None:
        """``shapes`` is (n_origins, n_steps, n_symbols)."""
        n_columns = shapes.shape[1] * shapes.shape[2]
        self._shapes = ColumnWindow(capacity, (n_columns,), shapes.dtype)
        self._shapes.replace(shapes.reshape(len(shapes), n_columns))
        dtype = np.uint16 if capacity < 2**15 else np.uint32
        self._entries = np.zeros((n_columns, capacity), dtype)
        self._first, self._mask = 0, int(np.iinfo(dtype).max)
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
        self._entries[chosen, : columns.shape[1]] = ranked + np.uint32(self._first)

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
        ranking = self._entries, self._first, self._mask, *self._shapes.span
        summarise(*ranking, weights, scale, paths.floored, levels, quantiles, means, profits)
        return paths.floor(quantiles), means, profits.reshape(len(scale), -1).T


@njit(cache=True, nogil=True)
def _replace(entries, first, mask, buffer, start, end, evicted):  # type: ignore[no-untyped-def]
    newest = end - start - 1
    one = np.uint64(1)
    for column in range(len(buffer)):
        order, values = entries[column], buffer[column]
        hole = newest
        if evicted:
            # The evicted row is still in the buffer, just before the window. Equal values are
            # in order of age, so it is the first of its equals.
            hole, high = 0, newest
            while hole < high:
                middle = (hole + high) >> 1
                row = ((order[middle] + 2 - first) & mask) >> 1
                larger = abs(values[start - 1 + row]) > abs(values[start - 1])
                hole, high = (middle + 1, high) if larger else (hole, middle)
        place, high = 0, newest
        while place < high:
            middle = (place + high) >> 1
            row = ((order[middle + (middle >= hole)] - first) & mask) >> 1
            before = abs(values[start + row]) >= abs(values[end - 1])
            place, high = (middle + 1, high) if before else (place, middle)
        for i in range(np.uint64(hole), np.uint64(place)):
            order[i] = order[i + one]
        for i in range(hole - place):
            target = np.uint64(hole - i)
            order[target] = order[target - one]
        order[place] = (first + 2 * newest + (values[end - 1] < 0)) & mask
