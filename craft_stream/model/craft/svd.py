"""The leading singular vectors of a standardised sliding window, kept up to date by row."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba import njit

from craft_stream.arrays import Floats, Ints
from craft_stream.model.linalg import diagonalise
from craft_stream.model.snapshot import Stored, StoredForm
from craft_stream.model.windows import take_columns
from craft_stream.risk.distribution import blocks

MIN_SCALE = 1e-8
"""The paper's s_min: the least standard deviation of a column, and of a regime."""

_SHIFT = 1e-4
_SPARE_VECTORS = 4  # tracked beyond the rank, which speeds convergence when values are close
_MAX_STEPS = 200
_WIDE = 500  # columns, past which half as many steps are spent on factors that nearly tie


@dataclass(frozen=True, eq=False)
class Basis(Stored):
    """A row's factor scores are ((row - mean) / scale) @ loadings."""

    form = StoredForm(
        "basis",
        "mean",
        "scale",
        "loadings",
        "variances",
        "total_variance",
        derived=("projection", "spanned"),
    )

    mean: Floats
    scale: Floats
    loadings: Floats
    """(n_columns, rank), orthonormal."""
    variances: Floats
    """Of the scores: the squared singular values over n - 1."""
    total_variance: float

    @cached_property
    def projection(self) -> Floats:
        return self.loadings / self.scale[:, None]

    @cached_property
    def spanned(self) -> Floats:
        """The loadings that carry variance, as rows. The others point anywhere."""
        return self.loadings.T[: np.count_nonzero(self.variances > 1e-9)].copy()

    def scores(self, rows: Floats) -> Floats:
        parts = (np.asarray(rows[part], float, order="F") for part in blocks(*rows.shape))
        return np.vstack([(part - self.mean) @ self.projection for part in parts])

    def reindexed(self, n_symbols: int, columns: Ints) -> "Basis":
        """For other symbols. A new one counts for nothing until the next refit."""

        def moved(values: Floats, fill: float) -> Floats:
            by_symbol = values.reshape(-1, n_symbols, *values.shape[1:])
            return take_columns(by_symbol, columns, fill, 1).reshape(-1, *values.shape[1:])

        arrays = moved(self.mean, 0.0), moved(self.scale, 1.0), moved(self.loadings, 0.0)
        return Basis(*arrays, self.variances, self.total_variance)

    def leading(self, rank: int) -> "Basis":
        loadings = np.ascontiguousarray(self.loadings[:, :rank])
        return Basis(self.mean, self.scale, loadings, self.variances[:rank], self.total_variance)


def first_vectors(n_columns: int, rank: int) -> Floats:
    """Orthonormal rows that point nowhere in particular."""
    width = min(rank + _SPARE_VECTORS, n_columns)
    start = np.random.default_rng(0).standard_normal((n_columns, width))
    return np.linalg.qr(start)[0].T.copy()


def seeded(vectors: Floats, basis: Basis) -> Floats:
    """As many orthonormal rows, the first of which span the basis."""
    return np.linalg.qr(np.vstack([basis.spanned, vectors])[: len(vectors)].T)[0].T.copy()


def signed(vectors: Floats) -> Floats:
    """Rows as loadings, each with its largest entry positive."""
    loadings = vectors.T
    largest = loadings[np.abs(loadings).argmax(axis=0), np.arange(len(vectors))]
    return np.ascontiguousarray(loadings * np.sign(largest))


