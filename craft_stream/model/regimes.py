"""Recurrent regimes of one profile space, and the assignment of new profiles to them."""

from dataclasses import dataclass

import numpy as np

from craft_stream.arrays import Floats, Ints
from craft_stream.model.change_points import binary_segmentation, pelt
from craft_stream.model.segments import cluster_segments, merge_segments, summarise_segments
from craft_stream.model.settings import ModelSettings
from craft_stream.model.snapshot import Stored
from craft_stream.model.svd import MIN_SCALE, Basis


@dataclass(frozen=True, eq=False)
class FactorRegimes(Stored):
    """Mean, scale and share of segments of each regime of one factor."""

    means: tuple[float, ...]
    scales: tuple[float, ...]
    priors: tuple[float, ...]

    def assign(self, scores: Floats) -> Ints:
        """The highest Gaussian score; ties go to the nearer, the likelier, then the first."""
        scales, priors = np.array(self.scales), np.array(self.priors)
        distances = np.abs(scores[:, None] - self.means) / scales
        fits = np.log(priors / scales) - 0.5 * distances**2
        return np.lexsort((np.broadcast_to(-priors, fits.shape), distances, -fits))[:, 0]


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

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(len(factor.means) for factor in self.factors)

    def assign(self, rows: Floats) -> Ints:
        scores = self.basis.scores(rows)
        labels = np.empty(scores.shape, dtype=np.int64)
        for i, factor in enumerate(self.factors):
            labels[:, i] = factor.assign(scores[:, i])
        return labels

    def label(self, origins: Ints, rows: Floats) -> Ints:
        """Profiles that the fit saw keep their fitted labels; later ones are assigned."""
        seen = int(np.searchsorted(origins, self.origins[-1], side="right"))
        if seen == 0:
            return self.assign(rows)
        fitted = self.labels[np.searchsorted(self.origins, origins[:seen])]
        return np.concatenate([fitted, self.assign(rows[seen:])])
