"""Turns whitened residuals e into standardised returns z with today's dependence, and back.

    z = M Ψ^½ (I + B̃ B̃')^½ e / norm,        B̃ = Ψ^-½ B

Roots are symmetric, so each residual keeps its own symbol's skew and tails. ``norm`` gives each z
unit variance. Multiplying z by each symbol's own volatility would break a tight hedge, whose legs
must move by the same amount. M undoes that in the directions where Ψ has little variance:

    M = D⁻¹ ((I - P) D + P),        P = Σ over eigenvectors of v v' / (1 + (λ / 0.12)³)

D is diagonal, and holds each symbol's volatility over the one that its group shares.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np
from numba import njit

from craft_stream.arrays import Floats, Singles
from craft_stream.model.dependence.covariance import Correlations
from craft_stream.model.dependence.groups import Groups
from craft_stream.model.linalg import solve

SHOCK = 15.0
"""Volatilities past which a move is softened, so that a broken peg does not rule for years."""
_LARGEST_SHOCK = 50.0
_TIGHT = 0.12  # the eigenvalue at which P is a half
_TIGHT_FOR_JUMPS = 0.04  # only near twins share a symbol's jump
_LARGEST_RATIO = 4.0  # in D
_AGE_EDGES = 0, 8, 16, 32, 64, 128, 256, 512  # in rows, of the spans that are capped
_LARGEST_RMS = 1.9  # of e along a factor. 1.3 is usual, and a new factor has more.


class Colouring:
    def __init__(self, groups: Groups, correlations: Correlations, reference: Floats) -> None:
        """``reference`` is the log volatility that x was measured against."""
        self.groups = groups
        self.correlations = correlations
        values, vectors = correlations.eigenvalues, correlations.eigenvectors
        self._root, self._tight = np.empty(vectors.shape), np.empty(vectors.shape)
        self._norms = np.empty(values.shape)
        _decompose(values, vectors, correlations.factors, self._root, self._tight, self._norms)
        self._units = np.exp(reference) * correlations.spreads
        self.factors = correlations.factors
        """B̃, turned so that its columns are orthogonal: (n_groups, size, n_factors)."""
        self._stretches = np.empty(0)
        if self.factors.size:
            whitened = self._inverse_root @ correlations.factors
            flat = whitened.reshape(-1, whitened.shape[2])
            squares, turn = np.linalg.eigh(flat.T @ flat)
            self.factors = whitened @ turn
            self._stretches = np.sqrt(1 + np.maximum(squares, 0))

    @cached_property
    def _inverse_root(self) -> Floats:
        values, vectors = self.correlations.eigenvalues, self.correlations.eigenvectors
        return vectors / np.sqrt(values)[:, None] @ vectors.mT

    def matrices(self, volatility: Floats) -> Floats:
        """M Ψ^½ / norm for each row of ``volatility``: (n_groups, n_steps, size, size)."""
        n_groups, size = self.groups.members.shape
        matrices = np.empty((n_groups, len(volatility), size, size))
        groups = self.groups.members, self.groups.sizes
        _protect(self._root, self._tight, self._norms, *groups, self._units, volatility, matrices)
        return matrices

    def scores(self, residuals: Singles) -> Singles:
        """f, such that (I + B̃ B̃')^½ e = e + B̃ f. ``residuals`` is (n_symbols, n_rows)."""
        if not self.factors.size:
            return np.empty((0, residuals.shape[1]), np.float32)
        projection = self.groups.scatter(self.factors) / (1 + self._stretches)
        return projection.T.astype(np.float32) @ residuals

    def capped_scores(self, residuals: Singles) -> Singles:
        """``scores`` of a library, whose newest rows are those that the factors were fitted to.

        Among hundreds of symbols, those rows would score several times too high. So in each span
        of ages, the scores of factor k are scaled down until

            rms(f_k) ≤ 1.9 √((s_k - 1) / (s_k + 1)),        s_k = √(1 + |B̃_k|²)

        The root is the rms that independent residuals of unit variance would give.
        """
        scores = self.scores(residuals)
        if len(scores):
            cap = _LARGEST_RMS * np.sqrt((self._stretches - 1) / (self._stretches + 1))
            for newest, oldest in pairwise(_AGE_EDGES):
                span = scores[:, ::-1][:, newest:oldest]
                rms = np.sqrt((span**2).sum(axis=1) / max(span.shape[1], 1))
                span *= np.minimum(cap / (rms + 1e-12), 1)[:, None]
        return scores

    def whiten(self, standardised: Floats, matrices: Floats) -> Floats:
        """One row's e, given the ``matrices`` (n_groups, size, size) that were forecast for it."""
        values, vectors = self.correlations.eigenvalues, self.correlations.eigenvectors
        groups = self.groups.members, self.groups.sizes
        residuals = np.empty(len(standardised))
        _whiten(standardised, matrices, values, vectors, *groups, residuals)
        return self._without_factors(residuals) if self.factors.size else residuals

    def whiten_all(self, returns: Floats) -> Floats:
        """e of rows (n_symbols, n_rows) that are in units of ``spreads``."""
        shocks = self.groups.scatter(self._inverse_root @ self.groups.gather(returns))
        return self._without_factors(shocks).clip(-_LARGEST_SHOCK, _LARGEST_SHOCK)

    def colour_all(self, residuals: Singles) -> Floats:
        """The inverse of ``whiten_all``."""
        shocks = self.groups.gather(residuals) + self.factors @ self.scores(residuals)
        return self.groups.scatter(self._root @ shocks)

    def jump_matrices(self, volatility: Floats) -> Floats:
        """D⁻¹ (I - P) D for one bar, which spreads a symbol's jump to its near twins."""
        values, vectors = self.correlations.eigenvalues, self.correlations.eigenvectors
        kept = vectors * (1 - _tightness(values, _TIGHT_FOR_JUMPS))[:, None] @ vectors.mT
        ratios = np.empty(values.shape)
        groups = self.groups.members, self.groups.sizes
        _all_ratios(volatility, self._units, *groups, self._norms, ratios)
        ratios *= self._norms
        return kept * ratios[:, None] / ratios[..., None]

    def spread_jumps(self, jumps: Floats, volatility: Floats) -> Floats:
        spread = self.jump_matrices(volatility) @ self.groups.gather(jumps)[..., None]
        return self.groups.scatter(spread[..., 0])

    def _without_factors(self, shocks: Floats) -> Floats:
        factors = self.groups.scatter(self.factors)
        shrunk = factors / (self._stretches * (1 + self._stretches))
        return shocks - shrunk @ (factors.T @ shocks)


def _tightness(eigenvalues: Floats, half: float) -> Floats:
    return 1 / (1 + (eigenvalues / half) ** 3)


@njit(cache=True, nogil=True, error_model="numpy")
def softened(value):  # type: ignore[no-untyped-def]
    """Past SHOCK, a size s counts as SHOCK (1 + log(s / SHOCK)), up to 50."""
    if abs(value) <= SHOCK:
        return value
    return np.copysign(min(SHOCK * (1 + np.log(abs(value) / SHOCK)), _LARGEST_SHOCK), value)


@njit(cache=True, nogil=True, error_model="numpy")
def _decompose(values, vectors, factors, root, tight, norms):  # type: ignore[no-untyped-def]
    """Ψ^½, P, and the root of the diagonal of Ψ + B B'."""
    size = values.shape[1]
    roots, shares = np.empty(size), np.empty(size)
    for group in range(len(values)):
        for k in range(size):
            roots[k] = np.sqrt(values[group, k])
            shares[k] = 1 / (1 + (values[group, k] / _TIGHT) ** 3)
        for a in range(size):
            variance = 0.0
            for b in range(size):
                rooted, shared = 0.0, 0.0
                for k in range(size):
                    product = vectors[group, a, k] * vectors[group, b, k]
                    rooted += roots[k] * product
                    shared += shares[k] * product
                root[group, a, b], tight[group, a, b] = rooted, shared
                variance += rooted**2
            for loading in factors[group, a]:
                variance += loading**2
            norms[group, a] = np.sqrt(variance)


@njit(cache=True, nogil=True, error_model="numpy")
def _fill_ratios(volatility, units, members, norms, ratios):  # type: ignore[no-untyped-def]
    """The diagonal of D for one group. It is one for padding, and where nothing is known."""
    total, count = 0.0, 0
    for a in range(len(ratios)):
        ratios[a] = np.nan
        if a < len(members) and volatility[members[a]] > 0:
            ratios[a] = volatility[members[a]] / (units[members[a]] * norms[a])
        if not np.isnan(ratios[a]):
            total += np.log(ratios[a])
            count += 1
    shared = np.exp(total / count)
    for a in range(len(ratios)):
        ratio = 1.0 if np.isnan(ratios[a]) else ratios[a] / shared
        ratios[a] = min(max(ratio, 1 / _LARGEST_RATIO), _LARGEST_RATIO)


@njit(cache=True, nogil=True)
def _all_ratios(volatility, units, members, sizes, norms, ratios):  # type: ignore[no-untyped-def]
    for group, size in enumerate(sizes):
        _fill_ratios(volatility, units, members[group, :size], norms[group], ratios[group])


@njit(cache=True, nogil=True, error_model="numpy")
def _protect(root, tight, norms, members, sizes, units, volatility, matrices):  # type: ignore[no-untyped-def]
    """matrix[a, b] = (root[a, b] + Σ_c P[a, c] (1 - D[c]) root[c, b] / D[a]) / norm[a]"""
    width = root.shape[1]
    ratios = np.empty(width)
    for group, size in enumerate(sizes):
        for step in range(len(volatility)):
            _fill_ratios(volatility[step], units, members[group, :size], norms[group], ratios)
            for a in range(width):
                for b in range(width):
                    matrices[group, step, a, b] = root[group, a, b] / norms[group, a]
                for c in range(size):
                    share = tight[group, a, c] * (1 - ratios[c]) / (ratios[a] * norms[group, a])
                    for b in range(size):
                        matrices[group, step, a, b] += share * root[group, c, b]


@njit(cache=True, nogil=True, error_model="numpy")
def _whiten(standardised, matrices, values, vectors, members, sizes, residuals):  # type: ignore[no-untyped-def]
    """Solve each group's matrix. Shocks are softened in ways that keep their direction."""
    for group, size in enumerate(sizes):
        largest = 1e-300
        for symbol in members[group, :size]:
            largest = max(largest, abs(standardised[symbol]))
        shock, damping = np.empty(size), softened(largest) / largest
        for a in range(size):
            shock[a] = damping * standardised[members[group, a]]
        solve(matrices[group].copy(), shock)
        for k in range(values.shape[1]):
            along = 0.0
            for a in range(size):
                along += vectors[group, a, k] * shock[a]
            for a in range(size if values[group, k] < 2 * _TIGHT else 0):
                shock[a] += (softened(along) - along) * vectors[group, a, k]
        for a in range(size):
            residuals[members[group, a]] = shock[a]
