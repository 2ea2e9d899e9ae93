"""Recurrent regimes of one profile space, and the assignment of new profiles to them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from craft_stream.arrays import Floats, Ints
from craft_stream.model.change_points import binary_segmentation, pelt
from craft_stream.model.correspondence import Key
from craft_stream.model.segments import cluster_segments, merge_segments, summarise_segments
from craft_stream.model.settings import ModelSettings
from craft_stream.model.snapshot import Stored
from craft_stream.model.subspace import MIN_SCALE
from craft_stream.model.svd import Basis


@dataclass(frozen=True, eq=False)
class FactorRegimes(Stored):
    """Mean, scale and share of segments of each regime of one factor."""

    means: tuple[float, ...]
    scales: tuple[float, ...]
    priors: tuple[float, ...]

    @cached_property
    def _terms(self) -> list[tuple[float, float, float, float]]:
        regimes = zip(self.means, self.scales, self.priors, strict=True)
        return [(mean, scale, prior, math.log(prior / scale)) for mean, scale, prior in regimes]

    def assign(self, score: float) -> int:
        """The highest Gaussian score; ties go to the nearer, the likelier, then the first."""
        ranked = []
        for label, (mean, scale, prior, height) in enumerate(self._terms):
            distance = abs(score - mean) / scale
            ranked.append((0.5 * distance * distance - height, distance, -prior, label))
        return min(ranked)[-1]

    def assign_all(self, scores: Floats) -> Ints:
        means, scales, _, heights = np.array(self._terms).T[:, :, None]
        distances = np.abs(scores - means) / scales
        misfits = 0.5 * distances * distances - heights
        labels = misfits.argmin(axis=0)
        for tied in np.flatnonzero((misfits == misfits.min(axis=0)).sum(axis=0) > 1):
            labels[tied] = self.assign(scores[tied])
        return labels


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

    basis: Basis
    factors: tuple[FactorRegimes, ...]
    origins: Ints
    """The bar number of each profile that it was fitted to."""
    labels: Ints
    """Their labels, (n_profiles, rank)."""

    def assign(self, profile: Floats) -> Key:
        scores = self.basis.scores(profile).tolist()
        return tuple([f.assign(score) for f, score in zip(self.factors, scores, strict=True)])

    def label(self, origin: int, profile: Floats) -> Key:
        """A profile that the fit saw keeps its fitted label; a later one is assigned."""
        if origin > self.origins[-1]:
            return self.assign(profile)
        return tuple(self.labels[self.origins.searchsorted(origin)].tolist())

    def label_all(self, origins: Ints, profiles: Floats) -> Ints:
        seen = origins.searchsorted(self.origins[-1], side="right")
        fitted = self.labels[self.origins.searchsorted(origins[:seen])]
        return np.vstack([fitted, *(self.assign(profile) for profile in profiles[seen:])])
