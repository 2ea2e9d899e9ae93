"""CRAFT itself: keeps the library and its regimes current, and weighs the analogs."""

from concurrent.futures import Executor
from copy import copy
from typing import Any

import numpy as np

from craft_stream.arrays import Floats
from craft_stream.model.craft.correspondence import BACKOFF_LEVELS, Estimate, Key, entropy
from craft_stream.model.craft.labelling import CountChanges, Labelling
from craft_stream.model.craft.library import Library, Origin
from craft_stream.model.craft.refit import RefitSchedule
from craft_stream.model.craft.weights import analog_weights, effective_origins
from craft_stream.model.settings import ModelSettings
from craft_stream.model.snapshot import Stored, StoredForm

NO_CHANGES = CountChanges(False, {})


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
        self._today = np.zeros(settings.window * n_symbols)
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
        to_next_origin = max(2 * self._settings.window - 1 - unbroken, 0)
        for_origins = to_next_origin + self._origins_short() if self._origins_short() > 0 else 0
        return max(for_origins + self._settings.refit_lag, self._settings.warmup - self.bars)

    def _origins_short(self) -> int:
        settings = self._settings
        # A clean warm-up gives this many. Half will do, so that a gap or a halt need not delay it.
        clean = settings.warmup - 2 * settings.window - settings.refit_lag
        return min(max(clean // 2, 10), settings.history) - len(self.library)

    def update(
        self,
        today: Origin,
        usable: bool,
        matured: Floats | None,
        drifted: bool,
        executor: Executor | None,
    ) -> CountChanges:
        """``usable``: today may become an analog. ``matured``: the due origin's future."""
        if drifted:
            self.schedule.note_drift()
        self.bars, self._today = today.number, today.backward
        changes = NO_CHANGES
        if usable:
            self.library.open(today)
        if matured is not None:
            origin = self.library.admit(matured)
            if self.labelling:
                changes = self.labelling.add_newest(origin, matured)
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

    def _refit_cause(self) -> str | None:
        if self.labelling:
            return self.schedule.reason(self.bars, max(self._angles))
        warm = self.bars >= self._settings.warmup - self._settings.refit_lag
        return "first" if warm and self._origins_short() <= 0 else None

    def _adopt(self) -> bool:
        if fit := self.schedule.collect(self.bars):
            self.labelling = Labelling(fit, self.library, self._settings)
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

    def diagnostics(self, labelling: Labelling, weights: Floats) -> dict[str, Any]:
        fit, estimate, library = labelling.fit, self.estimate, self.library
        forecasts = sum(self._backoffs.values())
        rows = zip(estimate.probabilities.tolist(), fit.forward.factors, strict=True)
        probabilities = [row[: len(factor.means)] for row, factor in rows]
        return {
            "labels": list(self._key),
            "class_probabilities": probabilities,
            "backoff": estimate.backoff,
            "backoff_shares": {name: count / forecasts for name, count in self._backoffs.items()},
            "keys": len(labelling.counts.tables),
            "classes": labelling.counts.observed_classes,
            "key_support": labelling.counts.support(self._key),
            "backoff_support": estimate.support,
            "shrinkage": fit.validation.shrinkage,
            "entropy": [entropy(row) for row in probabilities],
            "effective_paths": effective_origins(weights),
            "effective_targets": 1 / sum([w * w for w in fit.validation.target_weights.tolist()]),
            "validation": {name: copy(value) for name, value in fit.validation.accuracies.items()},
            "explained_variance": {
                "backward": library.backward_svd.explained(len(fit.backward.factors)),
                "forward": library.forward_svd.explained(len(fit.forward.factors)),
            },
            "basis_angle": {"backward": self._angles[0], "forward": self._angles[1]},
            "refit_age": self.bars - self.schedule.fitted_at,
            "refit_cause": self.schedule.cause,
            "refits": self.schedule.count,
        }
