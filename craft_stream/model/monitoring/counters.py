"""Scores the forecasts that a bar brings to maturity."""

from typing import NamedTuple

import numpy as np
from numba import njit

from craft_stream.arrays import Floats
from craft_stream.risk.portfolio import RISK_LEVELS

SPAN = 500
"""The matured forecasts, at each horizon, that a track record covers."""
TRACKED_LEVELS = np.array([0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99])
COVERAGES = (0.98, 0.9, 0.5)

_Q05, _Q95 = (TRACKED_LEVELS.tolist().index(level) for level in (0.05, 0.95))
OURS, BOOTSTRAP = range(2)

# Where each counter is in a forecast's row. INSIDE and BREACHES each begin a run of them.
SCORED, LOSS, BOOTSTRAP_LOSS, WELL_INSIDE, INSIDE = range(5)
BREACHES = INSIDE + len(COVERAGES)
N_COUNTERS = BREACHES + len(RISK_LEVELS)
INSIDE_90 = INSIDE + COVERAGES.index(0.9)
BREACHES_99 = BREACHES + RISK_LEVELS.index(0.99)


class ScoredBar(NamedTuple):
    """A bar's verdict on the forecast made h bars ago, at horizon h, for each h."""

    misses: Floats
    """(n_steps, n_symbols): 0.9 beyond the 90% interval, -0.1 within it, 0 on a bound."""
    surprise: float
    """The mean one-bar move over the width of its 90% interval, capped; NaN if there is none."""


@njit(cache=True, nogil=True, error_model="numpy")
def score_matured(  # type: ignore[no-untyped-def]
    prices, priced, differences, bar, n_open, quantiles, var, trading, equal, counters, misses
):
    """``quantiles``, ``var``, ``trading`` and ``equal`` are rings of the last bars' forecasts.

    Fills a row of ``counters`` for each step at which one matured. Returns whether any did, and
    the surprise.
    """
    any_scored, surprise, surprises = False, 0.0, 0
    for step in range(n_open):
        slot, profit, n_judged = (bar - 1 - step) % len(var), 0.0, 0
        for symbol in range(len(priced)):
            n_judged += trading[slot, symbol] and priced[symbol]
        if n_judged == 0:
            continue
        any_scored, counters[step, SCORED] = True, 1.0
        for symbol in range(len(priced)):
            start, end = prices[-2 - step, symbol], prices[-1, symbol]
            move = end - start if differences else end / start - 1
            if equal[slot, symbol]:
                profit += equal[slot, symbol] * move
            if not (trading[slot, symbol] and priced[symbol]):
                continue
            has_bootstrap = not np.isnan(quantiles[slot, BOOTSTRAP, step, symbol, 0])
            for model in range(2 if has_bootstrap else 0):
                for level in range(len(TRACKED_LEVELS)):
                    error = move - quantiles[slot, model, step, symbol, level]
                    counters[step, LOSS + model] += error * (TRACKED_LEVELS[level] - (error < 0))
            ours = quantiles[slot, OURS, step, symbol]
            for interval in range(len(COVERAGES)):
                if ours[interval] <= move <= ours[-1 - interval]:
                    counters[step, INSIDE + interval] += 1 / n_judged
            low, high = ours[_Q05], ours[_Q95]
            if low < move < high:
                counters[step, WELL_INSIDE] += 1 / n_judged if move else 0.0
                misses[step, symbol] = -0.1
            elif move < low or move > high:
                misses[step, symbol] = 0.9
            if step == 0 and high > low:
                surprise += min(abs(move) / (high - low), 2.0)
                surprises += 1
        for level in range(len(RISK_LEVELS)):
            counters[step, BREACHES + level] = -profit > var[slot, step, level]
    return any_scored, surprise / surprises
