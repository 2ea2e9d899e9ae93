"""Change points in the mean and variance of a series, and clusters of the segments between them.

Both searches minimise the sum over segments of n log(variance + floor), plus a penalty for
each change, on the series scaled to unit variance. They return the segments' ends.
"""

import numpy as np
from numba import njit
from scipy.cluster.hierarchy import fcluster, linkage

from craft_stream.arrays import Floats, Ints

VARIANCE_FLOOR = 1e-6  # flat prices are common, and log 0 would reward them without bound
LONGEST_SEGMENT = 500  # bounds PELT's candidates, which on calm data are never pruned
SIMILAR_MEANS = 0.25  # in pooled standard deviations
SIMILAR_VARIANCES = 1.5  # as a ratio


def penalty(length: int) -> float:
    """Schwarz's criterion: a change adds a place, a mean and a variance."""
    return 3 * float(np.log(length))


def _running_sums(series: Floats) -> tuple[Floats, Floats]:
    centred = series - series.mean()
    standard = np.concatenate([[0.0], centred / (centred.std() or 1.0)])
    return np.cumsum(standard), np.cumsum(standard**2)


def pelt(series: Floats, shortest: int) -> Ints:
    """Pruned exact linear time search (Killick, Fearnhead and Eckley, 2012)."""
    previous = np.zeros(len(series) + 1, dtype=np.int64)
    longest = max(LONGEST_SEGMENT, 2 * shortest)
    _search(*_running_sums(series), shortest, longest, penalty(len(series)), previous)
    ends = [len(series)]
    while previous[ends[-1]]:
        ends.append(previous[ends[-1]])
    return np.array(ends[::-1], dtype=np.int64)


@njit(cache=True, nogil=True, error_model="numpy")
def _search(sums, squares, shortest, longest, change_cost, previous):  # type: ignore[no-untyped-def]
    """best[t] = min over s of best[s] + cost(s, t) + penalty; ``previous[t]`` is that s."""
    best, totals = np.empty(len(sums)), np.empty(len(sums))
    starts = np.empty(len(sums), np.int64)
    best[0] = 0.0
    count = 0
    for end in range(shortest, len(sums)):
        newest = end - shortest
        if newest == 0 or newest >= shortest:
            starts[count] = newest
            count += 1
        least = np.inf
        for i in range(count):
            start = starts[i]
            length = end - start
            mean = (sums[end] - sums[start]) / length
            variance = max((squares[end] - squares[start]) / length - mean * mean, 0.0)
            totals[i] = best[start] + length * np.log(variance + VARIANCE_FLOOR)
            if totals[i] < least:
                least, previous[end] = totals[i], start
        best[end] = least + change_cost
        kept = 0
        for i in range(count):
            if totals[i] <= best[end] and end - starts[i] < longest:
                starts[kept] = starts[i]
                kept += 1
        count = kept


def binary_segmentation(series: Floats, shortest: int) -> Ints:
    """Split at the best point for as long as a split gains more than the penalty."""
    sums, squares = _running_sums(series)

    def cost(start: Ints | int, end: Ints | int) -> Floats:
        length = np.subtract(end, start)
        variance = (squares[end] - squares[start]) / length - (
            (sums[end] - sums[start]) / length
        ) ** 2
        return length * np.log(np.maximum(variance, 0.0) + VARIANCE_FLOOR)

    ends, unsplit = [], [(0, len(series))]
    while unsplit:
        start, end = unsplit.pop()
        cuts = np.arange(start + shortest, end - shortest + 1)
        gains = cost(start, end) - cost(start, cuts) - cost(cuts, end)
        if len(cuts) and gains.max() > penalty(len(series)):
            cut = int(cuts[gains.argmax()])
            unsplit += [(start, cut), (cut, end)]
        else:
            ends.append(end)
    return np.array(sorted(ends), dtype=np.int64)


def merge_segments(series: Floats, ends: Ints, shortest: int) -> Ints:
    """Left to right, join a segment to the one before when either is short or they are alike."""
    centred = series - series.mean()
    floor = VARIANCE_FLOOR * (float(centred.var()) or 1.0)
    bounds = [0, *ends.tolist()]
    sums = dict(zip(bounds, [0.0, *np.cumsum(centred)[ends - 1].tolist()], strict=True))
    squares = dict(zip(bounds, [0.0, *np.cumsum(centred**2)[ends - 1].tolist()], strict=True))

    def moments(start: int, end: int) -> tuple[float, float]:
        mean = (sums[end] - sums[start]) / (end - start)
        return mean, max((squares[end] - squares[start]) / (end - start) - mean**2, 0.0) + floor

    kept = bounds[:2]
    for end in bounds[2:]:
        start, middle = kept[-2:]
        left_mean, left_var = moments(start, middle)
        right_mean, right_var = moments(middle, end)
        pooled = (left_var + right_var) / 2
        means_alike = (left_mean - right_mean) ** 2 < SIMILAR_MEANS**2 * pooled
        alike = means_alike and 1 / SIMILAR_VARIANCES < left_var / right_var < SIMILAR_VARIANCES
        if alike or min(middle - start, end - middle) < shortest:
            kept[-1] = end
        else:
            kept.append(end)
    return np.array(kept[1:], dtype=np.int64)


def summarise_segments(series: Floats, ends: Ints) -> Floats:
    """(n_segments, 5): mean, variance, length, first value and last value."""
    lengths = np.diff(ends, prepend=0)
    starts = ends - lengths
    means = np.add.reduceat(series, starts) / lengths
    squares = np.add.reduceat((series - np.repeat(means, lengths)) ** 2, starts)
    variances = squares / np.maximum(lengths - 1, 1)
    return np.column_stack([means, variances, lengths, series[starts], series[ends - 1]])


def cluster_segments(summaries: Floats, most: int) -> Ints:
    """Ward clusters of the standardised summaries, numbered by rising mean."""
    if len(summaries) <= most:
        clusters = np.arange(len(summaries))
    else:
        spread = summaries.std(axis=0)
        standard = (summaries - summaries.mean(axis=0)) / np.where(spread > 0, spread, 1.0)
        clusters = fcluster(linkage(standard, "ward"), most, "maxclust") - 1
    means, lengths = summaries[:, 0], summaries[:, 2]
    centres = np.bincount(clusters, means * lengths) / np.bincount(clusters, lengths)
    return np.argsort(np.argsort(centres, kind="stable"))[clusters]
