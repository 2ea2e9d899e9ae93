"""Counts of forward regimes by backward regime key, and the probabilities they give."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numba import njit

from craft_stream.arrays import Floats, Ints
from craft_stream.model.snapshot import Stored, StoredForm

Key = tuple[int, ...]
BACKOFF_LEVELS = ("full", "subset", "similar", "unconditional")


class Estimate(NamedTuple):
    probabilities: Floats
    """(n_targets, n_classes): the smoothed p(class | key)."""
    overall: Floats
    """(n_targets, n_classes): the smoothed global class shares."""
    backoff: str
    support: float
    """The weight of origins behind it, at the backoff level used."""
    key_weights: dict[Key, float]
    """What an origin with each key counted for."""


@lru_cache(maxsize=4096)
def field_name(key: Key, target: int, label: int) -> str:
    """A count's name in Redis: ``0,2|1|0`` is key (0, 2), forward factor 1, class 0."""
    return f"{','.join(map(str, key))}|{target}|{label}"


class CorrespondenceCounts(Stored):
    """n(key, class) for each forward factor, over the library's origins. They give

        p(class | key) = (n(key, class) + α p(class)) / (n(key) + α)

    and a key with too few origins backs off to coarser ones (Vercellino, 2026).
    """

    form = StoredForm("correspondence_counts", "_totals", "tables")

    def __init__(self, keys: Ints, classes: Ints, n_classes: int) -> None:
        """Count origins with backward labels ``keys`` and forward labels ``classes``."""
        digits, n_targets = n_classes ** np.arange(keys.shape[1])[::-1], classes.shape[1]
        codes = sum(column * digit for column, digit in zip(keys.T, digits, strict=True))
        known = np.unique(codes)
        rows = known.searchsorted(codes) * n_classes
        counts = np.empty((len(known), n_targets, n_classes))
        for target, labels in enumerate(classes.T):
            tally = np.bincount(rows + labels, minlength=len(known) * n_classes)
            counts[:, target] = tally.reshape(-1, n_classes)
        self._totals = counts.sum(axis=0)
        known_keys = (known[:, None] // digits % n_classes).tolist()
        self.tables: dict[Key, Floats] = dict(zip(map(tuple, known_keys), counts, strict=True))

    def change(self, key: Key, classes: Sequence[int], by: int) -> dict[str, int]:
        """Returns the increments, by field name."""
        if key not in self.tables:
            self.tables[key] = np.zeros_like(self._totals)
        table, changes = self.tables[key], {}
        for target, label in enumerate(classes):
            table[target, label] += by
            self._totals[target, label] += by
            changes[field_name(key, target, label)] = by
        if by < 0 and not table[target, label] and not self.support(key):
            del self.tables[key]
        return changes

    def fields(self) -> dict[str, int]:
        return {
            field_name(key, target, label): int(count)
            for key, table in self.tables.items()
            for target, counts in enumerate(table.tolist())
            for label, count in enumerate(counts)
            if count
        }

    def support(self, key: Key) -> int:
        return int(sum(self.tables[key][0].tolist())) if key in self.tables else 0

    @property
    def observed_classes(self) -> list[int]:
        return [len(row) - row.count(0) for row in self._totals.tolist()]

    def estimate(
        self, key: Key, shrinkage: float, min_support: int, hamming_weights: Floats
    ) -> Estimate:
        backoff, key_weights = self._back_off(key, min_support, hamming_weights)
        if backoff == "full":
            counts = self.tables[key]
        else:
            counts = np.sum([self.tables[k] * w for k, w in sorted(key_weights.items())], axis=0)
        probabilities, overall = np.empty(counts.shape), np.empty(counts.shape)
        support = _smooth(counts, self._totals, float(shrinkage), probabilities, overall)
        return Estimate(probabilities, overall, backoff, support, key_weights)

    def _back_off(
        self, key: Key, min_support: int, hamming_weights: Floats
    ) -> tuple[str, dict[Key, float]]:
        """The first level whose support exceeds ``min_support``."""
        if self.support(key) > min_support:
            return "full", {key: 1.0}
        known = sorted(self.tables)
        supports = np.array([self.support(other) for other in known])
        agrees = np.array(known) == key
        for size in range(len(key) - 1, 0, -1):
            subsets = [agrees[:, kept].all(axis=1) for kept in combinations(range(len(key)), size)]
            best = max(subsets, key=lambda matches: supports[matches].sum())
            if supports[best].sum() > min_support:
                return "subset", {other: 1.0 for other, ok in zip(known, best, strict=True) if ok}
        kernel = np.exp(-((~agrees @ hamming_weights) ** 2))
        if kernel @ supports > min_support:
            return "similar", dict(zip(known, kernel.tolist(), strict=True))
        return "unconditional", dict.fromkeys(known, 1.0)


@njit(cache=True, nogil=True, error_model="numpy")
def _smooth(counts, totals, shrinkage, probabilities, overall):  # type: ignore[no-untyped-def]
    """Shrink ``counts`` towards the shares of the classes seen so far. Returns their support."""
    support = 0.0
    for count in counts[0]:
        support += count
    for target in range(len(totals)):
        mass = 0.0
        for total in totals[target]:
            mass += total + shrinkage if total else 0.0
        for label, total in enumerate(totals[target]):
            share = overall[target, label] = (total + shrinkage) / mass if total else 0.0
            shrunk = counts[target, label] + shrinkage * share
            probabilities[target, label] = shrunk / (support + shrinkage)
    return support


def entropy(probabilities: Sequence[float]) -> float:
    """In nats."""
    return 0.0 - sum([p * math.log(p) for p in probabilities if p > 0])
