"""Online conformal correction: each miss widens the forecast a little, each hit narrows it.

The corrections act on the paths, never on a published number, so the quantiles, VaR, ES and
scenarios of a forecast still describe one distribution.
"""

import numpy as np
from numba import njit

from craft_stream.arrays import Floats
from craft_stream.model.monitoring.scoring import BREACHES, SCORED, ScoredBar
from craft_stream.model.settings import ModelSettings
from craft_stream.model.snapshot import Stored, StoredForm

_WIDTH_GAIN = 0.003
_BREACH_GAIN = 0.02
_WIDEST, _CLOSEST = 1.0, 0.4  # bounds on the logarithms, so one long episode cannot wind them up


class ConformalCorrection(Stored):
    """A width for each symbol and horizon holds the 90% interval to its level.

    Widths cannot see symbols falling together more often than the library says, so each
    horizon also has a factor on the equal-weight portfolio's risk, which holds its 99% VaR.
    """

    form = StoredForm("conformal", "_width_gains", "_breach_gain", "_log_widths", "log_portfolio")

    def __init__(self, n_symbols: int, settings: ModelSettings) -> None:
        # Outcomes at horizon h overlap, and so bring the same news several times.
        steps = np.arange(1.0, settings.window + 1)
        self._width_gains = (settings.calibration_rate * _WIDTH_GAIN / np.sqrt(steps))[:, None]
        self._breach_gain = settings.calibration_rate * _BREACH_GAIN
        self._log_widths = np.zeros((settings.window, n_symbols))
        self.log_portfolio = [0.0] * settings.window

    def update(self, outcome: ScoredBar) -> None:
        logs = np.array(self.log_portfolio)
        gains = self._width_gains, self._breach_gain
        _learn(outcome.misses, outcome.counters, *gains, self._log_widths, logs)
        self.log_portfolio = logs.tolist()

    def widths(self) -> Floats:
        return np.exp(self._log_widths)


@njit(cache=True, nogil=True)
def _learn(misses, counters, width_gains, breach_gain, log_widths, log_portfolio):  # type: ignore[no-untyped-def]
    for step in range(len(misses)):
        for symbol in range(misses.shape[1]):
            width = log_widths[step, symbol] + width_gains[step, 0] * misses[step, symbol]
            log_widths[step, symbol] = min(max(width, -_WIDEST), _WIDEST)
        change = breach_gain * (counters[step, BREACHES + 2] - 0.01 * counters[step, SCORED])
        log_portfolio[step] = min(max(log_portfolio[step] + change, -_CLOSEST), _CLOSEST)