class OnlineSVD(Stored):
    """The leading eigenvectors of the window's correlation matrix R.

    They are the right singular vectors of its standardised rows. R is kept as running sums, and
    each bar takes one step of subspace iteration, V ← orthonormalise(R V), from the last bar's
    vectors (Golub and Van Loan, Matrix Computations, section 8.2).
    """

    form = StoredForm(
        "online_svd",
        *("rank", "count", "_anchor", "_sums", "_products", "_peak"),
        *("_changes", "_cancelled", "_vectors", "variances", "scale", "total_variance"),
    )

    def __init__(self, n_columns: int, rank: int) -> None:
        self.rank = min(rank, n_columns)
        self.count = 0
        self._anchor = np.zeros(n_columns)
        self._sums = np.zeros(n_columns)
        self._products = np.zeros((n_columns, n_columns))
        self._peak = np.zeros(n_columns)
        self._changes, self._cancelled = 0, False
        self._vectors = first_vectors(n_columns, self.rank)
        self.variances = np.zeros(len(self._vectors))
        self.scale = np.full(n_columns, MIN_SCALE)
        self.total_variance = 0.0

    def add(self, row: Floats) -> None:
        self._change(row, 1)

    def remove(self, row: Floats) -> None:
        self._change(row, -1)

    def _change(self, row: Floats, sign: int) -> None:
        self.count += sign
        self._changes += 1
        add_row(row, self._anchor, float(sign), self._sums, self._products)

    @property
    def needs_anchor(self) -> bool:
        """Rounding has had time to build up, or the sums cancelled when large rows left."""
        return self._cancelled or self._changes > 16 * self.count + 1000

    def seed(self, basis: Basis) -> None:
        self._vectors = seeded(self._vectors, basis)

    def anchor(self, parts: list[Floats]) -> None:
        """Recompute the moments from the window's rows, which come in parts."""
        rows = np.array(np.vstack(parts), float, order="C")
        self.count = len(rows)
        if not self.count:
            return
        self._anchor = rows.mean(axis=0)
        shifted = rows - self._anchor
        self._sums = shifted.sum(axis=0)
        self._products = shifted.T @ shifted
        self._peak = self._products.diagonal().copy()
        self._changes, self._cancelled = 0, False

    def step(self) -> None:
        """One subspace step towards the current window's singular vectors."""
        if self.count >= 2:
            moments = self.count, self._sums, self._products, self._peak
            self.total_variance, self._cancelled = subspace_step(
                *moments, self.scale, self._vectors, self.variances
            )

    def explained(self, rank: int) -> float:
        total = self.total_variance
        return min(sum(self.variances.tolist()[:rank]) / total, 1.0) if total else 0.0

    def angle_to(self, basis: Basis) -> float:
        """The largest principal angle between the tracked subspace and a basis, in degrees."""
        return largest_angle(self._vectors, basis.spanned)

    def copy(self) -> "OnlineSVD":
        twin = object.__new__(OnlineSVD)
        for name, value in vars(self).items():
            setattr(twin, name, value.copy() if isinstance(value, np.ndarray) else value)
        return twin

    def converge(self, parts: list[Floats]) -> Basis:
        """Step until the leading vectors stop moving. The moments stand in for the ``parts``."""
        for _ in range(_MAX_STEPS if len(self.scale) <= _WIDE else _MAX_STEPS // 2):
            before = self._vectors[: self.rank].copy()
            self.step()
            moved = np.abs(self._vectors[: self.rank] - before).max(axis=1)
            if (moved * np.minimum(self.variances[: self.rank], 1.0)).max() < 1e-9:
                break
        return Basis(
            mean=self._anchor + self._sums / self.count,
            scale=self.scale.copy(),
            loadings=signed(self._vectors[: self.rank]),
            variances=self.variances[: self.rank].copy(),
            total_variance=self.total_variance,
        )


@njit(cache=True, nogil=True)
def add_row(values, anchor, sign, sums, products):  # type: ignore[no-untyped-def]
    """With x = values - anchor: sums += sign x, and products += sign x x'."""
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
    total, cancelled = 0.0, False
    for i in range(size):
        peak[i] = max(peak[i], products[i, i])
        cancelled |= products[i, i] < 1e-6 * peak[i]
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
    return total, cancelled


@njit(cache=True, nogil=True)
def largest_angle(vectors, basis):  # type: ignore[no-untyped-def]
    """In degrees, between the rows of ``basis`` and as many leading rows of ``vectors``.

    Its squared sine is the top eigenvalue of I - O O', with O the overlaps of the two.
    """
    rank = len(basis)
    overlaps, left = np.zeros((rank, rank)), np.empty((rank, rank))
    for a in range(rank):
        for b in range(min(rank, len(vectors))):
            overlaps[a, b] = _dot(basis[a], vectors[b])
    for a in range(rank):
        for b in range(rank):
            left[a, b] = (a == b) - _dot(overlaps[a], overlaps[b])
    diagonalise(left, np.empty((rank, 0)))
    squared_sine = 0.0
    for a in range(rank):
        squared_sine = max(squared_sine, left[a, a])
    return np.degrees(np.arcsin(min(np.sqrt(squared_sine), 1.0)))
