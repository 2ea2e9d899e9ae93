"""From the change points of one factor to recurrent clusters of its segments."""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

from craft_stream.arrays import Floats, Ints
from craft_stream.model.craft.change_points import VARIANCE_FLOOR

SIMILAR_MEANS = 0.25  # in pooled standard deviations
SIMILAR_VARIANCES = 1.5  # as a ratio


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
        (left_mean, left_var), (right_mean, right_var) = (
            moments(start, middle),
            moments(middle, end),
        )
        alike = (left_mean - right_mean) ** 2 < SIMILAR_MEANS**2 * (
            left_var + right_var
        ) / 2 and 1 / SIMILAR_VARIANCES < left_var / right_var < SIMILAR_VARIANCES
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
