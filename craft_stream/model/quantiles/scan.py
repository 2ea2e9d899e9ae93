"""Quantiles, means and portfolio profits from columns that a ``SortedColumns`` keeps in order.

``order`` lists a column's entries from the largest magnitude down. Each row stands for a
path and its mirror image, so an entry has weight ``paired[entry]`` above zero and
``paired[entry ^ 1]`` below, and one pass serves both tails.

That pass adds whole numbers: an entry's two weights, rounded down to ``_UNITS``, are the halves
of one word. Where the rounding could have moved a quantile, the weights themselves are added.
"""

import numpy as np
from numba import njit

from craft_stream.risk.measures import TIE
from craft_stream.risk.paths import KNEE, bent_loss

_BLOCK = 8
_CENTRE = 0.15  # levels this near the median are sought from the smallest magnitudes outwards
_FLAG = 2**30  # a half that starts a limit short of this bit sets it on reaching the limit
_FLAGS = _FLAG << 32 | _FLAG
_UNITS = _FLAG - 1  # in the whole weight, so a limit of ``_FLAG`` is never reached
_HALF = 2**32 - 1
_bent_loss = njit(inline="always")(bent_loss)


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _sums(left, right, net, left_share, right_share, profits):  # type: ignore[no-untyped-def]
    """Add two columns to the profits. Returns each one's mean, and net weight at or above zero.

    Two are read from memory in little more time than one.
    """
    left_mean, left_positive, right_mean, right_positive = 0.0, 0.0, 0.0, 0.0
    for row in range(len(net)):
        one, other, weight = np.float64(left[row]), np.float64(right[row]), net[row]
        left_mean += weight * one
        right_mean += weight * other
        left_positive += weight if one >= 0 else 0.0
        right_positive += weight if other >= 0 else 0.0
        profits[row] += left_share * one + right_share * other
    return left_mean, left_positive, right_mean, right_positive


@njit(inline="always")
def _reach(order, paired, side, weight, start, stop, stride):  # type: ignore[no-untyped-def]
    """The position at which one side's weights add up to more than ``weight``."""
    position = start
    for position in range(start, stop, stride):
        weight -= paired[np.uint64(order[np.uint64(position)] ^ side)]
        if weight < 0:
            break
    return position


# No fastmath here: it would vectorise the look-ups as gathers, which are several times slower.
@njit(cache=True, nogil=True)
def _locate(order, count, paired, packed, positive, levels, limits, places):  # type: ignore[no-untyped-def]
    """Where each quantile is in ``order``: twice its position, plus one if it is below zero."""
    total, position, low, high = 0, 0, 0, len(levels) - 1
    while low <= high:
        low_limit = limits[low] if levels[low] < 0.5 else _FLAG
        high_limit = limits[high] if levels[high] > 0.5 else _FLAG
        if low_limit == high_limit == _FLAG:
            break
        start = (_FLAG - high_limit) << 32 | (_FLAG - low_limit)
        while position + _BLOCK <= count:
            block = 0
            for i in range(_BLOCK):
                block += packed[order[np.uint64(position + i)]]
            if (start + total + block) & _FLAGS:
                break
            total, position = total + block, position + _BLOCK
        while position < count:
            word = packed[order[np.uint64(position)]]
            if (start + total + word) & _FLAGS:
                break
            total, position = total + word, position + 1
        else:
            break
        side = int((start + total + word) & _FLAG != 0)
        level = low if side else high
        place = position
        if (total & _HALF if side else total >> 32) + position + 2 >= limits[level]:
            weight = levels[level] - TIE if side else 1 - levels[level] + TIE
            place = _reach(order, paired, side, weight, 0, position + 1, 1)
        places[level] = 2 * place + side
        low, high = low + side, high - 1 + side
    for level in range(low, high + 1):
        surplus = 1 - positive - (levels[level] - TIE)
        side = int(surplus >= 0)
        places[level] = 2 * _reach(order, paired, side, abs(surplus), count - 1, -1, -1) + side


@njit(cache=True, nogil=True, error_model="numpy")
def quantiles(  # type: ignore[no-untyped-def]
    entries, first, mask, buffer, start, end, weights, scale, floored, positives, levels, found
):
    """``positives`` is each column's weight at or above zero."""
    paired, packed = np.empty(mask + 1), np.empty(mask + 1, np.int64)
    for row in range(end - start):
        at, twin = np.uint64((first + 2 * row) & mask), np.uint64((first + 2 * row + 1) & mask)
        paired[at], paired[twin] = weights[0, row], weights[1, row]
        own, mirror = np.int64(weights[0, row] * _UNITS), np.int64(weights[1, row] * _UNITS)
        packed[at], packed[twin] = own << 32 | mirror, mirror << 32 | own
    limits, places = np.empty(len(levels), np.int64), np.empty(len(levels), np.int64)
    for level in range(len(levels)):
        tail = min(levels[level], 1 - levels[level])
        limits[level] = int((tail + TIE) * _UNITS) + 1 if tail < 0.5 - _CENTRE else _FLAG
    for column in range(len(buffer)):
        step, symbol = divmod(column, scale.shape[1])
        order, positive = entries[column], positives[step, symbol]
        _locate(order, end - start, paired, packed, positive, levels, limits, places)
        for level, place in enumerate(places):
            row = ((order[place >> 1] - first) & mask) >> 1
            size = scale[step, symbol] * abs(buffer[column, start + row])
            if place & 1:
                size = 0.0 - (_bent_loss(size) if floored and size > KNEE else size)
            found[step, symbol, level] = size


@njit(cache=True, nogil=True, error_model="numpy")
def totals(  # type: ignore[no-untyped-def]
    entries, first, mask, buffer, start, end, weights, scale, floored, means, positives, profits
):
    """Each column's mean and weight at or above zero, and each step's equal-weight profits."""
    count, n_symbols = end - start, scale.shape[1]
    net, mirrors = np.empty(count), 0.0
    for row in range(count):
        net[row] = weights[0, row] - weights[1, row]
        mirrors += weights[1, row]
    for step in range(len(scale)):
        own, mirrored = profits[step, 0], profits[step, 1]
        for row in range(count):
            own[row] = 0.0
        for one in range(0, n_symbols, 2):
            other, at = min(one + 1, n_symbols - 1), step * n_symbols
            shares = scale[step, one] / n_symbols, (other - one) * scale[step, other] / n_symbols
            sums = _sums(
                buffer[at + one, start:end], buffer[at + other, start:end], net, *shares, own
            )
            for symbol, mean, positive in ((one, sums[0], sums[1]), (other, sums[2], sums[3])):
                means[step, symbol] = mean * scale[step, symbol]
                positives[step, symbol] = mirrors + positive
        for row in range(count):
            mirrored[row] = 0.0 - own[row]
        for symbol in range(n_symbols if floored else 0):
            column = step * n_symbols + symbol
            for position in range(count):
                row, negative = divmod((entries[column, position] - first) & mask, 2)
                loss = scale[step, symbol] * abs(buffer[column, start + row])
                if loss <= KNEE:
                    break
                spared, side = loss - _bent_loss(loss), 1 - negative
                means[step, symbol] += weights[side, row] * spared
                profits[step, side, row] += spared / n_symbols
