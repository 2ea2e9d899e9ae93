"""Exact weighted quantiles without a sort.

One pass drops the samples into bins, adding up each bin's weight and linking its samples
in a list. The running total then names the bin of each quantile, and only the few samples in that
bin are compared. Each sample may also stand for its mirror image, at a share of its weight.

A bin is one integer: its weight in fixed point, above the number of its newest sample.
"""

from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from craft_stream.arrays import Floats, Ints
from craft_stream.kernels import leaf

TIE = 1e-11
"""Accumulated weight this close to a level has reached it, whatever the rounding."""

_BINS = 512
_SAMPLED = 256  # samples that set the bins' centre and width
_FEW = 16  # samples in a bin that are compared all with all
_WORD_BITS = 62


class Selector(NamedTuple):
    """One set of weights, and room to work in."""

    weights: Floats
    """Of the samples. With their mirror images' they sum to one."""
    mirror: float
    """A mirror image's weight over its sample's."""
    link_bits: int
    words: Ints
    """Each sample as a bin that holds it alone."""
    bins: Ints
    sums: Ints
    """The weight before each bin, and then that of them all."""
    keys: NDArray[np.uint16]
    links: NDArray[np.uint32]
    values: Floats
    """Of one bin's samples, as are ``masses`` and ``reached``."""
    masses: Floats
    reached: Floats


@njit(cache=True, nogil=True)
def selector(weights, mirror):  # type: ignore[no-untyped-def]
    size, link_bits = len(weights), 1
    while size >> link_bits:
        link_bits += 1
    unit = float(1 << (_WORD_BITS - link_bits))
    words = np.empty(size, np.int64)
    for i in range(size):  # rounded up, so that a level that is met exactly counts as reached
        words[i] = np.int64(np.ceil(weights[i] * unit)) << link_bits | (i + 1)
    bins, sums = np.empty(_BINS, np.int64), np.zeros(_BINS + 1, np.int64)
    keys, links = np.empty(size, np.uint16), np.empty(size, np.uint32)
    in_bin = np.zeros(2 * size + _FEW), np.empty(2 * size), np.empty(_FEW)
    return Selector(weights, mirror, link_bits, words, bins, sums, keys, links, *in_bin)


@leaf(fastmath={"reassoc", "contract"})
def _find_keys(values, symmetric, keys):  # type: ignore[no-untyped-def]
    """Each sample's bin. With ``symmetric``, the mirror image of bin b is bin _BINS - 1 - b.

    Its distance from the middle goes as d / (d + c), for a sample d from the centre and a mean
    distance c. Bins are then narrow where samples are dense.
    """
    real, few = values.dtype.type, min(len(values), _SAMPLED)
    centre, deviation = real(0), real(0)
    for i in range(0 if symmetric else few):
        centre += values[i]
    centre /= real(few)
    for i in range(few):
        deviation += abs(values[i] - centre)
    typical = min(max(deviation / real(few), real(1e-30)), real(1e30))
    _map_to_bins(values, centre, typical, keys)


@leaf()  # with no fastmath, so that each operation keeps the samples' order
def _map_to_bins(values, centre, typical, keys):  # type: ignore[no-untyped-def]
    half, last = np.int32(_BINS // 2), values.dtype.type(_BINS // 2 - 0.5)
    for i in range(len(values)):
        offset = values[i] - centre
        distance = last - last * typical / (abs(offset) + typical)
        steps = np.int32(distance if distance > 0 else values.dtype.type(0))
        keys[i] = half + (steps if offset >= 0 else ~steps)


@leaf()
def _fill_bins(keys, words, link_bits, bins, links):  # type: ignore[no-untyped-def]
    weight_mask = -1 << link_bits
    for key in range(len(bins)):
        bins[key] = 0
    for i in range(len(keys)):
        word = bins[keys[i]]
        links[i] = word
        bins[keys[i]] = (word & weight_mask) + words[i]


@leaf()
def _select_among_few(values, masses, count, wanted, reached):  # type: ignore[no-untyped-def]
    """As ``_quickselect``, but by comparing all with all, which vectorises and has no branches."""
    for j in range(len(reached)):
        reached[j] = 0.0
    for i in range(count):
        value, mass = values[i], masses[i]
        for j in range(len(reached)):
            reached[j] += mass if values[j] >= value else 0.0
    least, largest = 1e308, -1e308
    for j in range(count):
        least = min(least, values[j] if reached[j] >= wanted else 1e308)
        largest = max(largest, values[j])
    return min(least, largest)


@leaf()
def _quickselect(values, masses, count, wanted):  # type: ignore[no-untyped-def]
    """The least of the first ``count`` values whose weight up to it reaches ``wanted``."""
    pivot = 0.0
    while count:
        pivot = values[count >> 1]
        less, equal = 0.0, 0.0
        for i in range(count):
            less += masses[i] if values[i] < pivot else 0.0
            equal += masses[i] if values[i] == pivot else 0.0
        side = -1.0
        if less < wanted:
            if less + equal >= wanted:
                break
            wanted -= less + equal
            side = 1.0
        kept = np.uint64(0)
        for i in range(count):
            value = values[i]
            values[kept], masses[kept] = value, masses[i]
            kept += np.uint64(side * value > side * pivot)
        count = np.int64(kept)
    return pivot


@leaf()
def _weight_below(key, sums, mirror):  # type: ignore[no-untyped-def]
    """In the bins before ``key``, mirror images included."""
    return sums[np.uint64(key)] + mirror * (sums[_BINS] - sums[np.uint64(_BINS - key)])


@leaf()
def _find_bins(sums, mirror, levels, unit, found):  # type: ignore[no-untyped-def]
    """The last bin with less than each level below it. Interleaved bisections overlap."""
    for at in range(len(levels)):
        found[at] = 0
    stride = _BINS // 2
    while stride:
        for at in range(len(levels)):
            key = np.int64(found[at])
            is_short = _weight_below(key + stride, sums, mirror) < (levels[at] - TIE) * unit
            found[at] = key + stride * is_short
        stride //= 2


@leaf()
def select_quantiles(samples, work, levels, found):  # type: ignore[no-untyped-def]
    """The least samples whose cumulative weights reach the ``levels``."""
    weights, mirror, link_bits, words, bins, sums, keys, links, values, masses, reached = work
    _find_keys(samples, mirror > 0, keys)
    _fill_bins(keys, words, link_bits, bins, links)
    total = 0
    for key in range(_BINS):
        total += bins[key] >> link_bits
        sums[key + 1] = total
    unit, link_mask = float(1 << (_WORD_BITS - link_bits)), (1 << link_bits) - 1
    _find_bins(sums, mirror, levels, unit, found)
    for at in range(len(levels)):
        key, count = np.int64(found[at]), 0
        for side in range(2 if mirror > 0 else 1):
            sign, share = (-1.0, mirror) if side else (1.0, 1.0)
            link = bins[np.uint64(_BINS - 1 - key if side else key)] & link_mask
            while link:
                sample = np.uint64(link - 1)
                values[np.uint64(count)] = sign * samples[sample]
                masses[np.uint64(count)] = share * weights[sample]
                count += 1
                link = links[sample] & link_mask
        wanted = levels[at] - TIE - _weight_below(key, sums, mirror) / unit
        if count <= _FEW:
            found[at] = _select_among_few(values, masses, count, wanted, reached)
        else:
            found[at] = _quickselect(values, masses, count, wanted)
