"""The track record of a few hedged portfolios, which equal weights say nothing about."""

from typing import Any

import numpy as np
from numba import njit

from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.model.dependence.dependence_model import DependenceModel
from craft_stream.model.monitoring.counters import SPAN
from craft_stream.model.snapshot import Stored, StoredForm
from craft_stream.model.windows import take_columns

HEDGES = ("pair", "tightest", "long_short", "momentum")
SCORED, BREACHES, WELL_INSIDE = range(3)
"""Counters. A breach is of either 1% tail, since a hedge can be held both ways."""
_N_COUNTERS = 3
_Q01, _Q05, _Q95, _Q99 = range(4)

_CHOSEN_EVERY = 20
_SKIPPED_ROWS = 20  # the newest, which momentum leaves out
_MOST_STALE_SHARE = 0.1  # of a hedge's gross weight, past which its outcome is not known
_RESOLUTION = 2e-3  # of the gross risk. What is left of an exact hedge below this is not judged.


def choose_hedges(dependence: DependenceModel, volatility: Floats, seed: int) -> Floats:
    """Weights (len(HEDGES), n_symbols), with a gross risk of one.

    They are the most correlated pair, the combination in any group with the least variance,
    a random half against the other, and the past year's winners against its losers.
    """
    groups, rows = dependence.groups, dependence.series.recent().clip(-8, 8).astype(float)
    n_symbols = rows.shape[1]
    in_z = np.zeros((len(HEDGES), n_symbols))
    if n_symbols < 2:
        return in_z
    pair, tightest, long_short, momentum = in_z
    columns = groups.gather((rows / (np.linalg.norm(rows, axis=0) + 1e-12)).T)
    identity = np.eye(columns.shape[1])
    blocks = np.where(identity, 1.0, columns @ columns.mT)
    group, one, other = np.unravel_index(np.abs(blocks - identity).argmax(), blocks.shape)
    if one != other:
        pair[groups.members[group, [one, other]]] = 1.0, -blocks[group, one, other]
        values, vectors = np.linalg.eigh(blocks)
        group = values[:, 0].argmin()
        size = groups.sizes[group]
        tightest[groups.members[group, :size]] = vectors[group, :size, 0]
    centre = (n_symbols - 1) / 2
    long_short[:] = np.sign(np.random.default_rng(seed).permutation(n_symbols) - centre)
    momentum[:] = rows[:-_SKIPPED_ROWS].sum(axis=0).argsort().argsort() - centre
    in_z /= np.abs(in_z).sum(axis=1, keepdims=True) + 1e-300
    return in_z / np.where(volatility > 0, volatility, np.inf)


def hedge_steps(window: int) -> Ints:
    """Only the next bar and the fifth are judged, since every horizon would cost a fifth more."""
    return np.unique([0, min(window, 5) - 1])


class HedgeRecord(Stored):
    form = StoredForm(
        "hedge_record",
        *("steps", "_weights", "_bars", "_open", "_held", "_quantiles", "_counters", "sums"),
    )

    def __init__(self, n_symbols: int, window: int) -> None:
        self.steps = hedge_steps(window)
        self._weights: Floats = np.zeros((len(HEDGES), n_symbols))
        self._bars = 0
        self._open = 0
        # Rings of the last few forecasts, by bar number.
        n_kept, shape = int(self.steps[-1]) + 1, (len(self.steps), len(HEDGES))
        self._held = np.zeros((n_kept, len(HEDGES), n_symbols))
        self._quantiles = np.zeros((n_kept, *shape, 4))
        self._counters = np.zeros((SPAN, *shape, _N_COUNTERS), np.int8)
        self.sums = np.zeros((*shape, _N_COUNTERS), np.int64)

    def update(self, prices: Floats, priced: Bools, after_gap: bool, differences: bool) -> None:
        """``prices`` are the newest rows, ending with this bar's."""
        self._bars += 1
        if after_gap:
            self._open = 0
        if self._open:
            rings = self._bars, self._open, self.steps, self._held, self._quantiles
            _score(prices, priced, differences, *rings, self._counters, self.sums)

    def choose(self, dependence: DependenceModel, volatility: Floats) -> None:
        if self._bars % _CHOSEN_EVERY == 0 or not self._open:
            self._weights = choose_hedges(dependence, volatility, self._bars)

    def weights(self, trading: Bools) -> Floats:
        return np.where(trading, self._weights, 0.0)

    def expect(self, weights: Floats, quantiles: Floats) -> None:
        slot = self._bars % len(self._held)
        self._held[slot], self._quantiles[slot] = weights, quantiles
        self._open = min(self._open + 1, len(self._held))

    def reindex(self, columns: Ints) -> None:
        self._weights = take_columns(self._weights, columns, 0.0)
        held = take_columns(self._held, columns, 0.0)
        # A hedge that has lost a leg is no longer the one that was forecast.
        is_whole = np.count_nonzero(held, axis=2) == np.count_nonzero(self._held, axis=2)
        self._held = np.where(is_whole[..., None], held, 0.0)


def hedge_summary(sums: Ints, steps: Ints) -> dict[str, Any]:
    """For each hedge and horizon, the outcomes scored and the share past each 1% tail."""
    by_hedge = zip(
        HEDGES, sums[..., SCORED].T.tolist(), sums[..., BREACHES].T.tolist(), strict=True
    )
    return {
        name: {
            "horizons": (steps + 1).tolist(),
            "scored": scored,
            "breaches": [b / (2 * n) if n else None for b, n in zip(breaches, scored, strict=True)],
        }
        for name, scored, breaches in by_hedge
    }


@njit(cache=True, nogil=True, error_model="numpy")
def _score(prices, priced, differences, bar, n_open, steps, held, quantiles, counters, sums):  # type: ignore[no-untyped-def]
    """Put this bar's counters in place of the oldest, and bring their ``sums`` up to date."""
    for at, step in enumerate(steps):
        slot = (bar - 1 - step) % len(held)
        for hedge in range(held.shape[1]):
            profit, gross, stale = 0.0, 0.0, 0.0
            for symbol in range(len(priced) if step < n_open else 0):
                weight = held[slot, hedge, symbol]
                if weight:
                    start, end = prices[-2 - step, symbol], prices[-1, symbol]
                    profit += weight * (end - start if differences else end / start - 1)
                    gross += abs(weight)
                    stale += 0.0 if priced[symbol] else abs(weight)
            is_scored = stale < _MOST_STALE_SHARE * gross
            bounds, margin = quantiles[slot, at, hedge], _RESOLUTION * (step + 1)
            is_within = bounds[_Q01] - margin <= profit <= bounds[_Q99] + margin
            is_inside = bounds[_Q05] + margin < profit < bounds[_Q95] - margin and profit != 0
            found = is_scored, is_scored and not is_within, is_scored and is_inside
            row = counters[bar % len(counters), at, hedge]
            for counter in (SCORED, BREACHES, WELL_INSIDE):
                sums[at, hedge, counter] += found[counter] - row[counter]
                row[counter] = found[counter]
