"""The figures that the engine reads off the paths at every bar, in one pass over each symbol.

A symbol's return on a path is shift + unit × value, and on its mirror image shift - unit × value.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from craft_stream.arrays import Bools, Floats, Ints, Singles
from craft_stream.kernels import leaf
from craft_stream.risk.binned_quantiles import select_quantiles, selector
from craft_stream.risk.floor import KNEE, floored
from craft_stream.risk.measures import select_tail_risk

HEDGE_LEVELS = np.array([0.01, 0.05, 0.95, 0.99])


class Questions(NamedTuple):
    levels: Floats
    """Of the symbols' quantiles, ascending."""
    risk_levels: Floats
    equal: Floats
    """(n_symbols,): the weights of the portfolio whose VaR and ES are wanted."""
    hedges: Floats
    """(n_hedges, n_symbols): the weights of those whose ``HEDGE_LEVELS`` are wanted."""
    hedge_steps: Ints


class Figures(NamedTuple):
    quantiles: Floats
    """(n_steps, n_symbols, n_levels)"""
    means: Floats
    """(n_steps, n_symbols)"""
    var: Floats
    """(n_steps, n_risk_levels)"""
    es: Floats
    hedge_quantiles: Floats
    """(n_hedge_steps, n_hedges, len(HEDGE_LEVELS))"""


class Totals(NamedTuple):
    """The portfolios on each path, as the symbols are added in. Shifts are left out."""

    losses: Floats
    """Of ``equal``: (n_steps, n_origins)."""
    is_floored: Bools
    """(n_steps,)"""
    spared: Floats
    """(n_steps, 2 n_origins): what the floor takes off those losses, then off their mirror
    images. It is set only at steps that are floored."""
    hedges: Singles
    """Profits: (n_hedge_steps, n_hedges, n_origins). They ignore the floor."""


def empty_figures(n_steps: int, questions: Questions) -> Figures:
    n_hedges, n_symbols = questions.hedges.shape
    return Figures(
        np.empty((n_steps, n_symbols, len(questions.levels))),
        np.empty((n_steps, n_symbols)),
        np.empty((n_steps, len(questions.risk_levels))),
        np.empty((n_steps, len(questions.risk_levels))),
        np.empty((len(questions.hedge_steps), n_hedges, len(HEDGE_LEVELS))),
    )


@njit(cache=True, nogil=True)
def zero_totals(n_steps, questions, n_origins):  # type: ignore[no-untyped-def]
    hedges = np.zeros((len(questions.hedge_steps), len(questions.hedges), n_origins), np.float32)
    losses, spared = np.zeros((n_steps, n_origins)), np.empty((n_steps, 2 * n_origins))
    return Totals(losses, np.zeros(n_steps, np.bool_), spared, hedges)


@leaf(fastmath={"reassoc", "contract"})
def _add_to_losses(values, weights, exposure, limit, losses):  # type: ignore[no-untyped-def]
    """Returns the values' weighted sum, and how many are larger than ``limit`` in size."""
    total, n_large = 0.0, 0
    for i in range(len(values)):
        value = np.float64(values[i])
        total += weights[i] * value
        n_large += abs(value) > limit
        losses[i] -= exposure * value
    return total, n_large


@leaf()
def add_symbol(values, step, symbol, unit, shift, has_floor, work, questions, totals, figures):  # type: ignore[no-untyped-def]
    """Find one symbol's quantiles and mean at one step, and add it to the portfolios."""
    weights, mirror, count = work.weights, work.mirror, len(values)
    quantiles, share = figures.quantiles[step, symbol], questions.equal[symbol]
    select_quantiles(values, work, questions.levels, quantiles)
    for at in range(len(quantiles)):
        quantile = shift + unit * quantiles[at]
        quantiles[at] = floored(quantile) if has_floor else quantile
    limit = (KNEE + shift) / unit if has_floor else np.inf
    total, n_large = _add_to_losses(values, weights, share * unit, limit, totals.losses[step])
    mean = shift + unit * total * (1 - mirror)
    if n_large:
        spared = totals.spared[step]
        for i in range(0 if totals.is_floored[step] else len(spared)):
            spared[i] = 0.0
        totals.is_floored[step] = True
        for i in range(count):
            for side in range(2 if abs(values[i]) > limit else 0):
                move = shift + (-unit if side else unit) * values[i]
                mean += weights[i] * (mirror if side else 1.0) * (floored(move) - move)
                spared[side * count + i] += share * (floored(move) - move)
    figures.means[step, symbol] = mean
    for at in range(len(questions.hedge_steps)):
        for hedge in range(len(questions.hedges) if questions.hedge_steps[at] == step else 0):
            exposure = np.float32(questions.hedges[hedge, symbol] * unit)
            profits = totals.hedges[at, hedge]
            for i in range(count if exposure else 0):
                profits[i] += exposure * np.float32(values[i])


@njit(cache=True, nogil=True)
def finish_portfolios(shifts, work, questions, totals, figures):  # type: ignore[no-untyped-def]
    count, expected = len(work.weights), 0.0
    for symbol in range(len(shifts)):
        expected += questions.equal[symbol] * shifts[symbol]
    for step in range(len(totals.losses)):
        losses, var, es = totals.losses[step], figures.var[step], figures.es[step]
        if totals.is_floored[step]:  # a mirror image's loss is then not just the negative
            both, masses = np.empty(2 * count), np.empty(2 * count)
            for i in range(count):
                both[i] = losses[i] - totals.spared[step, i]
                both[count + i] = -losses[i] - totals.spared[step, count + i]
                masses[i], masses[count + i] = work.weights[i], work.mirror * work.weights[i]
            select_tail_risk(both, selector(masses, 0.0), questions.risk_levels, var, es)
        else:
            select_tail_risk(losses, work, questions.risk_levels, var, es)
        for at in range(len(var)):
            var[at] += 0.0 - expected
            es[at] += 0.0 - expected
    for at in range(len(questions.hedge_steps)):
        for hedge in range(len(questions.hedges)):
            found = figures.hedge_quantiles[at, hedge]
            select_quantiles(totals.hedges[at, hedge], work, HEDGE_LEVELS, found)
