"""The online SVD for profiles with too many columns to keep their square correlation matrix."""

from copy import copy

import numpy as np
from numba import njit

from craft_stream.arrays import Floats
from craft_stream.model.craft.svd import (
    MIN_SCALE,
    Basis,
    first_vectors,
    largest_angle,
    seeded,
    signed,
)
from craft_stream.model.snapshot import Stored, StoredForm

_ANCHOR_AFTER = 250  # rows added or removed
_KRYLOV_DEPTH = 5
_MOST_ROUNDS = 8
_TOLERANCE = 1e-5  # of an eigenvector's residual, over its eigenvalue
_LEAST_VARIANCE = 1e-6


class WideSVD(Stored):
    """Has the methods of ``OnlineSVD``. It keeps only C Q, the covariance C times a few probes Q.

    That is updated row by row. With D the columns' deviations and Y = D⁻¹ C Q, the tracked vectors
    are those of Nyström's approximation of the correlation matrix, Y (Q'C Q)⁻¹ Y'. Now and then the
    probes move to the tracked vectors, which is one step of subspace iteration. A refit works on
    the rows themselves, by block Lanczos (Golub and Van Loan, Matrix Computations, section 10.3).
    """

    form = StoredForm(
        "wide_svd",
        *("rank", "count", "_sums", "_squares", "_probes", "_images", "_changes", "_vectors"),
        *("variances", "scale", "total_variance"),
    )

    def __init__(self, n_columns: int, rank: int) -> None:
        self.rank = rank
        self.count = 0
        self._sums, self._squares = np.zeros(n_columns), np.zeros(n_columns)
        self._vectors = first_vectors(n_columns, rank)
        self._probes = self._vectors.copy()
        self._images: Floats = np.zeros(self._probes.shape)
        """Σ over rows x of (Q'x) x'"""
        self._changes = 0
        self.variances = np.zeros(len(self._vectors))
        self.scale = np.ones(n_columns)
        self.total_variance = 0.0

    def add(self, row: Floats) -> None:
        self._change(row, 1)

    def remove(self, row: Floats) -> None:
        self._change(row, -1)

    def _change(self, row: Floats, sign: int) -> None:
        self.count += sign
        self._changes += 1
        state = self._sums, self._squares, self._images
        _add_row(row.astype(float), float(sign), self._probes, *state)

    @property
    def needs_anchor(self) -> bool:
        return self._changes > min(_ANCHOR_AFTER, self.count // 8)

    def seed(self, basis: Basis) -> None:
        self._vectors = seeded(self._vectors, basis)

    def anchor(self, parts: list[Floats]) -> None:
        """Move the probes to the tracked vectors, and recompute all from the window's rows."""
        self.count, self._changes = sum(map(len, parts)), 0
        self._sums = np.sum([rows.sum(axis=0, dtype=float) for rows in parts], axis=0)
        self._squares = np.sum([np.einsum("ij,ij->j", rows, rows) for rows in parts], 0, float)
        self._measure_columns()
        self._probes = self._vectors / np.where(self.scale > MIN_SCALE, self.scale, np.inf)
        self._images = _products(parts, self._probes)

    def _measure_columns(self) -> None:
        count = max(self.count, 2)
        variances = np.maximum(self._squares - self._sums**2 / count, 0) / (count - 1)
        # What rounding leaves of a constant column is no variance.
        moves = variances > 1e-6 * self._squares / count + MIN_SCALE**2
        self.scale = np.where(moves, np.sqrt(variances), MIN_SCALE)
        self.total_variance = float(np.count_nonzero(moves))

    def _covariance_times(self, probes: Floats, images: Floats) -> Floats:
        centred = images - np.outer(probes @ self._sums / self.count, self._sums)
        return np.where(self.scale > MIN_SCALE, centred / (self.count - 1), 0.0)

    def step(self) -> None:
        if self.count < 2:
            return
        self._measure_columns()
        images = self._covariance_times(self._probes, self._images)
        values, turn = np.linalg.eigh(images @ self._probes.T)
        least = max(_LEAST_VARIANCE * values[-1], 1e-30)
        roots = (turn / np.sqrt(np.where(values > least, values, np.inf))).T @ images / self.scale
        values, turn = np.linalg.eigh(roots @ roots.T)
        self.variances = np.maximum(values[::-1], 0.0)
        found = self.variances > _LEAST_VARIANCE
        self._vectors = self._vectors.copy()
        self._vectors[found] = (turn[:, ::-1][:, found] / np.sqrt(self.variances[found])).T @ roots

    def explained(self, rank: int) -> float:
        total = self.total_variance
        return min(float(self.variances[:rank].sum()) / total, 1.0) if total else 0.0

    def angle_to(self, basis: Basis) -> float:
        return largest_angle(self._vectors, basis.spanned)

    def copy(self) -> "WideSVD":
        twin = copy(self)
        twin._sums = self._sums.copy()  # the only array that a refit reads and a later row changes
        return twin

    def converge(self, parts: list[Floats]) -> Basis:
        """The batch SVD of the window's rows, starting from the tracked vectors."""
        vectors = np.linalg.qr(self._vectors.T)[0].T
        for _ in range(_MOST_ROUNDS):
            space, images = self._krylov_space(parts, vectors)
            values, turn = np.linalg.eigh((space @ images.T + images @ space.T) / 2)
            values, turn = values[::-1][: self.rank], turn[:, ::-1][:, : len(vectors)].T
            vectors = turn @ space
            residuals = turn[: self.rank] @ images - values[:, None] * vectors[: self.rank]
            if (np.linalg.norm(residuals, axis=1) < _TOLERANCE * np.maximum(values, 1)).all():
                break
        loadings, variances = signed(vectors[: self.rank]), np.maximum(values, 0.0)
        return Basis(self._sums / self.count, self.scale, loadings, variances, self.total_variance)

    def _krylov_space(self, parts: list[Floats], vectors: Floats) -> tuple[Floats, Floats]:
        """Orthonormal rows that span V, R V, R² V and so on, and their products with R."""
        space, images = vectors, np.empty((0, vectors.shape[1]))
        while True:
            probes = np.where(self.scale > MIN_SCALE, space[len(images) :] / self.scale, 0.0)
            newest = self._covariance_times(probes, _products(parts, probes)) / self.scale
            images = np.vstack([images, newest])
            if len(images) == _KRYLOV_DEPTH * len(vectors):
                return space, images
            extended = np.linalg.qr(np.vstack([space, newest]).T)[0].T
            space = np.vstack([space, extended[len(space) :]])


def _products(parts: list[Floats], probes: Floats) -> Floats:
    """Q'X'X in the rows' own precision, so that they are never copied."""
    images = np.zeros(probes.shape)
    for rows in parts:
        images += (probes.astype(rows.dtype) @ rows.T) @ rows
    return images


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _add_row(row, sign, probes, sums, squares, images):  # type: ignore[no-untyped-def]
    for i in range(len(row)):
        sums[i] += sign * row[i]
        squares[i] += sign * row[i] ** 2
    for a in range(len(probes)):
        score = 0.0
        for i in range(len(row)):
            score += probes[a, i] * row[i]
        for i in range(len(row)):
            images[a, i] += sign * score * row[i]
