"""How much more a series moves at some times of day than at others.

As in Andersen and Bollerslev (1997), steps are divided by this profile before a GARCH sees them.
The times of the coming bars are taken as known, as they are from an exchange's calendar.
"""

from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from scipy.ndimage import uniform_filter1d

from craft_stream.arrays import Floats, Ints
from craft_stream.evaluation.study.price_arrays import PriceArrays
from craft_stream.market.times import DAY, HOUR, MINUTE, SECOND, to_datetime

CLOCKS = ("UTC", "America/New_York", "Europe/London", "Australia/Sydney")
"""One for each rule of daylight saving. A series takes the one that predicts it best."""
SLOT = 30 * MINUTE
OPENING = DAY // SLOT
"""The slot of a step that spans a closure, such as a night or a weekend."""
N_SLOTS = OPENING + 1
PROFILE_STEPS = 10_000
"""The newest steps, from which a profile is learnt."""
LEVEL_STEPS = 120
"""A step's size is taken relative to the mean of this many around it, which the GARCH follows."""
PRIOR_DAYS = 2.0
"""Each slot starts with this many days of ordinary steps."""


class Slots(NamedTuple):
    """Where in the day each of a panel's ``steps`` falls."""

    by_clock: Ints
    """[clock, step]"""
    bars_per_slot: float
    bars_per_day: int

    def factors(self, steps: Floats, first: int, stop: int) -> Floats:
        """The profile learnt from ``steps`` [step, series], which start at the panel's ``first``.

        The result has a row for each of the panel's steps from ``first`` up to ``stop``.
        """
        sizes = np.abs(steps.T)
        levels = uniform_filter1d(sizes, LEVEL_STEPS)
        is_moving = levels > 1e-6 * sizes.mean(axis=1, keepdims=True)
        sizes = np.divide(sizes, levels, out=np.ones_like(sizes), where=is_moving)
        slots = self.by_clock[:, first:stop]
        # The last clock has no time of day: it tells only an opening from the other steps.
        clocks = np.vstack([slots, np.where(slots[0] == OPENING, OPENING, 0)])
        parity = np.arange(len(steps)) // self.bars_per_day % 2
        cells = clocks[:, : len(steps)] + N_SLOTS * parity
        counts = _tally(cells, None)
        return np.column_stack([self._profile(_tally(cells, s), counts, clocks) for s in sizes])

    def _profile(self, sums: Floats, counts: Floats, clocks: Ints) -> Floats:
        """Each step's factor, on the clock by which odd and even days best predict each other.

        A slot's factor f is its mean size. A prediction loses log f + size / f, as under a
        Laplace distribution.
        """
        prior = np.full(N_SLOTS, PRIOR_DAYS * self.bars_per_slot)
        prior[OPENING] = PRIOR_DAYS
        from_other_days = ((sums + prior) / (counts + prior))[:, ::-1]
        losses = counts * np.log(from_other_days) + sums / from_other_days
        best = losses.sum(axis=(1, 2)).argmin()
        factors = (sums[best].sum(axis=0) + prior) / (counts[best].sum(axis=0) + prior)
        return factors[clocks[best]]


def _tally(cells: Ints, sizes: Floats | None) -> Floats:
    """Sums of ``sizes``, or counts of steps: [clock, parity of the day, slot]."""
    totals = [np.bincount(on_clock, sizes, 2 * N_SLOTS) for on_clock in cells]
    return np.array(totals, float).reshape(len(cells), 2, N_SLOTS)


def _bar_size(panel: PriceArrays) -> int:
    return int(np.median(np.diff(panel.times)))


def is_intraday(panel: PriceArrays) -> bool:
    return panel.timed and _bar_size(panel) < 20 * HOUR


def _local_times(times: Ints, zone: str) -> Ints:
    """With each day's offset taken at noon UTC, which is wrong for a few hours twice a year."""
    days, day_of = np.unique(times // DAY, return_inverse=True)
    noons = (to_datetime(day * DAY + 12 * HOUR) for day in days.tolist())
    offsets = [noon.astimezone(ZoneInfo(zone)).utcoffset() for noon in noons]
    seconds = np.array([offset.total_seconds() if offset else 0 for offset in offsets], np.int64)
    return times + seconds[day_of] * SECOND


def slots_of(panel: PriceArrays) -> Slots:
    bar_size = _bar_size(panel)
    ends = panel.times[panel.step_rows]
    spans_closure = ends - panel.times[panel.step_rows - 1] >= bar_size + HOUR
    in_day = np.array([(_local_times(ends, zone) - 1) % DAY // SLOT for zone in CLOCKS])
    bars_per_day = round(len(ends) / len(np.unique(ends // DAY)))
    return Slots(np.where(spans_closure, OPENING, in_day), max(SLOT / bar_size, 1.0), bars_per_day)
