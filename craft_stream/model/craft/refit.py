"""Fitting the regimes: a pure function of one window of the library."""

from dataclasses import dataclass, replace

import numpy as np

from craft_stream.arrays import Floats, Ints
from craft_stream.model.craft.library import Window, targets_of, volume_tilts
from craft_stream.model.craft.rank_rules import choose_rank
from craft_stream.model.craft.regimes import RegimeMap, fit_factor
from craft_stream.model.craft.svd import OnlineSVD
from craft_stream.model.craft.validation import Validation, validate
from craft_stream.model.settings import ModelSettings
from craft_stream.model.snapshot import Stored


@dataclass(frozen=True, eq=False)
class Extremeness(Stored):
    """How unusual a path is: the root mean square of its median-and-MAD scores."""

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
    backward: RegimeMap
    forward: RegimeMap
    validation: Validation
    extremeness: Extremeness | None


def refit(window: Window, settings: ModelSettings) -> Fit:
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
    svd: OnlineSVD, numbers: Ints, rows: Floats, settings: ModelSettings, by_point: bool = False
) -> RegimeMap:
    """``by_point`` labels the past as today is labelled, without sight of its later bars."""
    basis = svd.converge()
    scores = basis.scores(np.asarray(rows, float, order="F"))
    factors, columns = zip(*(fit_factor(score, settings) for score in scores.T), strict=True)
    rank = choose_rank(settings.rank_rule, basis, scores, np.column_stack(columns))
    fitted = RegimeMap(
        basis.leading(rank), factors[:rank], numbers, np.column_stack(columns[:rank])
    )
    return replace(fitted, labels=fitted.assign_all(rows)) if by_point else fitted
