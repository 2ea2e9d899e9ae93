"""Scores the forecasts that a bar brings to maturity."""

from typing import NamedTuple

import numpy as np
from numba import njit

from craft_stream.arrays import Floats

TRACKED_LEVELS = np.array([0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99])
COVERAGES = (0.98, 0.9, 0.5)

# Where each mark is in a forecast's row. There are three of the intervals and of the VaRs.
SCORED, LOSS, BOOTSTRAP_LOSS, WELL_INSIDE, INSIDE, BREACHES, N_COUNTERS = 0, 1, 2, 3, 4, 7, 10


class ScoredBar(NamedTuple):
    """A bar's verdict on the forecast made h bars ago, at horizon h, for each h."""

    counters: Floats
    """(n_steps, N_COUNTERS); a row of zeros where no forecast matured."""
    misses: Floats
    """(n_steps, n_symbols): 0.9 beyond the 90% interval, -0.1 within it, 0 on a bound."""
    surprise: float
    """The mean one-bar move over the width of its 90% interval, capped; NaN if there is none."""


@njit(cache=True, nogil=True, error_model="numpy")
def score_matured(prices, differences, bar, n_open, quantiles, var, trading, counters, misses):  # type: ignore[no-untyped-def]
    """``quantiles`` (ours, then the bootstrap's), ``var`` and ``trading`` are rings of bars.

    Returns whether any forecast was scored, and the surprise.
    """
    any_scored, surprise, surprises = False, 0.0, 0
    for step in range(n_open):
        slot, profit, n_judged = (bar - 1 - step) % len(var), 0.0, 0
        judged = trading[slot]
        for symbol in range(len(judged)):
            n_judged += judged[symbol]
        if n_judged == 0:
            continue
        any_scored, counters[step, SCORED] = True, 1.0
        for symbol in range(len(judged)):
            start, end = prices[-2 - step, symbol], prices[-1, symbol]
            move = end - start if differences else end / start - 1
            profit += move / len(judged)
            if not judged[symbol]:
                continue
            for model in range(2):
                for level in range(len(TRACKED_LEVELS)):
                    error = move - quantiles[slot, model, step, symbol, level]
                    counters[step, LOSS + model] += error * (TRACKED_LEVELS[level] - (error < 0))
            ours = quantiles[slot, 0, step, symbol]
            for interval in range(3):
                counters[step, INSIDE + interval] += (
                    ours[interval] <= move <= ours[6 - interval]
                ) / n_judged
            if ours[1] < move < ours[5]:
                counters[step, WELL_INSIDE] += (move != 0) / n_judged
                misses[step, symbol] = -0.1
            elif move < ours[1] or move > ours[5]:
                misses[step, symbol] = 0.9
            if step == 0 and ours[5] > ours[1]:
                surprise += min(abs(move) / (ours[5] - ours[1]), 2.0)
                surprises += 1
        for level in range(3):
            counters[step, BREACHES + level] = -profit > var[slot, step, level]
    return any_scored, surprise / surprises
