"""Recurrent regimes of one profile space, and the assignment of new profiles to them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba import njit

from craft_stream.arrays import Floats, Ints
from craft_stream.model.craft.change_points import (
    binary_segmentation,
    cluster_segments,
    merge_segments,
    pelt,
    summarise_segments,
)
from craft_stream.model.craft.correspondence import Key
from craft_stream.model.craft.svd import MIN_SCALE, Basis
from craft_stream.model.settings import ModelSettings
from craft_stream.model.snapshot import Stored, StoredForm
from craft_stream.risk.distribution import blocks

_MEAN, _SCALE, _PRIOR, _LOG_HEIGHT = range(4)  # a regime's terms


@dataclass(frozen=True, eq=False)
class FactorRegimes(Stored):
    """Mean, scale and share of segments of each regime of one factor."""

    form = StoredForm("factor_regimes", "means", "scales", "priors")

    means: tuple[float, ...]
    scales: tuple[float, ...]
    priors: tuple[float, ...]

    def terms(self, count: int) -> list[tuple[float, float, float, float]]:
        """Mean, scale, prior and log height of ``count`` regimes. Any extra ones never win."""
        regimes = zip(self.means, self.scales, self.priors, strict=True)
        terms = [(mean, scale, prior, math.log(prior / scale)) for mean, scale, prior in regimes]
        return terms + [(0.0, 1.0, 0.0, -math.inf)] * (count - len(terms))


@njit(cache=True, nogil=True, error_model="numpy")
def likeliest(profiles, mean, projection, terms, labels):  # type: ignore[no-untyped-def]
    """Label each profile on each factor, by the regime with the highest Gaussian score.

    The score is log(prior / scale) - ((factor score - mean) / scale)² / 2.
    Ties go to the nearer, the likelier, then the first.
    """
    for row in range(len(profiles)):
        for factor in range(len(terms)):
            score = 0.0
            for column in range(len(mean)):
                score += (profiles[row, column] - mean[column]) * projection[column, factor]
            least, nearest, commonest, labels[row, factor] = np.inf, np.inf, 0.0, 0
            for label in range(terms.shape[1]):
                distance = abs(score - terms[factor, label, _MEAN]) / terms[factor, label, _SCALE]
                prior = terms[factor, label, _PRIOR]
                misfit = 0.5 * distance * distance - terms[factor, label, _LOG_HEIGHT]
                wins_tie = distance < nearest or (distance == nearest and prior > commonest)
                if misfit < least or (misfit == least and wins_tie):
                    least, nearest, commonest, labels[row, factor] = misfit, distance, prior, label


def fit_factor(scores: Floats, settings: ModelSettings) -> tuple[FactorRegimes, Ints]:
    """A factor's regimes, and the regime of the segment that holds each score."""
    if scores.std() < 1e-6:  # nothing but rounding: the window has lower rank
        scores = np.zeros_like(scores)
    detect = pelt if settings.segmentation == "pelt" else binary_segmentation
    ends = merge_segments(scores, detect(scores, settings.min_segment), settings.min_segment)
    clusters = cluster_segments(summarise_segments(scores, ends), settings.regimes)
    labels = np.repeat(clusters, np.diff(ends, prepend=0))
    sizes = np.bincount(labels)
    means = np.bincount(labels, scores) / sizes
    variances = np.bincount(labels, (scores - means[labels]) ** 2) / np.maximum(sizes - 1, 1)
    regimes = FactorRegimes(
        means=tuple(means.tolist()),
        scales=tuple(np.maximum(np.sqrt(variances), MIN_SCALE).tolist()),
        priors=tuple((np.bincount(clusters) / len(clusters)).tolist()),
    )
    return regimes, labels


@dataclass(frozen=True, eq=False)
class RegimeMap(Stored):
    """The paper's R_B or R_F, frozen at a refit."""

    form = StoredForm("regime_map", "basis", "factors", "origins", "labels", derived=("_terms",))

    basis: Basis
    factors: tuple[FactorRegimes, ...]
    origins: Ints
    """The bar number of each profile that it was fitted to."""
    labels: Ints
    """Their labels, (n_profiles, rank)."""

    @cached_property
    def _terms(self) -> Floats:
        count = max(len(factor.means) for factor in self.factors)
        return np.array([factor.terms(count) for factor in self.factors])

    def assign_all(self, profiles: Floats) -> Ints:
        basis, labels = self.basis, np.empty((len(profiles), len(self.factors)), np.int64)
        for part in blocks(*profiles.shape):
            rows = profiles[part].astype(float, "C")
            likeliest(rows, basis.mean, basis.projection, self._terms, labels[part])
        return labels

    def assign(self, profile: Floats) -> Key:
        basis, labels = self.basis, np.empty((1, len(self.factors)), np.int64)
        likeliest(profile[None].astype(float), basis.mean, basis.projection, self._terms, labels)
        return tuple(labels.tolist()[0])

    def label(self, origin: int, profile: Floats) -> Key:
        """A profile that the fit saw keeps its fitted label; a later one is assigned."""
        if origin > self.origins[-1]:
            return self.assign(profile)
        return tuple(self.labels[self.origins.searchsorted(origin)].tolist())

    def label_all(self, origins: Ints, profiles: Floats) -> Ints:
        seen = origins.searchsorted(self.origins[-1], side="right")
        fitted = self.labels.take(self.origins.searchsorted(origins[:seen]), axis=0)
        return np.concatenate([fitted, self.assign_all(profiles[seen:])])
