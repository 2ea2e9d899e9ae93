"""What a symbol with no price has probably done, given what the others did."""

from typing import NamedTuple

import numpy as np

from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.model.dependence.colouring import Colouring
from craft_stream.model.snapshot import Stored, StoredForm
from craft_stream.model.windows import take_columns

_DEGREES_OF_FREEDOM = 5
_MEAN_ABSOLUTE_T = 0.949
_LOG_RATE_BOUNDS = -3.0, 1.0
_LARGEST_FALL = -0.95


class Conditional(NamedTuple):
    """The missing symbols' z is mean + own @ u + shared @ v, for independent white u and v."""

    means: Floats
    """(n_symbols,)"""
    own: Floats
    """(n_groups, size, size)"""
    shared: Floats
    """(n_groups, size, n_factors)"""
    variances: Floats
    """(n_symbols,)"""


def conditional(
    colouring: Colouring, matrices: Floats, standardised: Floats, missing: Bools
) -> Conditional:
    """The Gaussian conditional law, for a covariance of Ψ + B B' with Ψ = A A' and B = A B̃.

    The factors are estimated from the observed symbols o, and then each group's missing symbols m
    from what is left of its observed ones:

        F = (I + B_o' Ψ_oo⁻¹ B_o)⁻¹        f = F B_o' Ψ_oo⁻¹ z_o        G = Ψ_mo Ψ_oo⁻¹
        mean = B_m f + G (z_o - B_o f)     covariance = Ψ_mm - G Ψ_om + (B_m - G B_o) F (...)'
    """
    groups = colouring.groups
    observed = groups.gather(~missing)
    both = observed[:, None] & observed[..., None]
    blocks, factors = matrices @ matrices.mT, matrices @ colouring.factors
    precision = np.linalg.inv(np.where(both, blocks, np.eye(blocks.shape[1]))) * both
    gains = blocks @ precision
    seen = groups.gather(np.where(missing, 0.0, standardised))[..., None]
    values, vectors = np.linalg.eigh(blocks - gains @ blocks)
    own = vectors * np.sqrt(np.maximum(values, 0))[:, None] @ vectors.mT
    means, shared = gains @ seen, factors - gains @ factors
    if factors.size:
        weighted = (precision @ factors).reshape(-1, factors.shape[2])
        information = np.eye(factors.shape[2]) + weighted.T @ factors.reshape(weighted.shape)
        uncertainty = np.linalg.inv(information)
        means += shared @ (uncertainty @ (weighted.T @ seen.reshape(-1, 1)))
        shared = shared @ np.linalg.cholesky((uncertainty + uncertainty.T) / 2)
    variances = (own**2).sum(axis=2) + (shared**2).sum(axis=2)
    return Conditional(groups.scatter(means[..., 0]), own, shared, groups.scatter(variances))


def draw(law: Conditional, colouring: Colouring, seed: int) -> Floats:
    """One z for every symbol, with Student's t noise. The same seed gives the same draw."""
    random = np.random.default_rng(seed)
    own = random.standard_t(_DEGREES_OF_FREEDOM, (*law.own.shape[:2], 1))
    shared = random.standard_t(_DEGREES_OF_FREEDOM, (law.shared.shape[2], 1))
    noise = (law.own @ own + law.shared @ shared)[..., 0] / _MEAN_ABSOLUTE_T
    return law.means + colouring.groups.scatter(noise)


class Silence(Stored):
    """The mean and the variance of each symbol's unseen move since its last price.

    A silent bar adds its conditional variance, times a rate that is learnt from the moves at which
    the symbol came back. The rate is near one for a hole in the data, and small for a shut market.
    """

    form = StoredForm("silence", "means", "variances", "_log_rates", "_comebacks", "_compounds")

    def __init__(self, n_symbols: int, compounds: bool) -> None:
        self.means = np.zeros(n_symbols)
        self.variances = np.zeros(n_symbols)
        """In squared mean absolute returns, as σ² is."""
        self._log_rates = np.zeros(n_symbols)
        self._comebacks = np.zeros(n_symbols)
        self._compounds = compounds

    def update(
        self, moves: Floats, means: Floats, variances: Floats, silent: Bools, back: Bools
    ) -> Floats:
        """Add a bar's conditional ``means`` and ``variances`` of returns to those ``silent``.

        Returns, for those ``back``, the part of their move that is typical of this one bar.
        """
        expected = self.means + means
        if self._compounds:
            expected = np.maximum(expected + self.means * means, _LARGEST_FALL)
        surprises = (moves - expected) / (1 + expected if self._compounds else 1)
        total = np.maximum(self.variances + variances, 1e-300)
        ratios = np.minimum(np.abs(surprises) / np.sqrt(total), 4.0)
        self._comebacks += back
        steps = (
            2 * self.variances / total * (ratios - 1) * np.maximum(1 / (self._comebacks + 6), 0.02)
        )
        self._log_rates = np.clip(self._log_rates + np.where(back, steps, 0.0), *_LOG_RATE_BOUNDS)
        self.means = np.where(silent, expected, 0.0)
        self.variances = np.where(silent, self.variances + np.exp(self._log_rates) * variances, 0.0)
        return means + surprises * np.sqrt(variances / total)

    def keep_only(self, silent: Bools) -> None:
        self.means = np.where(silent, self.means, 0.0)
        self.variances = np.where(silent, self.variances, 0.0)

    def reindex(self, columns: Ints) -> None:
        self.means = take_columns(self.means, columns, 0.0)
        self.variances = take_columns(self.variances, columns, 0.0)
        self._log_rates = take_columns(self._log_rates, columns, 0.0)
        self._comebacks = take_columns(self._comebacks, columns, 0.0)
