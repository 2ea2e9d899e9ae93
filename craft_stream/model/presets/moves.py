"""One bar, as a preset sees it: for the modelled symbols alone."""

from typing import NamedTuple

import numpy as np

from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.market.bars import Bar


class BarMoves(NamedTuple):
    bar: Bar
    previous_time: int | None
    before: Floats
    """The last prices up to the bar before, in this bar's terms."""
    prices: Floats
    stale_for: Ints
    silent_before: Ints
    flat: Bools

    def total_volume(self) -> float:
        volumes = [] if self.bar.volume is None else self.bar.volume.tolist()
        known = [volume for volume in volumes if volume >= 0]
        return float(sum(known)) if known else np.nan
