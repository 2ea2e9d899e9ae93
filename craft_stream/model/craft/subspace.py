"""The compiled arithmetic of the online SVD."""

import numpy as np
from numba import njit

MIN_SCALE = 1e-8
"""The paper's s_min: the least scale of a column, and of a regime."""

_SHIFT = 1e-4


@njit(cache=True, nogil=True)
def add_row(values, anchor, sign, sums, products):  # type: ignore[no-untyped-def]
    row = np.empty(len(values))
    for i in range(len(row)):
        row[i] = values[i] - anchor[i]
    for i in range(len(row)):
        signed = sign * row[i]
        sums[i] += signed
        for j in range(len(row)):
            products[i, j] += signed * row[j]


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _dot(left, right):  # type: ignore[no-untyped-def]
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@njit(cache=True, nogil=True, error_model="numpy")
def subspace_step(count, sums, products, peak, scale, vectors, variances):  # type: ignore[no-untyped-def]
    """Multiply the vectors by the correlation matrix, rotate them apart, and orthonormalise."""
    width, size = vectors.shape
    scaled, image = np.empty((width, size)), np.empty((width, size))
    total, bared = 0.0, False
    for i in range(size):
        peak[i] = max(peak[i], products[i, i])
        bared |= products[i, i] < 1e-6 * peak[i]
        variance = max(products[i, i] - sums[i] * sums[i] / count, 0.0) / (count - 1)
        scale[i] = max(np.sqrt(variance), MIN_SCALE)
        total += variance / (scale[i] * scale[i])
        for a in range(width):
            scaled[a, i] = vectors[a, i] / scale[i]
    for a in range(width):
        variances[a] = _dot(sums, scaled[a]) / count
    for i in range(size):
        for a in range(width):
            centred = _dot(products[i], scaled[a]) - sums[i] * variances[a]
            # The small shift keeps the vectors independent when the window has low rank.
            image[a, i] = centred / (scale[i] * (count - 1)) + _SHIFT * vectors[a, i]
    for a in range(width):
        # One Jacobi sweep, the larger value first, so that close values part at once.
        for b in range(a + 1, width):
            gap = _dot(vectors[a], image[a]) - _dot(vectors[b], image[b])
            turn = 0.5 * np.arctan2(2 * _dot(vectors[a], image[b]), gap)
            cos, sin = np.cos(turn), np.sin(turn)
            for rows in (vectors, image):
                for i in range(size):
                    left, right = rows[a, i], rows[b, i]
                    rows[a, i], rows[b, i] = cos * left + sin * right, cos * right - sin * left
        variances[a] = max(_dot(vectors[a], image[a]) - _SHIFT, 0.0)
        for b in range(a):
            overlap = _dot(image[a], vectors[b])
            for i in range(size):
                image[a, i] -= overlap * vectors[b, i]
        length = np.sqrt(_dot(image[a], image[a]))
        for i in range(size if length > 0 else 0):
            vectors[a, i] = image[a, i] / length
    return total, bared


@njit(cache=True, nogil=True, error_model="numpy")
def largest_angle(vectors, basis):  # type: ignore[no-untyped-def]
    """In degrees, between the rows of ``basis`` and as many leading rows of ``vectors``.

    Its squared sine is the top eigenvalue of I - OO', with O the overlaps of the two. That
    is the limit of the k-th root of the trace of the k-th power, reached here by squaring.
    """
    rank = len(basis)
    overlaps, power = np.empty((rank, rank)), np.empty((rank, rank))
    for a in range(rank):
        for b in range(rank):
            overlaps[a, b] = _dot(basis[a], vectors[b])
    log_top, root = 0.0, 1.0
    for squaring in range(30):
        trace = 0.0
        for a in range(rank):
            for b in range(rank):
                product = _dot(overlaps[a], overlaps[b])
                power[a, b] = product if squaring else (a == b) - product
            trace += power[a, a]
        if trace <= 0:
            return 0.0
        log_top, root = log_top + root * np.log(trace), root / 2
        for a in range(rank):
            for b in range(rank):
                overlaps[a, b] = power[a, b] / trace
    return np.degrees(np.arcsin(min(np.exp(log_top / 2), 1.0)))
