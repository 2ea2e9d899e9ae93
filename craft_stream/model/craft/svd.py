"""The leading singular vectors of a standardised sliding window, kept up to date by row."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from craft_stream.arrays import Floats
from craft_stream.model.craft.subspace import MIN_SCALE, add_row, largest_angle, subspace_step
from craft_stream.model.snapshot import Stored

_SPARE_VECTORS = 4  # tracked beyond the rank, which speeds convergence when values are close
_MAX_STEPS = 200
_WIDE = 500  # columns, past which half as many steps are spent on factors that nearly tie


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

    @cached_property
    def projection(self) -> Floats:
        return self.loadings / self.scale[:, None]

    @cached_property
    def spanned(self) -> Floats:
        """The loadings that carry variance, as rows. The others point anywhere."""
        return self.loadings.T[: np.count_nonzero(self.variances > 1e-9)].copy()

    def scores(self, rows: Floats) -> Floats:
        return (rows - self.mean) @ self.projection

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
        self._changes, self._bared = 0, False
        width = min(self.rank + _SPARE_VECTORS, n_columns)
        start = np.random.default_rng(0).standard_normal((n_columns, width))
        self._vectors = np.linalg.qr(start)[0].T.copy()
        self.variances = np.zeros(width)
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
        """Rounding has had time to build up, or a column's bulk has left and bared it."""
        return self._bared or self._changes > 16 * self.count + 1000

    def anchor(self, rows: Floats) -> None:
        """Recompute the moments from the window's rows."""
        rows = np.array(rows, float, order="C")
        self._anchor = rows.mean(axis=0)
        shifted = rows - self._anchor
        self._sums = shifted.sum(axis=0)
        self._products = shifted.T @ shifted
        self._peak = self._products.diagonal().copy()
        self._changes, self._bared = 0, False

    def step(self) -> None:
        """One subspace step towards the current window's singular vectors."""
        if self.count >= 2:
            moments = self.count, self._sums, self._products, self._peak
            self.total_variance, self._bared = subspace_step(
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

    def converge(self) -> Basis:
        """Step until the leading vectors stop moving. Each one's largest entry is positive."""
        for _ in range(_MAX_STEPS if len(self.scale) <= _WIDE else _MAX_STEPS // 2):
            before = self._vectors[: self.rank].copy()
            self.step()
            moved = np.abs(self._vectors[: self.rank] - before).max(axis=1)
            if (moved * np.minimum(self.variances[: self.rank], 1.0)).max() < 1e-9:
                break
        loadings = self._vectors[: self.rank].T
        largest = loadings[np.abs(loadings).argmax(axis=0), np.arange(self.rank)]
        return Basis(
            mean=self._anchor + self._sums / self.count,
            scale=self.scale.copy(),
            loadings=np.ascontiguousarray(loadings * np.sign(largest)),
            variances=self.variances[: self.rank].copy(),
            total_variance=self.total_variance,
        )
