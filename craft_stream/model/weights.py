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
_TINY = 1e-300


def analog_weights(
    library: Library,
    labelling: Labelling,
    estimate: Estimate,
    today: Floats,
    settings: ModelSettings,
) -> Floats:
    """(n_origins,), the largest being one."""
    scores = _compatibility(labelling, estimate, settings)
    scores *= settings.regime_weight
    if settings.distance_weight:
        scores += settings.distance_weight * _log_kernel(library, today)
    if settings.volume_exponent:
        scores += volume_tilts(library.volumes.rows, settings.volume_exponent)
    if settings.tail_penalty:
        scores -= settings.tail_penalty * labelling.extremeness.rows
    return np.exp(scores - scores.max())


def _log_ratio(conditional: Floats, overall: Floats, settings: ModelSettings) -> Floats:
    # The paper gives each path p(class | key), so a class gets its count times that and the
    # common, calm one counts twice. Dividing by p(class) gives each class its probability.
    return np.log((conditional / (overall + _TINY) if settings.adaptive else conditional) + _TINY)


def _compatibility(labelling: Labelling, estimate: Estimate, settings: ModelSettings) -> Floats:
    if settings.joint_targets and (joint := _joint(labelling, estimate, settings)) is not None:
        return joint
    logs = _log_ratio(estimate.probabilities, estimate.overall, settings)
    logs *= labelling.fit.validation.target_weights[:, None]
    classes = labelling.classes.rows
    scores = logs[0].take(classes[:, 0])
    for target in range(1, len(logs)):
        scores += logs[target].take(classes[:, target])
    return scores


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
    inverse_scales = (1 / library.backward_svd.scale).astype(today.dtype)
    _squared_distances(*library.backward.span, today, inverse_scales, squares)
    middle = len(squares) // 2
    ranked = np.partition(squares, middle)
    lower = ranked[middle] if len(squares) % 2 else ranked[:middle].max()
    bandwidth = (math.sqrt(lower) + math.sqrt(ranked[middle])) / 2
    # When most profiles equal today's, as in a flat market, the median distance is zero.
    variance = bandwidth**2 or float(squares.mean()) or 1.0
    return np.log(np.exp(squares * (-0.5 / variance)) + KERNEL_FLOOR)


@njit(cache=True, nogil=True)
def _squared_distances(buffer, start, end, today, inverse_scales, squares):  # type: ignore[no-untyped-def]
    for column in range(len(buffer)):
        values, centre, inverse = buffer[column, start:end], today[column], inverse_scales[column]
        for row in range(len(values)):
            gap = (values[row] - centre) * inverse
            squares[row] += gap * gap
