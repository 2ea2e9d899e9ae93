"""Rules for how many factors to keep. Each picks between one and the factors on offer."""

import numpy as np

from craft_stream.arrays import Floats, Ints
from craft_stream.model.craft.svd import Basis

EXPLAINED_SHARE = 0.8
STRONG_REGIMES = 0.25


def explained_variance(basis: Basis) -> int:
    """The fewest factors that explain 80% of the variance."""
    short = np.cumsum(basis.variances) < EXPLAINED_SHARE * basis.total_variance
    return min(int(short.sum()) + 1, len(short))


def kaiser(basis: Basis) -> int:
    """Factors with more variance than one standardised column."""
    return max(int((basis.variances > 1).sum()), 1)


def elbow(basis: Basis) -> int:
    """The factors before the point of the scree plot that lies furthest below its chord."""
    values = basis.variances
    return max(int((np.linspace(values[0], values[-1], len(values)) - values).argmax()), 1)


def bic(basis: Basis, n_rows: int) -> int:
    """Schwarz's criterion for probabilistic PCA."""
    n_columns = len(basis.mean)
    ranks = np.arange(1, len(basis.variances) + 1)
    values = np.maximum(basis.variances, 1e-12)
    left = n_columns - ranks
    noise = np.maximum((basis.total_variance - np.cumsum(values)) / np.maximum(left, 1), 1e-12)
    parameters = n_columns * ranks - ranks * (ranks - 1) / 2
    deviance = n_rows * (np.cumsum(np.log(values)) + left * np.log(noise))
    return int((deviance + parameters * np.log(n_rows)).argmin()) + 1


def regime_strength(scores: Floats, labels: Ints) -> int:
    """The leading factors whose regimes account for a quarter of their variance."""
    for rank, (score, label) in enumerate(zip(scores.T, labels.T, strict=True)):
        means = np.bincount(label, score) / np.maximum(np.bincount(label), 1)
        if means[label].var() <= STRONG_REGIMES * score.var():
            return max(rank, 1)
    return scores.shape[1]


def choose_rank(rule: str, basis: Basis, scores: Floats, labels: Ints) -> int:
    if rule == "fixed":
        return len(basis.variances)
    votes = {
        "variance": explained_variance(basis),
        "bic": bic(basis, len(scores)),
        "elbow": elbow(basis),
        "kaiser": kaiser(basis),
        "strength": regime_strength(scores, labels),
    }
    return int(np.median(list(votes.values()))) if rule == "hybrid" else votes[rule]
