"""Notices when the size of the forecast errors has changed."""

import math
from collections.abc import Callable

from craft_stream.model.snapshot import Stored, StoredForm

_MEMORY = 1000


def _public_adwin() -> Callable[[float], bool]:
    from river.drift import ADWIN

    detector = ADWIN()

    def update(value: float) -> bool:
        detector.update(value)
        return bool(detector.drift_detected)

    return update


def _adwin() -> Callable[[float], bool]:
    """A new detector with river's defaults: it takes a value, and says if it saw a change."""
    try:
        # Importing river.drift costs over a second and 60 MB, so go straight to its compiled
        # core while that is where we expect it. A test holds the two equal.
        from river._river_rust.drift import AdaptiveWindowing

        return AdaptiveWindowing(0.002, 32, 5, 5, 10).update
    except (ImportError, TypeError):
        return _public_adwin()


class DriftDetector(Stored):
    """river's ADWIN (Bifet and Gavaldà, 2007), on the size of the one-bar errors.

    It cannot be saved as data, so its inputs are, and it is fed them again.
    """

    form = StoredForm("drift_detector", "_errors", derived=("_detect",))

    def __init__(self) -> None:
        self._errors: list[float] = []
        self.derive()

    def __deepcopy__(self, memo: dict[int, object]) -> "DriftDetector":
        twin = DriftDetector()  # a plain copy would share the compiled detector
        twin._errors = list(self._errors)
        twin.derive()
        return twin

    def derive(self) -> None:
        self._detect = _adwin()
        for error in self._errors:
            self._detect(error)

    def update(self, surprise: float) -> bool:
        """``surprise`` is a move over the width of its 90% interval, or NaN for no news."""
        if math.isnan(surprise):
            return False
        error = 4 * surprise  # ADWIN's bounds suit values of order one
        self._errors.append(error)
        drifted = self._detect(error)
        if drifted or len(self._errors) == _MEMORY:
            self._errors = [] if drifted else self._errors[_MEMORY // 2 :]
            self.derive()
        return drifted
