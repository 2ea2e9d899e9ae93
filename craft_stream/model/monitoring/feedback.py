"""Everything that is learnt from how the forecasts turned out."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.model.monitoring.conformal import ConformalCorrection
from craft_stream.model.monitoring.drift import DriftDetector
from craft_stream.model.monitoring.hedge_record import HedgeRecord
from craft_stream.model.monitoring.track_record import TrackRecord, record_summary
from craft_stream.model.settings import ModelSettings
from craft_stream.model.snapshot import Stored, StoredForm


class Feedback(Stored):
    form = StoredForm("feedback", "_settings", "record", "hedges", "_conformal", "_drift")

    def __init__(self, n_symbols: int, settings: ModelSettings) -> None:
        self._settings = settings
        self.record = TrackRecord(n_symbols, settings)
        self.hedges = HedgeRecord(n_symbols, settings.window) if settings.adaptive else None
        calibrates = settings.calibration_rate > 0
        self._conformal = ConformalCorrection(n_symbols, settings) if calibrates else None
        self._drift = DriftDetector()

    def update(self, prices: Floats, priced: Bools, after_gap: bool) -> bool:
        """Score the forecasts that this bar brings to maturity. Returns whether errors drifted."""
        if not self._settings.adaptive:  # the paper's forecast is of the carried price
            priced = np.ones(len(prices), bool)
        scored = self.record.update(prices, priced, after_gap)
        if self.hedges:
            self.hedges.update(self.record.prices, priced, after_gap, self._settings.differences)
        if scored and self._conformal:
            self._conformal.update(scored.misses)
        return scored is not None and self._drift.update(scored.surprise)

    def widths(self) -> Floats | None:
        return self._conformal.widths() if self._conformal else None

    def summary(self) -> Callable[[], dict[str, Any]]:
        """The track record as it is now, to be put into words when it is asked for."""
        hedges = (self.hedges.sums.copy(), self.hedges.steps) if self.hedges else None
        return partial(record_summary, self.record.sums, self._settings.forecast_horizons, hedges)

    def reindex(self, columns: Ints, prices: Floats) -> None:
        self.record.reindex(columns, prices)
        for part in (self.hedges, self._conformal):
            if part:
                part.reindex(columns)
