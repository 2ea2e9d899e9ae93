"""Notices when the size of the forecast errors has changed."""

import math

from river.drift import ADWIN

from craft_stream.model.snapshot import Stored

_MEMORY = 1000


class DriftDetector(Stored):
    """river's ADWIN. It cannot be saved as data, so its inputs are, and it is fed them again."""

    derived = ("_adwin",)

    def __init__(self) -> None:
        self._errors: list[float] = []
        self.revive()

    def revive(self) -> None:
        self._adwin = ADWIN()
        for error in self._errors:
            self._adwin.update(error)

    def update(self, surprise: float) -> bool:
        """``surprise`` is a move over the width of its 90% interval, or NaN for no news."""
        if math.isnan(surprise):
            return False
        error = 4 * surprise  # ADWIN's bounds suit values of order one
        self._errors.append(error)
        self._adwin.update(error)
        drifted = bool(self._adwin.drift_detected)
        if drifted or len(self._errors) == _MEMORY:
            self._errors = [] if drifted else self._errors[_MEMORY // 2 :]
            self.revive()
        return drifted
