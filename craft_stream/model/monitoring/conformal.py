"""Online conformal correction: each miss widens the forecast a little, and each hit narrows it."""

import numpy as np
from numba import njit

from craft_stream.arrays import Floats, Ints
from craft_stream.model.settings import ModelSettings
from craft_stream.model.snapshot import Stored, StoredForm
from craft_stream.model.windows import take_columns

_GAIN = 0.003
_SYMBOLS_PER_PANEL_WEIGHT = 100
_LARGEST_PANEL_WEIGHT = 4
_WIDEST = 1.0  # bounds the logarithm, so that one long episode cannot wind it up


class ConformalCorrection(Stored):
    """A width for each symbol and horizon h holds the 90% interval to its level:

        log width ← log width + 0.003 calibration_rate (error + k mean error) / √h
        error = missed - 0.1,        k = min(n_symbols // 100, 4)

    after Gibbs and Candès (2021). Outcomes at horizon h overlap, and so bring the same news
    several times. Widths act on the paths, so a forecast stays one distribution.

    The mean is over the symbols. It shows an error that they share sooner than any one does.
    """

    form = StoredForm("conformal", "_width_gains", "_log_widths")

    def __init__(self, n_symbols: int, settings: ModelSettings) -> None:
        steps = np.arange(1.0, settings.window + 1)
        self._width_gains = (settings.calibration_rate * _GAIN / np.sqrt(steps))[:, None]
        self._log_widths = np.zeros((settings.window, n_symbols))

    def update(self, misses: Floats) -> None:
        _learn(misses, self._width_gains, self._log_widths)

    def widths(self) -> Floats:
        return np.exp(self._log_widths)

    def reindex(self, columns: Ints) -> None:
        self._log_widths = take_columns(self._log_widths, columns, 0.0)


@njit(cache=True, nogil=True)
def _learn(misses, gains, log_widths):  # type: ignore[no-untyped-def]
    panel_weight = min(misses.shape[1] // _SYMBOLS_PER_PANEL_WEIGHT, _LARGEST_PANEL_WEIGHT)
    for step in range(len(misses)):
        shared = panel_weight * misses[step].mean()
        for symbol in range(misses.shape[1]):
            moved = log_widths[step, symbol] + gains[step, 0] * (misses[step, symbol] + shared)
            log_widths[step, symbol] = min(max(moved, -_WIDEST), _WIDEST)
