"""The paper's estimator as published: profiles are returns, and paths are reused as they were."""

import numpy as np

from craft_stream.arrays import Floats
from craft_stream.model.craft.library import Library, NewProfiles, Origin
from craft_stream.model.craft.profiles import Profiles
from craft_stream.model.paths.historical import HistoricalPaths
from craft_stream.model.presets.moves import BarMoves
from craft_stream.model.settings import ModelSettings
from craft_stream.model.snapshot import Stored, StoredForm


class PaperPreset(Stored):
    form = StoredForm("paper_preset", "_settings", "_profiles", "_bars")

    def __init__(self, first_prices: Floats, settings: ModelSettings) -> None:
        self._settings = settings
        self._profiles = Profiles(first_prices, settings.window, settings.differences)
        self._bars = 0

    @property
    def unbroken(self) -> int:
        """One-bar returns since the start or the last gap."""
        return self._profiles.unbroken

    def update(self, moves: BarMoves) -> NewProfiles:
        bar, profiles = moves.bar, self._profiles
        self._bars += 1
        if self._bars > 1:
            profiles.update(moves.prices, bar.after_gap)
        today = Origin(self._bars, bar.time, profiles.backward.flatten(), moves.total_volume())
        is_usable = profiles.unbroken >= self._settings.window
        return NewProfiles(today, is_usable, profiles.forward.copy(), bool(bar.after_gap))

    def restate(self, symbol: int, before: float, after: float, split: float) -> None:
        self._profiles.restate(symbol, before, after)

    def paths(self, library: Library, weights: Floats, widths: Floats | None) -> HistoricalPaths:
        has_floor = widths is not None and not self._settings.differences
        widths = np.ones(self._profiles.forward.shape) if widths is None else widths
        return HistoricalPaths(library.forward.span, weights, widths, has_floor)
