"""The composite weight of each analog: regime compatibility times similarity."""

import math

import numpy as np
from numba import njit

from craft_stream.arrays import Floats
from craft_stream.model.correspondence import Estimate
from craft_stream.model.labelling import Labelling
from craft_stream.model.library import Library, volume_tilts
from craft_stream.model.settings import ModelSettings

KERNEL_FLOOR = 1e-12
MIRROR_WEIGHT = 0.5
"""Of a path's mirror image, relative to the path. It damps the sample's drift."""
_TINY = 1e-300


def analog_weights(
    library: Library,
    labelling: Labelling,
    estimate: Estimate,
    today: Floats,
    settings: ModelSettings,
) -> Floats:
    """(2, n_origins), summing to one: of the paths, then of their mirror images."""
    scores = np.zeros(len(library))
    if settings.distance_weight:
        scores += settings.distance_weight * _log_kernel(library, today)
    if settings.volume_exponent:
        scores += volume_tilts(library.volumes.rows, settings.volume_exponent)
    if settings.tail_penalty:
        scores -= settings.tail_penalty * labelling.extremeness.rows
    if settings.joint_targets and (joint := _joint(labelling, estimate, settings)) is not None:
        scores += settings.regime_weight * joint
        scores -= scores.max()
    else:
        _add_compatibility(
            _log_ratio(estimate.probabilities, estimate.overall, settings),
            labelling.fit.validation.target_weights,
            settings.regime_weight,
            labelling.classes.rows,
            scores,
        )
    weights = np.empty((2, len(scores)))
    _share_out(np.exp(scores, out=scores), MIRROR_WEIGHT if settings.adaptive else 0.0, weights)
    return weights


def _log_ratio(conditional: Floats, overall: Floats, settings: ModelSettings) -> Floats:
    # The paper gives each path p(class | key), so a class gets its count times that and the
    # common, calm one counts twice. Dividing by p(class) gives each class its probability.
    return np.log((conditional / (overall + _TINY) if settings.adaptive else conditional) + _TINY)


def _joint(labelling: Labelling, estimate: Estimate, settings: ModelSettings) -> Floats | None:
    """Scores from p(whole forward label | key), given ``min_support`` origins a joint class."""
    digits = settings.regimes ** np.arange(8)
    keys, classes = labelling.keys.rows, labelling.classes.rows
    joint = np.unique(classes @ digits[: classes.shape[1]], return_inverse=True)[1]
    totals = np.bincount(joint)
    if estimate.support <= settings.min_support * len(totals):
        return None
    codes = keys @ digits[: keys.shape[1]]
    matches = np.zeros(len(keys))
    for key, weight in estimate.key_weights.items():
        matches[codes == key @ digits[: len(key)]] = weight
    alpha = labelling.fit.validation.shrinkage
    overall = (totals + alpha) / (totals + alpha).sum()
    conditional = (np.bincount(joint, matches) + alpha * overall) / (estimate.support + alpha)
    return _log_ratio(conditional, overall, settings)[joint]


def _log_kernel(library: Library, today: Floats) -> Floats:
    """A Gaussian kernel on standardised distance, whose bandwidth is the median distance."""
    squares = np.zeros(len(library), today.dtype)
    _squared_distances(*library.backward.span, today, library.backward_svd.scale, squares)
    middle = len(squares) // 2
    ranked = squares.copy()
    ranked.partition(middle)
    lower = ranked[middle] if len(squares) % 2 else ranked[:middle].max()
    bandwidth = (math.sqrt(lower) + math.sqrt(ranked[middle])) / 2
    # When most profiles equal today's, as in a flat market, the median distance is zero.
    variance = bandwidth**2 or float(squares.mean()) or 1.0
    squares *= -0.5 / max(variance, 1e-12)
    kernel = np.exp(squares, out=squares)
    kernel += KERNEL_FLOOR
    return np.log(kernel, out=kernel)


@njit(cache=True, nogil=True)
def _squared_distances(buffer, start, end, today, scales, squares):  # type: ignore[no-untyped-def]
    for column in range(len(buffer)):
        values, centre = buffer[column, start:end], today[column]
        inverse = today.dtype.type(1 / scales[column])
        for row in range(len(values)):
            gap = (values[row] - centre) * inverse
            squares[row] += gap * gap


@njit(cache=True, nogil=True)
def _add_compatibility(logs, target_weights, weight, classes, scores):  # type: ignore[no-untyped-def]
    """Also shifts the scores so that the highest is zero."""
    highest = -np.inf
    for row in range(len(scores)):
        for target in range(len(logs)):
            scores[row] += weight * target_weights[target] * logs[target, classes[row, target]]
        highest = max(highest, scores[row])
    for row in range(len(scores)):
        scores[row] -= highest


@njit(cache=True, nogil=True, fastmath={"reassoc"})
def _share_out(masses, mirror, weights):  # type: ignore[no-untyped-def]
    total = 0.0
    for row in range(len(masses)):
        total += masses[row]
    share = 1 / (total * (1 + mirror))
    for row in range(len(masses)):
        weights[0, row] = share * masses[row]
        weights[1, row] = share * mirror * masses[row]
