"""A stand-in past for a symbol that lists late, so that the other models can forecast it.

As in Page (2013), "How to combine long and short return histories efficiently", a missing step is

    β × the panel's mean step + s × noise

β and s come from the symbol's steps up to the bar at which it joins. The noise is drawn from the
other symbols' standardised steps up to then, since a few steps of its own would have no tails.
"""

import numpy as np

from craft_stream.arrays import Bools, Floats, Ints

_POOLED_BARS = 2000


def with_proxy_history(levels: Floats, is_step: Bools, members: Bools) -> Floats:
    """``levels`` [row, symbol] are prices in a form that adds up, NaN before a symbol's first.

    ``is_step`` marks the rows whose move from the row before was seen.
    """
    steps = np.where(is_step, np.diff(levels, axis=0, prepend=levels[:1]), 0.0)
    totals = steps.sum(axis=1)
    counts = is_step.sum(axis=1)
    filled = levels.copy()
    for column in np.flatnonzero(np.isnan(levels[0])):
        first = int(np.isnan(levels[:, column]).sum())
        if not members[:, column].any():  # never forecast, so any constant will do
            filled[:first, column] = levels[first, column] if first < len(levels) else 0.0
            continue
        known = slice(0, int(members[:, column].argmax()) + 1)
        others = np.maximum(counts - is_step[:, column], 1)
        market = (totals - steps[:, column]) / others
        own_rows = np.flatnonzero(is_step[known, column])
        beta, spread = _regress(steps[own_rows, column], market[own_rows])
        noise = _draw(steps[known], is_step[known], first, np.random.default_rng(column))
        proxies = beta * market[1 : first + 1] + spread * noise
        filled[:first, column] = levels[first, column] - np.cumsum(proxies[::-1])[::-1]
    return filled


def _regress(own: Floats, market: Floats) -> tuple[float, float]:
    """β and s, with no constant."""
    beta = float(own @ market / (market @ market)) if market.any() else 0.0
    return beta, float(np.linalg.norm(own - beta * market) / np.sqrt(max(len(own) - 1, 1)))


def _draw(steps: Floats, is_step: Bools, count: int, generator: np.random.Generator) -> Floats:
    """Of the newest steps, each over its own symbol's root mean square."""
    steps, is_step = steps[-_POOLED_BARS:], is_step[-_POOLED_BARS:]
    sizes = np.sqrt(np.einsum("ij,ij->j", steps, steps) / np.maximum(is_step.sum(axis=0), 1))
    cells: Ints = np.flatnonzero(is_step & (sizes > 0))
    if not len(cells):
        return np.zeros(count)
    rows, columns = np.divmod(generator.choice(cells, count), steps.shape[1])
    return steps[rows, columns] / sizes[columns]
