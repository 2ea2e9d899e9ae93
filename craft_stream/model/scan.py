"""Quantiles, means and portfolio profits from columns that a ``Ranking`` keeps in order.

``order`` lists a column's entries from the largest magnitude down. Each row stands for a
path and its mirror image, so an entry has weight ``paired[entry]`` above zero and
``paired[entry ^ 1]`` below, and one pass serves both tails.
"""

import numpy as np
from numba import njit

from craft_stream.risk.paths import KNEE, bent_loss
from craft_stream.risk.weighted import TIE

_BLOCK = 8
_CENTRE = 0.15  # levels this near the median are sought from the smallest magnitudes outwards
_bent_loss = njit(inline="always")(bent_loss)


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _sums(values, net, share, profits):  # type: ignore[no-untyped-def]
    """Add the column to the profits. Returns its mean, and the net weight at or above zero."""
    mean, positive = 0.0, 0.0
    for row in range(len(values)):
        value, weight = np.float64(values[row]), net[row]
        mean += weight * value
        positive += weight if value >= 0 else 0.0
        profits[row] += share * value
    return mean, positive


# No fastmath here: it would vectorise the look-ups as gathers, which are several times slower.
@njit(cache=True, nogil=True)
def _quantiles(order, first, mask, values, size, paired, positive, levels, found):  # type: ignore[no-untyped-def]
    count = len(values)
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
        if below >= low_limit or above > high_limit:
            reached = size * abs(values[((order[position - 1] - first) & mask) >> 1])
            if below >= low_limit:
                found[low], low = 0.0 - reached, low + 1
            else:
                found[high], high = reached, high - 1
    for level in range(low, high + 1):
        surplus = 1 - positive - (levels[level] - TIE)
        side, left, entry = int(surplus >= 0), abs(surplus), 0
        for position in range(count - 1, -1, -1):
            entry = (order[position] - first) & mask
            left -= paired[entry ^ side]
            if left < 0:
                break
        found[level] = 0.0 + (1 - 2 * side) * size * abs(values[entry >> 1])


@njit(cache=True, nogil=True, error_model="numpy")
def summarise(  # type: ignore[no-untyped-def]
    entries, first, mask, buffer, start, end, weights, scale, floored, levels, found, means, profits
):
    count, n_symbols = end - start, scale.shape[1]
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
            column, size = step * n_symbols + symbol, scale[step, symbol]
            order, values = entries[column], buffer[column, start:end]
            mean, positive = _sums(values, net, size / n_symbols, own)
            means[step, symbol] = mean * size
            for position in range(count if floored else 0):
                entry = (order[position] - first) & mask
                loss = size * abs(values[entry >> 1])
                if loss <= KNEE:
                    break
                spared = loss - _bent_loss(loss)
                means[step, symbol] += paired[entry ^ 1] * spared
                # The mirrors' row takes the negative of the paths' at the end of the step.
                mirrored[entry >> 1] += spared / n_symbols
                own[entry >> 1] += spared / n_symbols if entry & 1 else 0.0
            out = found[step, symbol]
            _quantiles(order, first, mask, values, size, paired, mirrors + positive, levels, out)
        for row in range(count):
            mirrored[row] -= own[row]
