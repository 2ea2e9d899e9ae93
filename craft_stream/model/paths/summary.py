"""The figures that the engine reads off the paths at every bar, in one pass over each symbol.

A symbol's return on a path is shift + unit × value, and on its mirror image shift - unit × value.
"""

from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from craft_stream.arrays import Floats
from craft_stream.risk.binned_quantiles import select_quantiles
from craft_stream.risk.floor import KNEE, floored
from craft_stream.risk.measures import fill_tail_risk

HEDGE_LEVELS = np.array([0.01, 0.05, 0.95, 0.99])


class Questions(NamedTuple):
    levels: Floats
    """Of the symbols' quantiles, ascending."""
    risk_levels: Floats
    equal: Floats
    """(n_symbols,): the weights of the portfolio whose VaR and ES are wanted."""
    hedges: Floats
    """(n_hedges, n_symbols): the weights of those whose ``HEDGE_LEVELS`` are wanted."""


class Figures(NamedTuple):
    quantiles: Floats
    """(n_steps, n_symbols, n_levels)"""
    means: Floats
    """(n_steps, n_symbols)"""
    var: Floats
    """(n_steps, n_risk_levels)"""
    es: Floats
    hedge_quantiles: Floats
    """(n_steps, n_hedges, len(HEDGE_LEVELS))"""


class Totals(NamedTuple):
    """The portfolios' profits on each path, as the symbols are added in. Shifts are left out."""

    equal: Floats
    """(n_steps, n_origins)"""
    spared: Floats
    """(n_steps, 2 n_origins): what the floor adds to those, then to their mirror images."""
    hedges: NDArray[np.float32]
    """(n_steps, n_hedges, n_origins). They only feed the track record, and ignore the floor."""


def empty_figures(n_steps: int, questions: Questions) -> Figures:
    n_hedges, n_symbols = questions.hedges.shape
    return Figures(
        np.empty((n_steps, n_symbols, len(questions.levels))),
        np.empty((n_steps, n_symbols)),
        np.empty((n_steps, len(questions.risk_levels))),
        np.empty((n_steps, len(questions.risk_levels))),
        np.empty((n_steps, n_hedges, len(HEDGE_LEVELS))),
    )


@njit(cache=True, nogil=True)
def zero_totals(n_steps, n_hedges, n_origins):  # type: ignore[no-untyped-def]
    hedges = np.zeros((n_steps, n_hedges, n_origins), np.float32)
    return Totals(np.zeros((n_steps, n_origins)), np.zeros((n_steps, 2 * n_origins)), hedges)


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _add_to_equal(values, weights, exposure, limit, profits):  # type: ignore[no-untyped-def]
    """Returns the values' weighted sum, and how many are larger than ``limit`` in size."""
    total, n_large = 0.0, 0
    for i in range(len(values)):
        value = np.float64(values[i])
        total += weights[i] * value
        n_large += abs(value) > limit
        profits[i] += exposure * value
    return total, n_large


@njit(cache=True, nogil=True, error_model="numpy")
def add_symbol(values, step, symbol, unit, shift, has_floor, work, questions, totals, figures):  # type: ignore[no-untyped-def]
    """Find one symbol's quantiles and mean at one step, and add it to the portfolios."""
    weights, mirror, count = work.weights, work.mirror, len(values)
    quantiles, share = figures.quantiles[step, symbol], questions.equal[symbol]
    select_quantiles(values, work, questions.levels, quantiles)
    for at in range(len(quantiles)):
        quantile = shift + unit * quantiles[at]
        quantiles[at] = floored(quantile) if has_floor else quantile
    limit = (KNEE + shift) / unit if has_floor else np.inf
    total, n_large = _add_to_equal(values, weights, share * unit, limit, totals.equal[step])
    mean = shift + unit * total * (1 - mirror)
    for i in range(count if n_large else 0):
        if abs(values[i]) > limit:
            for side in range(2):
                move = shift + (-unit if side else unit) * values[i]
                spared = floored(move) - move
                mean += weights[i] * (mirror if side else 1.0) * spared
                totals.spared[step, side * count + i] += share * spared
    figures.means[step, symbol] = mean
    for hedge in range(len(questions.hedges)):
        exposure = np.float32(questions.hedges[hedge, symbol] * unit)
        profits = totals.hedges[step, hedge]
        for i in range(count if exposure else 0):
            profits[i] += exposure * np.float32(values[i])


@njit(cache=True, nogil=True)
def finish_portfolios(shifts, work, questions, totals, figures):  # type: ignore[no-untyped-def]
    count = len(work.weights)
    n_paths = 2 * count if work.mirror else count
    masses, losses = np.empty(n_paths), np.empty((len(totals.equal), n_paths))
    expected = 0.0
    for symbol in range(len(shifts)):
        expected += questions.equal[symbol] * shifts[symbol]
    for side in range(n_paths // count):
        sign, share, first = (-1.0, work.mirror, count) if side else (1.0, 1.0, 0)
        for i in range(count):
            masses[first + i] = share * work.weights[i]
        for step in range(len(losses)):
            loss, spared = losses[step, first:], totals.spared[step, first:]
            profits = totals.equal[step]
            for i in range(count):
                loss[i] = 0.0 - (expected + sign * profits[i] + spared[i])
    fill_tail_risk(losses, masses, questions.risk_levels, figures.var, figures.es)
    for step in range(len(losses)):
        for hedge in range(len(questions.hedges)):
            found = figures.hedge_quantiles[step, hedge]
            select_quantiles(totals.hedges[step, hedge], work, HEDGE_LEVELS, found)
