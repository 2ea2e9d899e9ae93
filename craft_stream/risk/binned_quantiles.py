"""Exact weighted quantiles without a sort.

One pass drops the samples into equal bins, adding up each bin's weight and linking its samples
in a list. The running total then names the bin of each quantile, and only the few samples in that
bin are compared. Each sample may also stand for its mirror image, at a share of its weight.

A bin is one integer: its weight in fixed point, above the number of its newest sample.
"""

from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from craft_stream.arrays import Floats, Ints

TIE = 1e-11
"""Accumulated weight this close to a level has reached it, whatever the rounding."""

_BINS = 1024
_BLOCK = 16  # bins that are skipped at once on the way to a level
_REACH = 6.0  # mean absolute deviations from the centre to the outermost bin
_WORD_BITS = 62


class Selector(NamedTuple):
    """One set of weights, and room to work in."""

    weights: Floats
    """Of the samples. With their mirror images' they sum to one."""
    mirror: float
    """A mirror image's weight over its sample's."""
    link_bits: int
    words: Ints
    bins: Ints
    block_weights: Ints
    keys: NDArray[np.int32]
    links: NDArray[np.uint32]
    members: Floats
    masses: Floats


@njit(cache=True, nogil=True)
def selector(weights, mirror):  # type: ignore[no-untyped-def]
    size, link_bits = len(weights), 1
    while size >> link_bits:
        link_bits += 1
    unit = 2.0 ** (_WORD_BITS - link_bits)
    words = np.empty(size, np.int64)
    for i in range(size):  # rounded up, so that a level that is met exactly counts as reached
        words[i] = np.int64(np.ceil(weights[i] * unit)) << link_bits | (i + 1)
    bins, block_weights = np.empty(_BINS, np.int64), np.empty(_BINS // _BLOCK, np.int64)
    keys, links = np.empty(size, np.int32), np.empty(size, np.uint32)
    members, masses = np.empty(2 * size), np.empty(2 * size)
    return Selector(
        weights, mirror, link_bits, words, bins, block_weights, keys, links, members, masses
    )


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def _find_keys(values, symmetric, keys):  # type: ignore[no-untyped-def]
    """Each sample's bin. With ``symmetric``, the mirror image of bin b is bin _BINS - 1 - b."""
    few = min(len(values), 256)
    centre, deviation = 0.0, 0.0
    for i in range(0 if symmetric else few):
        centre += values[i] / few
    for i in range(few):
        deviation += abs(values[i] - centre) / few
    half = _BINS // 2
    real = values.dtype.type
    middle, last = real(centre), real(half - 1)
    per_unit = real(min(half / (_REACH * deviation), 1e30))
    for i in range(len(values)):
        offset = values[i] - middle
        distance = abs(offset) * per_unit
        steps = np.int32(distance if distance < last else last)
        keys[i] = half + steps if offset >= 0 else half - 1 - steps


@njit(cache=True, nogil=True)
def _weighted_select(members, masses, count, wanted):  # type: ignore[no-untyped-def]
    """Quickselect: the least of the first ``count`` members whose weight up to it is ``wanted``."""
    pivot = 0.0
    while count:
        pivot = members[count >> 1]
        less, equal = 0.0, 0.0
        for i in range(count):
            less += masses[i] if members[i] < pivot else 0.0
            equal += masses[i] if members[i] == pivot else 0.0
        side = -1.0
        if less < wanted:
            if less + equal >= wanted:
                break
            wanted -= less + equal
            side = 1.0
        kept = np.uint64(0)
        for i in range(count):
            member = members[i]
            members[kept], masses[kept] = member, masses[i]
            kept += np.uint64(side * member > side * pivot)
        count = np.int64(kept)
    return pivot


@njit(cache=True, nogil=True)
def select_quantiles(values, work, levels, found):  # type: ignore[no-untyped-def]
    """The least values whose cumulative weights reach the ascending ``levels``."""
    weights, mirror, link_bits, words, bins, block_weights, keys, links, members, masses = work
    _find_keys(values, mirror > 0, keys)
    link_mask = (1 << link_bits) - 1
    for key in range(_BINS):
        bins[key] = 0
    for i in range(len(values)):
        place = np.uint32(keys[i])
        word = bins[place]
        links[i] = word
        bins[place] = (word & ~link_mask) + words[i]
    n_blocks = len(block_weights)
    for block in range(n_blocks):
        total = 0
        for key in range(_BLOCK):
            total += bins[np.uint64(block * _BLOCK + key)] >> link_bits
        block_weights[block] = total
    unit = 2.0 ** (_WORD_BITS - link_bits)
    block, below_block = 0, 0.0
    for at in range(len(levels)):
        wanted = (levels[at] - TIE) * unit
        while block < n_blocks - 1:
            weight = block_weights[block] + mirror * block_weights[n_blocks - 1 - block]
            if below_block + weight >= wanted:
                break
            below_block += weight
            block += 1
        key, below = block * _BLOCK, below_block
        while key < _BINS - 1:
            weight = (bins[key] >> link_bits) + mirror * (bins[_BINS - 1 - key] >> link_bits)
            if below + weight >= wanted:
                break
            below += weight
            key += 1
        count = 0
        for side in range(2 if mirror > 0 else 1):
            sign, share = (-1.0, mirror) if side else (1.0, 1.0)
            link = bins[_BINS - 1 - key if side else key] & link_mask
            while link:
                sample = np.uint64(link - 1)
                members[count] = sign * values[sample]
                masses[count] = share * weights[sample]
                count += 1
                link = links[sample] & link_mask
        found[at] = _weighted_select(members, masses, count, (wanted - below) / unit)
