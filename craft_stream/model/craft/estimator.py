"""CRAFT itself: keeps the library and its regimes current, and weighs the analogs."""

from collections.abc import Callable
from concurrent.futures import Executor
from copy import copy
from functools import partial
from typing import Any

import numpy as np

from craft_stream.arrays import Floats, Ints
from craft_stream.model.craft.correspondence import BACKOFF_LEVELS, Estimate, Key, entropy
from craft_stream.model.craft.labelling import CountChanges, Labelling
from craft_stream.model.craft.library import Library, NewProfiles
from craft_stream.model.craft.refit import Fit, RefitSchedule
from craft_stream.model.craft.weights import analog_weights
from craft_stream.model.settings import ModelSettings
from craft_stream.model.snapshot import Stored, StoredForm

NO_CHANGES = CountChanges(False, {})


def bars_until_ready(settings: ModelSettings, bars: int, n_origins: int, unbroken: int) -> int:
    """Before the first refit has begun."""
    short = _origins_short(settings, n_origins)
    for_origins = max(2 * settings.window - 1 - unbroken, 0) + short if short > 0 else 0
    return max(for_origins + settings.refit_lag, settings.warmup - bars)


def _origins_short(settings: ModelSettings, n_origins: int) -> int:
    # A clean warm-up gives this many. Half will do, so that a gap or a halt need not delay it.
    clean = settings.warmup - 2 * settings.window - settings.refit_lag
    return min(max(clean // 2, 10), settings.history) - n_origins


class Estimator(Stored):
    """Conditional Regime Analog Forecasting with Trajectories (Vercellino, 2026).

    It labels today's backward profile with a regime key, and weighs each past origin by how
    likely its forward regimes are given that key, and by how like today its backward profile is.
    """

    form = StoredForm(
        "estimator",
        *("_settings", "library", "schedule", "labelling", "bars"),
        *("_today", "_angles", "_key", "_backoffs"),
        derived=("estimate",),
    )

    def __init__(self, n_symbols: int, settings: ModelSettings) -> None:
        self._settings = settings
        self.library = Library(n_symbols, settings)
        self.schedule = RefitSchedule(settings)
        self.labelling: Labelling | None = None
        self.bars = 0
        self._today = np.zeros(settings.window * n_symbols, self.library.backward.rows.dtype)
        self._angles = [0.0, 0.0]
        self._key: Key = ()
        self._backoffs = dict.fromkeys(BACKOFF_LEVELS, 0)

    def derive(self) -> None:
        if self.labelling:
            self.estimate = self._estimate(self.labelling)

    def bars_until_ready(self, unbroken: int) -> int:
        """If no gap comes. ``unbroken`` counts the returns since the last one."""
        if self.labelling:
            return 0
        if (left := self.schedule.bars_to_effect(self.bars)) is not None:
            return left
        return bars_until_ready(self._settings, self.bars, len(self.library), unbroken)

    def update(
        self, new: NewProfiles | None, drifted: bool, executor: Executor | None
    ) -> CountChanges:
        """``new`` is None for a bar that had nothing to teach."""
        self.bars += 1
        if drifted:
            self.schedule.note_drift()
        changes = self._add(new) if new else NO_CHANGES
        self.library.track()
        self._measure_angles()
        replaced = self._adopt()
        if cause := self._refit_cause():
            self.schedule.start(self.bars, cause, self.library, executor)
            replaced |= self._adopt()
        if not self.labelling:
            return changes
        self._key = self.labelling.fit.backward.assign(self._today)
        self.estimate = self._estimate(self.labelling)
        self._backoffs[self.estimate.backoff] += 1
        return CountChanges(True, self.labelling.counts.fields()) if replaced else changes

    def replace_profiles(
        self, backward: Floats, forward: Floats, today: Floats, columns: Ints
    ) -> None:
        """After the past has been corrected, or the symbols have changed to these ``columns``."""
        n_symbols = len(self._today) // self._settings.window
        self._today = today
        self.library.refill(backward, forward)
        self.schedule.reindex(n_symbols, columns)
        fit = self.labelling.fit.reindexed(n_symbols, columns) if self.labelling else None
        self.library.restart_svds(len(columns), fit.bases if fit else None)
        if fit:
            self.labelling = Labelling(fit, self.library, self._settings)
            self._key = fit.backward.assign(today)
            self.derive()

    def _add(self, new: NewProfiles) -> CountChanges:
        library, self._today = self.library, new.today.backward
        if new.breaks:
            library.drop_waiting()
        is_due = library.due(new.today.number) is not None
        if new.is_usable:
            library.open(new.today)
        if not is_due:
            return NO_CHANGES
        origin = library.admit(new.forward)
        return self.labelling.add_newest(origin, new.forward) if self.labelling else NO_CHANGES

    def _refit_cause(self) -> str | None:
        if self.labelling:
            return self.schedule.reason(self.bars, max(self._angles))
        warm = self.bars >= self._settings.warmup - self._settings.refit_lag
        return "first" if warm and _origins_short(self._settings, len(self.library)) <= 0 else None

    def _adopt(self) -> bool:
        if fit := self.schedule.collect(self.bars):
            self.labelling = Labelling(fit, self.library, self._settings)
            self.library.seed_svds(fit.bases)
            self._measure_angles()
        return fit is not None

    def _measure_angles(self) -> None:
        if self.labelling:
            self._angles = [
                self.library.backward_svd.angle_to(self.labelling.fit.backward.basis),
                self.library.forward_svd.angle_to(self.labelling.fit.forward.basis),
            ]

    def _estimate(self, labelling: Labelling) -> Estimate:
        chosen = labelling.fit.validation
        return labelling.counts.estimate(
            self._key, chosen.shrinkage, self._settings.min_support, chosen.hamming_weights
        )

    def weights(self, labelling: Labelling) -> Floats:
        return analog_weights(self.library, labelling, self.estimate, self._today, self._settings)

    def diagnostics(self, labelling: Labelling, weights: Floats) -> Callable[[], dict[str, Any]]:
        """As they are now, to be put together when they are asked for."""
        fit, counts, library = labelling.fit, labelling.counts, self.library
        today = {
            "labels": list(self._key),
            "keys": len(counts.tables),
            "classes": counts.observed_classes,
            "key_support": counts.support(self._key),
            "explained_variance": {
                "backward": library.backward_svd.explained(len(fit.backward.factors)),
                "forward": library.forward_svd.explained(len(fit.forward.factors)),
            },
            "basis_angle": dict(zip(("backward", "forward"), self._angles, strict=True)),
            "refit_age": self.bars - self.schedule.fitted_at,
            "refit_cause": self.schedule.cause,
            "refits": self.schedule.count,
        }
        return partial(_diagnostics, today, fit, self.estimate, self._backoffs.copy(), weights)


def _diagnostics(
    today: dict[str, Any], fit: Fit, estimate: Estimate, backoffs: dict[str, int], weights: Floats
) -> dict[str, Any]:
    forecasts = sum(backoffs.values())
    rows = zip(estimate.probabilities.tolist(), fit.forward.factors, strict=True)
    probabilities = [row[: len(factor.means)] for row, factor in rows]
    return today | {
        "class_probabilities": probabilities,
        "backoff": estimate.backoff,
        "backoff_shares": {name: count / forecasts for name, count in backoffs.items()},
        "backoff_support": estimate.support,
        "shrinkage": fit.validation.shrinkage,
        "entropy": [entropy(row) for row in probabilities],
        "effective_paths": 1 / float(weights @ weights),
        "effective_targets": 1 / sum([w * w for w in fit.validation.target_weights.tolist()]),
        "validation": {name: copy(value) for name, value in fit.validation.accuracies.items()},
    }
