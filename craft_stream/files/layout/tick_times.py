"""Telling ticks from bars by the times of their rows."""

import numpy as np

from craft_stream.arrays import Ints
from craft_stream.files.cells.stamps import Stamps
from craft_stream.files.times.spacing import Spacing
from craft_stream.market.times import MINUTE, SECOND

_FEWEST_STEPS = 5
_SLOWEST_TRADES = 15 * MINUTE


def is_on_grid(stamps: Stamps, labels: list[str] | None) -> bool:
    """Whether rows look like bars: one per symbol and time, on whole minutes.

    A symbol's newest row may be off the minute, as a price added at the moment of download is.
    """
    times, symbols = _valid(stamps, labels)
    if _n_distinct(times, symbols) < 0.75 * len(times):
        return False
    off_grid = times % MINUTE != 0
    if not off_grid.any():
        return True
    newest = np.full(symbols.max() + 1, times.min())
    np.maximum.at(newest, symbols, times)
    return bool(off_grid.mean() <= 0.2 and (times == newest[symbols])[off_grid].all())


def are_tick_times(stamps: Stamps, labels: list[str] | None, hinted: bool) -> bool:
    """Whether rows come at moments of their own, as trades do.

    Bars of a second with the empty ones left out are irregular too. So unless the columns have
    ``hinted`` at trades, the stamps must also repeat, or be finer than a second.
    """
    times, symbols = _valid(stamps, labels)
    if not (times % MINUTE).any():
        return False
    spacing = Spacing()
    spacing.observe(times, symbols)
    repeats = _n_distinct(times, symbols) < 0.9 * len(times)
    if hinted and repeats and (not spacing.steps or spacing.median() <= SECOND):
        return True  # Busy enough to trade in every second.
    if spacing.steps.total() < _FEWEST_STEPS or not spacing.is_irregular():
        return False
    if hinted:
        return spacing.median() < _SLOWEST_TRADES
    return spacing.median() < MINUTE and (repeats or bool((times % SECOND).any()))


def _valid(stamps: Stamps, labels: list[str] | None) -> tuple[Ints, Ints]:
    """The valid times, and a number for the symbol of each."""
    times = stamps.local[stamps.valid]
    if not labels:
        return times, np.zeros(len(times), np.int64)
    return times, np.unique(labels, return_inverse=True)[1][stamps.valid]


def _n_distinct(times: Ints, symbols: Ints) -> int:
    return len(set(zip(times.tolist(), symbols.tolist(), strict=True)))
