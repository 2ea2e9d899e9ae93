"""The weight of each analog: regime compatibility times similarity (Vercellino, 2026).

    log weight = regime_weight × mean over forward factors of log p(its class | today's key)
               + distance_weight × log exp(-d² / 2m²)

d is the distance of its standardised backward profile from today's, and m the median of d.
"""

import numpy as np
from numba import njit

from craft_stream.arrays import Floats
from craft_stream.model.craft.correspondence import Estimate
from craft_stream.model.craft.labelling import Labelling
from craft_stream.model.craft.library import Library, volume_tilts
from craft_stream.model.settings import ModelSettings
from craft_stream.risk.binned_quantiles import select_quantiles, selector

KERNEL_FLOOR = 1e-12
_FLOOR_IS_SLIGHT = -4.0  # a log kernel above which the floor changes it by under 1e-10
_TINY = 1e-300


def analog_weights(
    library: Library,
    labelling: Labelling,
    estimate: Estimate,
    today: Floats,
    settings: ModelSettings,
) -> Floats:
    """(n_origins,), summing to one."""
    scores = np.zeros(len(library))
    if settings.distance_weight:
        squares = np.zeros(len(library), today.dtype)
        _squared_distances(*library.backward.span, today, library.backward_svd.scale, squares)
        _add_similarity(squares, settings.distance_weight, scores)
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
    weights = np.exp(scores, out=scores)
    weights *= 1 / np.add.reduce(weights)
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


@njit(cache=True, nogil=True, error_model="numpy")
def _add_similarity(squares, weight, scores):  # type: ignore[no-untyped-def]
    """weight × log(kernel + floor), for a Gaussian kernel with the median distance as bandwidth."""
    count, middles = len(squares), np.empty(2)
    levels = np.array([(count + 1) // 2 - 0.5, count // 2 + 0.5]) / count
    select_quantiles(squares, selector(np.full(count, 1 / count), 0.0), levels, middles)
    variance = ((np.sqrt(middles[0]) + np.sqrt(middles[1])) / 2) ** 2
    # When most profiles equal today's, as in a flat market, the median distance is zero.
    for i in range(0 if variance else count):
        variance += squares[i] / count
    factor = -0.5 / max(variance or 1.0, 1e-12)
    for i in range(count):
        exponent = factor * squares[i]
        if exponent > _FLOOR_IS_SLIGHT:
            scores[i] += weight * exponent
        else:
            scores[i] += weight * np.log(np.exp(exponent) + KERNEL_FLOOR)


@njit(cache=True, nogil=True)
def _squared_distances(buffer, start, end, today, scales, squares):  # type: ignore[no-untyped-def]
    """Four columns at a time, which are read from memory in little more time than one."""
    inverses, fours = np.empty_like(today), len(buffer) // 4 * 4
    for column in range(len(buffer)):
        inverses[column] = 1 / scales[column]
    for first in range(0, fours, 4):
        for row in range(np.uint64(len(squares))):
            total = squares[row]
            for offset in range(4):
                column = np.uint64(first + offset)
                gap = (buffer[column, np.uint64(start) + row] - today[column]) * inverses[column]
                total += gap * gap
            squares[row] = total
    for column in range(fours, len(buffer)):
        for row, value in enumerate(buffer[column, start:end]):
            gap = (value - today[column]) * inverses[column]
            squares[row] += gap * gap


@njit(cache=True, nogil=True)
def _add_compatibility(logs, target_weights, weight, classes, scores):  # type: ignore[no-untyped-def]
    """Also shifts the scores so that the highest is zero."""
    for target in range(len(logs)):
        factor, by_class = weight * target_weights[target], logs[target]
        for row in range(len(scores)):
            scores[row] += factor * by_class[np.uint64(classes[row, target])]
    highest = -np.inf
    for score in scores:
        highest = max(highest, score)
    for row in range(len(scores)):
        scores[row] -= highest
