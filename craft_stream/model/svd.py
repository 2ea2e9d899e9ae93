"""The leading singular vectors of a standardised sliding window, kept up to date by row."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from craft_stream.arrays import Floats
from craft_stream.model.snapshot import Stored

MIN_SCALE = 1e-8
"""The paper's s_min: the least scale of a column, and of a regime."""

_SPARE_VECTORS = 4  # tracked beyond the rank, which speeds convergence when values are close
_MAX_STEPS = 200


@dataclass(frozen=True, eq=False)
class Basis(Stored):
    """Centre, scale and loadings of a profile matrix."""

    mean: Floats
    scale: Floats
    loadings: Floats
    """(n_columns, rank), orthonormal."""
    variances: Floats
    """Of the scores: the squared singular values over n - 1."""
    total_variance: float

    def scores(self, rows: Floats) -> Floats:
        projection = self.loadings / self.scale[:, None]
        return rows @ projection - self.mean @ projection

    def leading(self, rank: int) -> "Basis":
        loadings = np.ascontiguousarray(self.loadings[:, :rank])
        return Basis(self.mean, self.scale, loadings, self.variances[:rank], self.total_variance)


class OnlineSVD(Stored):
    """Running moments, and a warm-started subspace iteration on their correlation matrix."""

    def __init__(self, n_columns: int, rank: int) -> None:
        self.rank = min(rank, n_columns)
        self.count = 0
        self._anchor = np.zeros(n_columns)
        self._sums = np.zeros(n_columns)
        self._products = np.zeros((n_columns, n_columns))
        self._peak = np.zeros(n_columns)
        self._changes = 0
        width = min(self.rank + _SPARE_VECTORS, n_columns)
        start = np.random.default_rng(0).standard_normal((n_columns, width))
        self._vectors = np.ascontiguousarray(np.linalg.qr(start)[0])
        self.variances = np.zeros(width)
        self.scale = np.full(n_columns, MIN_SCALE)
        self.total_variance = 0.0

    def add(self, row: Floats) -> None:
        self._change(row, 1)

    def remove(self, row: Floats) -> None:
        self._change(row, -1)

    def _change(self, row: Floats, sign: int) -> None:
        shifted = row - self._anchor
        self.count += sign
        self._changes += 1
        self._sums += sign * shifted
        blas.dger(sign, shifted, shifted, a=self._products.T, overwrite_a=True)

    @property
    def needs_anchor(self) -> bool:
        """Rounding has had time to build up, or a column's bulk has left and bared it."""
        squares = self._products.diagonal()
        return self._changes > 16 * self.count + 1000 or bool((squares < 1e-6 * self._peak).any())

    def anchor(self, rows: Floats) -> None:
        """Recompute the moments from the window's rows."""
        self._anchor = rows.mean(axis=0)
        shifted = rows - self._anchor
        self._sums = shifted.sum(axis=0)
        self._products = shifted.T @ shifted
        self._peak = self._products.diagonal().copy()
        self._changes = 0

    def step(self) -> None:
        """One subspace step towards the current window's singular vectors."""
        if self.count < 2:
            return
        squares = self._products.diagonal()
        np.maximum(self._peak, squares, out=self._peak)
        offset = self._sums / self.count
        variance = np.maximum(squares - self._sums * offset, 0.0) / (self.count - 1)
        self.scale = np.maximum(np.sqrt(variance), MIN_SCALE)
        self.total_variance = float(variance @ self.scale**-2)
        inverse = (1 / (self.scale * np.sqrt(self.count - 1)))[:, None]
        scaled = self._vectors * inverse
        image = (self._products @ scaled - offset[:, None] * (self._sums @ scaled)) * inverse
        values, rotation, _ = lapack.dsyev(self._vectors.T @ image)
        # The small shift keeps the vectors independent when the window has low rank.
        image = (image + 1e-6 * self._vectors) @ rotation[:, ::-1]
        vectors = lapack.dorgqr(*lapack.dgeqrf(image)[:2])[0]
        agreement = np.einsum("ij,ij->j", vectors, self._vectors)
        self._vectors = np.multiply(vectors, np.copysign(1.0, agreement), order="C")
        self.variances = np.maximum(values[::-1], 0.0)

    def explained(self, rank: int) -> float:
        total = self.total_variance
        return min(float(self.variances[:rank].sum()) / total, 1.0) if total else 0.0

    def angle_to(self, basis: Basis) -> float:
        """The largest principal angle between the tracked subspace and a basis, in degrees."""
        rank = int(np.count_nonzero(basis.variances > 1e-9))
        if rank == 0:
            return 0.0
        overlap = basis.loadings[:, :rank].T @ self._vectors[:, :rank]
        least = lapack.dsyev(overlap.T @ overlap, compute_v=0)[0][0]
        return float(np.degrees(np.arccos(np.sqrt(min(max(least, 0.0), 1.0)))))

    def copy(self) -> "OnlineSVD":
        twin = object.__new__(OnlineSVD)
        for name, value in vars(self).items():
            setattr(twin, name, value.copy() if isinstance(value, np.ndarray) else value)
        return twin

    def converge(self) -> Basis:
        """Step until the leading vectors stop moving. Each one's largest entry is positive."""
        for _ in range(_MAX_STEPS):
            before = self._vectors[:, : self.rank]
            self.step()
            moved = np.abs(self._vectors[:, : self.rank] - before).max(axis=0)
            if (moved * np.minimum(self.variances[: self.rank], 1.0)).max() < 1e-9:
                break
        loadings = self._vectors[:, : self.rank]
        largest = loadings[np.abs(loadings).argmax(axis=0), np.arange(self.rank)]
        return Basis(
            mean=self._anchor + self._sums / self.count,
            scale=self.scale,
            loadings=loadings * np.sign(largest),
            variances=self.variances[: self.rank],
            total_variance=self.total_variance,
        )
