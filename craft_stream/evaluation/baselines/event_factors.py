"""How much more a symbol moves on the bars of scheduled events, for a GARCH that knows them.

Steps are divided by these factors before the GARCH sees them, so an event's move stays out of its
recursion. With z a step's size over the recent level, which leaves out events and the time of day,

    E z = factor = 1 + the sum of the excesses of the bar's events on that symbol.

A symbol's mean excess for an event's name is shrunk towards that name's over all symbols, and the
name's towards its kind's (Bühlmann 1967).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.signal import lfilter

from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.evaluation.baselines.time_of_day import Slots, is_intraday, slots_of
from craft_stream.evaluation.study.plan import Plan

ROUNDS = 4
"""The level, the time of day and the excesses are each estimated given the others, in turn."""
LEVEL_DECAY = 0.97
PARENT_WEIGHT = 4.0
"""The outcomes that the level above is worth."""
LARGEST_SIZE = 15.0
_LEAST_STAKE = 0.05  # Events in one bar share its surprise by their excess plus this.


@dataclass(frozen=True, eq=False)
class EventFactors:
    """The arrays have one entry for each event, step and symbol."""

    slots: Slots | None
    steps: Ints
    columns: Ints
    levels: tuple[Ints, Ints, Ints]
    """Each entry's kind, its name, and its name for that symbol."""
    is_seen: Bools
    """Whether the step has a price at both ends, and the symbol was forecast."""

    @classmethod
    def of(cls, plan: Plan) -> Self:
        panel, bars = plan.panel, plan.event_bars
        is_step = np.isin(bars.rows, panel.step_rows)
        rows, columns = bars.rows[is_step], bars.columns[is_step]
        names = bars.names[is_step]
        own = np.unique(names * len(panel.symbols) + columns, return_inverse=True)[1]
        was_ready = (panel.observed & panel.members)[rows - 1, columns]
        return cls(
            slots_of(panel) if is_intraday(panel) else None,
            np.searchsorted(panel.step_rows, rows),
            columns,
            (bars.kinds[is_step], names, own),
            was_ready & panel.observed[rows, columns],
        )

    def factors(self, steps: Floats, first: int, stop: int) -> Floats:
        """As ``Slots.factors``: the time of day's, times the events'."""
        entries = np.flatnonzero((first <= self.steps) & (self.steps < stop))
        cells = self.steps[entries] - first, self.columns[entries]
        is_known = (cells[0] < len(steps)) & self.is_seen[entries]
        known_cells = cells[0][is_known], cells[1][is_known]
        shape = stop - first, steps.shape[1]
        excesses: Floats = np.zeros(len(entries))
        of_events: Floats = np.ones(shape)
        of_day: Floats = np.ones(shape)
        for _ in range(ROUNDS):
            ordinary = steps / of_events[: len(steps)]
            if self.slots:
                of_day = self.slots.factors(ordinary, first, stop)
            sizes = _over_recent_level(np.abs(ordinary) / of_day[: len(steps)])
            z = np.minimum(sizes[known_cells] * of_events[known_cells], LARGEST_SIZE)
            stakes = excesses + _LEAST_STAKE
            shares = stakes[is_known] / _summed(stakes, cells, shape)[known_cells]
            excesses = self._shrunk(entries, is_known, shares * (z - 1))
            of_events = 1 + _summed(excesses, cells, shape)
        return of_day * of_events

    def _shrunk(self, entries: Ints, is_known: Bools, outcomes: Floats) -> Floats:
        """An event is never taken to calm a market."""
        estimates = np.zeros(len(entries))
        for level in self.levels:
            groups = level[entries]
            size = int(groups.max(initial=0)) + 1
            totals = np.bincount(groups[is_known], outcomes, size)[groups]
            counts = np.bincount(groups[is_known], minlength=size)[groups]
            estimates = (totals + PARENT_WEIGHT * estimates) / (counts + PARENT_WEIGHT)
        return np.maximum(estimates, 0.0)


def _summed(values: Floats, cells: tuple[Ints, Ints], shape: tuple[int, int]) -> Floats:
    totals = np.zeros(shape)
    np.add.at(totals, cells, values)
    return totals


def _over_recent_level(sizes: Floats) -> Floats:
    """Each of ``sizes`` [step, series] over a decaying mean of those before it, or 1 with none."""
    decay = [0.0, 1.0], [1.0, -LEVEL_DECAY]
    sums = lfilter(*decay, sizes, axis=0)
    weights = lfilter(*decay, np.ones(len(sizes)))[:, None]
    return np.divide(sizes * weights, sums, out=np.ones_like(sizes), where=sums > 1e-100)
