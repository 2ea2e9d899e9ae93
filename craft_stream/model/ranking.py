"""Quantiles, means and portfolio profits of the whole library, without sorting it at each bar.

Each column's rows are kept in order of falling magnitude. One pass from the largest then
serves both tails, of the paths and of their mirror images alike. A positive scale keeps
the order, so the quantiles of shapes become those of returns.
"""

import numpy as np
from numba import njit

from craft_stream.arrays import Floats
from craft_stream.model.rows import ColumnWindow
from craft_stream.risk.paths import KNEE, WeightedPaths, bent_loss
from craft_stream.risk.weighted import TIE

_BLOCK = 16
_CENTRE = 0.15  # levels this near the median are sought from the smallest magnitudes outwards
_bent_loss = njit(inline="always")(bent_loss)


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
        _summarise(*ranking, weights, scale, paths.floored, levels, quantiles, means, profits)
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


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def _summarise(  # type: ignore[no-untyped-def]
    entries, first, mask, buffer, start, end, weights, scale, floored, levels, found, means, profits
):
    count, n_symbols = end - start, scale.shape[1]
    # An entry's weight above zero is paired[entry], and below zero paired[entry ^ 1].
    paired, net, mirrors = np.empty(2 * count), np.empty(count), 0.0
    for row in range(count):
        paired[2 * row], paired[2 * row + 1] = weights[0, row], weights[1, row]
        net[row] = weights[0, row] - weights[1, row]
        mirrors += weights[1, row]
    for step in range(len(scale)):
        own, mirrored = profits[step, 0], profits[step, 1]
        for row in range(count):
            own[row] = mirrored[row] = 0.0
        for symbol in range(n_symbols):
            order, values = (
                entries[step * n_symbols + symbol],
                buffer[step * n_symbols + symbol, start:end],
            )
            size, out = scale[step, symbol], found[step, symbol]
            mean, positive, share = 0.0, mirrors, size / n_symbols
            for row in range(count):
                mean += net[row] * values[row]
                positive += net[row] if values[row] >= 0 else 0.0
                own[row] += share * values[row]
            mean *= size
            for position in range(count if floored else 0):
                entry = (order[position] - first) & mask
                loss = size * abs(values[entry >> 1])
                if loss <= KNEE:
                    break
                spared = loss - _bent_loss(loss)
                mean += paired[entry ^ 1] * spared
                # The mirrors' row takes the negative of the paths' at the end of the step.
                mirrored[entry >> 1] += spared / n_symbols
                own[entry >> 1] += spared / n_symbols if entry & 1 else 0.0
            means[step, symbol] = mean

            below, above, position, low, high = 0.0, 0.0, 0, 0, len(levels) - 1
            while position < count and low <= high:
                low_limit = levels[low] - TIE if levels[low] < 0.5 - _CENTRE else 2.0
                high_limit = 1 - levels[high] + TIE if levels[high] > 0.5 + _CENTRE else 2.0
                if low_limit == high_limit == 2.0:
                    break
                while position + _BLOCK <= count:
                    down, up = 0.0, 0.0
                    for i in range(_BLOCK):
                        at = np.uint64((order[np.uint64(position + i)] - first) & mask)
                        up += paired[at]
                        down += paired[at ^ np.uint64(1)]
                    if below + down >= low_limit or above + up > high_limit:
                        break
                    below, above, position = below + down, above + up, position + _BLOCK
                while position < count and below < low_limit and above <= high_limit:
                    entry = (order[position] - first) & mask
                    above, below = above + paired[entry], below + paired[entry ^ 1]
                    position += 1
                reached = size * abs(values[((order[position - 1] - first) & mask) >> 1])
                while low <= high and levels[low] < 0.5 - _CENTRE and below >= levels[low] - TIE:
                    out[low] = 0.0 - reached
                    low += 1
                while (
                    low <= high and levels[high] > 0.5 + _CENTRE and above > 1 - levels[high] + TIE
                ):
                    out[high] = reached
                    high -= 1

            for level in range(low, high + 1):
                surplus = 1 - positive - (levels[level] - TIE)
                side, left, entry = int(surplus >= 0), abs(surplus), 0
                for position in range(count - 1, -1, -1):
                    entry = (order[position] - first) & mask
                    left -= paired[entry ^ side]
                    if left < 0:
                        break
                out[level] = 0.0 + (1 - 2 * side) * size * abs(values[entry >> 1])
        for row in range(count):
            mirrored[row] -= own[row]
