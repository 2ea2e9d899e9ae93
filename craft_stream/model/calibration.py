"""Online conformal correction: each miss widens the forecast a little, each hit narrows it.

The corrections act on the paths and their weights, never on a published number, so the
quantiles, VaR, ES and scenarios of a forecast still describe one distribution.
"""

import os

import numpy as np

from craft_stream.arrays import Floats
from craft_stream.model.rows import ColumnWindow
from craft_stream.model.scoring import BREACHES, SCORED, Outcome
from craft_stream.model.settings import ModelSettings
from craft_stream.model.snapshot import Stored

_WIDTH_GAIN = float(os.environ.get("WG", 0.003))
_CRASH_GAIN = float(os.environ.get("CG", 0.04))
_POW = float(os.environ.get("PW", 0.5))
_WIDEST = 1.0  # bounds on the logarithms, so that one long episode cannot wind them up
_HEAVIEST = 1.5
_CRASH_FROM, _CRASH_TO = (
    float(os.environ.get("CF", 2.2)),
    float(os.environ.get("CT", 3.2)),
)  # in mean absolute moves of the equal-weight portfolio
_TYPICAL_HALF_LIFE = 1000


class Calibration(Stored):
    """A width for each symbol and horizon holds the 90% interval to its level.

    Widths cannot see symbols falling together more often than the library says. So for each
    horizon, the paths on which the whole panel fell hard also get a weight, which holds the
    equal-weight 99% VaR to its level.
    """

    def __init__(self, n_symbols: int, settings: ModelSettings) -> None:
        steps = np.arange(1.0, settings.window + 1)
        # Outcomes at horizon h overlap, and so bring the same news several times.
        gains = settings.calibration_rate / steps**_POW
        self._width_gains, self._crash_gains = _WIDTH_GAIN * gains[:, None], _CRASH_GAIN * gains
        self._log_widths = np.zeros((settings.window, n_symbols))
        self._log_weights = np.zeros(settings.window)
        self._typical, self._mass = np.zeros(settings.window), 0.0
        self._crashes = ColumnWindow(settings.history, (2 * settings.window,), np.float32)

    def admit(self, shape: Floats, scale: Floats) -> None:
        """Note how far the library's newest path, and its mirror image, is a joint fall."""
        joint = np.vecdot(shape, scale) / (scale.sum(axis=1) + 1e-300)
        self._mass = 0.5 ** (1 / _TYPICAL_HALF_LIFE) * self._mass + 1
        self._typical += (np.abs(joint) - self._typical) / self._mass
        rises = (joint / (self._typical + 1e-300)).tolist()
        falls = [-rise for rise in rises] + rises
        span = _CRASH_TO - _CRASH_FROM
        self._crashes.push(
            [min((f - _CRASH_FROM) / span, 1) if f > _CRASH_FROM else 0 for f in falls]
        )

    def learn(self, outcome: Outcome) -> None:
        marks = outcome.marks
        widths = self._log_widths + self._width_gains * outcome.misses
        excess = marks[:, BREACHES + 2] - 0.01 * marks[:, SCORED]
        self._log_widths = _within(widths, _WIDEST)
        self._log_weights = _within(self._log_weights + self._crash_gains * excess, _HEAVIEST)

    def widths(self) -> Floats:
        return np.exp(self._log_widths)

    def tilts(self) -> Floats:
        """(2, n_origins): factors on the weights of the paths and of their mirror images."""
        crashes = self._crashes.rows.T.reshape(2, len(self._log_weights), -1)
        return np.exp(_within(self._log_weights.astype(np.float32) @ crashes, _HEAVIEST))


def _within(values: Floats, bound: float) -> Floats:
    return np.minimum(np.maximum(values, -bound, out=values), bound, out=values)
