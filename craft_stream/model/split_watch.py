"""Notices a jump by a split's ratio that no corporate action announced."""

from typing import Any

import numpy as np

from craft_stream.market.times import format_time
from craft_stream.model.last_prices import LastPrices
from craft_stream.model.panel_model import PanelModel
from craft_stream.model.presets.adaptive import AdaptivePreset
from craft_stream.model.presets.moves import BarMoves
from craft_stream.model.snapshot import Stored, StoredForm

_FORWARD = np.array([1.5, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100])
_RATIOS = np.concatenate([_FORWARD, 1 / _FORWARD[1:]])
_SMALLEST_JUMP = 0.3  # in logs
_LEAST_VOLATILITIES = 8.0
_BARS_FLAGGED = 250
# A crash can take a third or a half off a price, so those ratios must be met closely.
_TOLERANCES = np.select([_RATIOS == 1.5, _RATIOS == 2], [0.02, 0.035], 0.12)


class SplitWatch(Stored):
    """It only flags. The jump is learnt like any other, since it may be a real crash."""

    form = StoredForm("split_watch", "_suspects")

    def __init__(self) -> None:
        self._suspects: list[tuple[str, int, float, int]] = []
        """The symbol, the time, the ratio and the number of the bar."""

    @property
    def newest_time(self) -> int | None:
        return self._suspects[-1][1] if self._suspects else None

    def update(self, moves: BarMoves, model: PanelModel, last: LastPrices) -> tuple[str, ...]:
        """Look at a bar before ``model`` learns it. Returns a warning for each new suspect."""
        if not isinstance(model.preset, AdaptivePreset) or last.differences:
            return ()
        self._suspects = [one for one in self._suspects if last.bars - one[-1] < _BARS_FLAGGED]
        jumps = np.log(moves.prices / moves.before)
        if jumps @ jumps < _SMALLEST_JUMP**2:
            return ()
        volatility = model.preset.volatility.forecast.steps[0] * np.sqrt(1 + moves.silent_before)
        is_large = np.abs(jumps) > np.maximum(_LEAST_VOLATILITIES * volatility, _SMALLEST_JUMP)
        warnings = []
        for column in np.flatnonzero(is_large & (volatility > 0)):
            misses = np.abs(jumps[column] + np.log(_RATIOS))
            if misses.min() < _TOLERANCES[misses.argmin()]:
                symbol, ratio = model.preset.effects.symbols[column], _RATIOS[misses.argmin()]
                self._suspects.append((symbol, moves.bar.time, float(ratio), last.bars))
                terms = f"{ratio:g}-for-1" if ratio > 1 else f"1-for-{1 / ratio:g}"
                warnings.append(
                    f"{symbol} jumped at {format_time(moves.bar.time, last.timed)} as if by a "
                    f"{terms} split. It is learnt as a real move; if it was a split, declare it "
                    "with --actions and the model will be repaired."
                )
        return tuple(warnings)

    def clear(self, symbol: str, time: int) -> None:
        self._suspects = [one for one in self._suspects if one[:2] != (symbol, time)]

    def summary(self, timed: bool) -> list[dict[str, Any]]:
        return [
            {"symbol": symbol, "time": format_time(time, timed), "split": ratio}
            for symbol, time, ratio, _ in self._suspects
        ]
