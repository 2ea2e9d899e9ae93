"""Fitting the regimes to the library, and the schedule on which that is done."""

from concurrent.futures import Executor, Future
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from craft_stream.arrays import Floats, Ints
from craft_stream.model.craft.library import Library, LibraryView, targets_of, volume_tilts
from craft_stream.model.craft.rank_rules import choose_rank
from craft_stream.model.craft.regimes import RegimeMap, fit_factor
from craft_stream.model.craft.svd import Basis, OnlineSVD
from craft_stream.model.craft.validation import Validation, validate
from craft_stream.model.craft.wide_svd import WideSVD
from craft_stream.model.settings import ModelSettings
from craft_stream.model.snapshot import Stored, StoredForm
from craft_stream.model.windows import take_columns

DRIFT_ANGLE = 45.0
"""Degrees between the online basis and the fitted one that bring a refit forward."""


@dataclass(frozen=True, eq=False)
class Extremeness(Stored):
    """How unusual a path is: the root mean square of its median-and-MAD scores."""

    form = StoredForm("extremeness", "medians", "inverse_spreads")

    medians: Floats
    inverse_spreads: Floats

    @classmethod
    def of(cls, shapes: Floats) -> "Extremeness":
        medians = np.median(shapes, axis=0).astype(float)
        spreads = 1.4826 * np.median(np.abs(shapes - medians), axis=0)
        return cls(medians, 1 / np.where(spreads > 0, spreads, np.inf))

    def scores(self, shapes: Floats) -> Floats:
        standard = np.multiply(shapes - self.medians, self.inverse_spreads, order="C")
        return np.sqrt((standard**2).mean(axis=(1, 2)))


@dataclass(frozen=True, eq=False)
class Fit(Stored):
    """The regimes of both profile spaces, frozen until the next refit."""

    form = StoredForm("fit", "backward", "forward", "validation", "extremeness")

    backward: RegimeMap
    forward: RegimeMap
    validation: Validation
    extremeness: Extremeness | None

    @property
    def bases(self) -> tuple[Basis, Basis]:
        return self.backward.basis, self.forward.basis

    def reindexed(self, n_symbols: int, columns: Ints) -> "Fit":
        """For other symbols: ``columns`` holds the place that each had among ``n_symbols``."""
        backward, forward = (
            replace(space, basis=space.basis.reindexed(n_symbols, columns))
            for space in (self.backward, self.forward)
        )
        extremeness = self.extremeness and Extremeness(
            take_columns(self.extremeness.medians, columns, 0.0),
            take_columns(self.extremeness.inverse_spreads, columns, 0.0),
        )
        return Fit(backward, forward, self.validation, extremeness)


def refit(window: LibraryView, settings: ModelSettings) -> Fit:
    """A pure function of its arguments, so it may run on any thread."""
    backward = _fit_space(
        window.backward_svd,
        np.append(window.numbers, [origin.number for origin in window.waiting]).astype(np.int64),
        np.vstack([window.backward, *(origin.backward for origin in window.waiting)]),
        settings,
        by_point=settings.adaptive,
    )
    targets = targets_of(window.shapes, settings)
    forward = _fit_space(window.forward_svd, window.numbers.copy(), targets, settings)
    weights = np.exp(volume_tilts(window.volumes, settings.volume_exponent))
    validation = validate(backward.labels[: len(targets)], forward.labels, weights, settings)
    extremeness = Extremeness.of(window.shapes) if settings.tail_penalty else None
    return Fit(backward, forward, validation, extremeness)


def _fit_space(
    svd: OnlineSVD | WideSVD,
    numbers: Ints,
    rows: Floats,
    settings: ModelSettings,
    by_point: bool = False,
) -> RegimeMap:
    """``by_point`` labels the past as today is labelled, without sight of its later bars."""
    basis = svd.converge([rows])
    scores = basis.scores(rows)
    factors, columns = zip(*(fit_factor(score, settings) for score in scores.T), strict=True)
    rank = choose_rank(settings.rank_rule, basis, scores, np.column_stack(columns))
    fitted = RegimeMap(
        basis.leading(rank), factors[:rank], numbers, np.column_stack(columns[:rank])
    )
    return replace(fitted, labels=fitted.assign_all(rows)) if by_point else fitted


class RefitSchedule(Stored):
    """When refits start and take effect. Both go by bar count, never by how long one takes."""

    form = StoredForm(
        "refit_schedule",
        *("_settings", "_work", "_reindexings", "_started", "_next_cause"),
        *("_drift_seen", "fitted_at", "cause", "count"),
    )

    def __init__(self, settings: ModelSettings) -> None:
        self._settings = settings
        self._work: Future[Fit] | Fit | None = None
        self._reindexings: list[tuple[int, Ints]] = []
        self._started = 0
        self._next_cause = "first"
        self._drift_seen = False
        self.fitted_at, self.cause, self.count = 0, "first", 0
        """The bar, the reason and the number of the fit in use."""

    def stored_fields(self) -> dict[str, Any]:
        return super().stored_fields() | {"work": self._result(), "reindexings": []}

    def _result(self) -> Fit | None:
        fit = self._work.result() if isinstance(self._work, Future) else self._work
        for n_symbols, columns in self._reindexings:
            fit = fit and fit.reindexed(n_symbols, columns)
        return fit

    def reindex(self, n_symbols: int, columns: Ints) -> None:
        """A fit under way is for the old symbols. It is moved over when it is ready."""
        if self._work is not None:
            self._reindexings.append((n_symbols, columns))

    @property
    def running(self) -> "Future[Fit] | None":
        return self._work if isinstance(self._work, Future) and not self._work.done() else None

    def bars_to_effect(self, bar: int) -> int | None:
        return None if self._work is None else self._started + self._settings.refit_lag - bar

    def note_drift(self) -> None:
        self._drift_seen = True

    def reason(self, bar: int, angle: float) -> str | None:
        """Why a fit after the first should start now, if one should."""
        age = bar - self._started
        if age >= self._settings.refit_every:
            return "schedule"
        if age < self._settings.refit_every / 4:  # a lasting drift must not refit at every bar
            return None
        return "drift" if self._drift_seen else "angle" if angle > DRIFT_ANGLE else None

    def start(self, bar: int, cause: str, library: Library, executor: Executor | None) -> None:
        if self._work is not None:
            return
        arguments = library.view(), self._settings
        self._work = executor.submit(refit, *arguments) if executor else refit(*arguments)
        self._started, self._next_cause, self._drift_seen = bar, cause, False

    def collect(self, bar: int) -> Fit | None:
        """The fit that takes effect at this bar. Waits for it if it is late."""
        if self.bars_to_effect(bar) != 0:
            return None
        fit = self._result()
        self._work, self._reindexings = None, []
        self.fitted_at, self.cause, self.count = self._started, self._next_cause, self.count + 1
        return fit
