"""How well the correspondence predicts the last fifth of the library from the rest."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from craft_stream.arrays import Floats, Ints
from craft_stream.model.craft.correspondence import CorrespondenceCounts
from craft_stream.model.settings import ModelSettings
from craft_stream.model.snapshot import Stored, StoredForm

HELD_OUT = 0.2
SHRINKAGE_GRID = (0.1, 1.0, 5.0, 20.0, 100.0, 500.0)
_LEAST_SKILL = 0.01  # so that no factor's weight falls to nothing on one validation block


@dataclass(frozen=True, eq=False)
class Validation(Stored):
    """What a refit chose on its held-out origins, and how well it predicted them."""

    form = StoredForm("validation", "shrinkage", "target_weights", "hamming_weights", "accuracies")

    shrinkage: float
    target_weights: Floats
    """Of the forward factors, summing to one."""
    hamming_weights: Floats
    """Of the backward factors, averaging one."""
    accuracies: dict[str, Any]


def validate(keys: Ints, classes: Ints, weights: Floats, settings: ModelSettings) -> Validation:
    """``weights`` are the origins' observation weights, which the weighted accuracies use."""
    split = len(keys) - max(round(HELD_OUT * len(keys)), 1)
    actual, weights = classes[split:], weights[split:]

    def predict(factors: list[int], shrinkage: float) -> Floats:
        table = CorrespondenceCounts(keys[:split, factors], classes[:split], settings.regimes)
        held_out = [tuple(key) for key in keys[split:, factors].tolist()]
        unit = np.ones(len(factors))
        known = {
            key: table.estimate(key, shrinkage, settings.min_support, unit).probabilities
            for key in set(held_out)
        }
        return np.array([known[key] for key in held_out])

    def log_loss(probabilities: Floats) -> float:
        given = np.take_along_axis(probabilities, actual[:, :, None], axis=2)
        return -float(np.log(np.maximum(given, 1e-6)).mean())

    def skill(probabilities: Floats) -> Floats:
        """Balanced accuracy above chance, for each target."""
        hits = probabilities.argmax(axis=2) == actual
        chance = [1 / len(np.unique(column)) for column in actual.T]
        return np.maximum(_balanced(hits, actual, np.ones(len(hits))) - chance, _LEAST_SKILL)

    every = list(range(keys.shape[1]))
    shrinkage = settings.shrinkage
    if "shrinkage" in settings.validated:
        shrinkage = min(SHRINKAGE_GRID, key=lambda alpha: log_loss(predict(every, alpha)))
    probabilities = predict(every, shrinkage)
    targets: Floats = np.ones(classes.shape[1])
    hamming: Floats = np.ones(len(every))
    if "targets" in settings.validated:
        targets = skill(probabilities)
    if "hamming" in settings.validated:
        hamming = np.array([skill(predict([factor], shrinkage)).mean() for factor in every])
    hits = probabilities.argmax(axis=2) == actual
    accuracies = {
        "accuracy": hits.mean(axis=0).tolist(),
        "balanced": _balanced(hits, actual, np.ones(len(hits))).tolist(),
        "weighted": np.average(hits, axis=0, weights=weights).tolist(),
        "weighted_balanced": _balanced(hits, actual, weights).tolist(),
        "joint": float(hits.all(axis=1).mean()),
    }
    return Validation(shrinkage, targets / targets.sum(), hamming / hamming.mean(), accuracies)


def _balanced(hits: Any, actual: Ints, weights: Floats) -> Floats:
    """Recall averaged over the classes that occur, for each target."""
    recalls = []
    for hit, label in zip(hits.T, actual.T, strict=True):
        mass = np.bincount(label, weights)
        recalls.append((np.bincount(label, weights * hit)[mass > 0] / mass[mass > 0]).mean())
    return np.array(recalls)
