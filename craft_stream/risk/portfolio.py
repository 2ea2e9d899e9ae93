"""The risk of one portfolio under a weighted set of paths."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from craft_stream.arrays import Floats
from craft_stream.errors import InputError
from craft_stream.risk.distribution import Paths, blocks
from craft_stream.risk.measures import tail_risk, tail_weights, weighted_quantiles
from craft_stream.risk.valuation import Valuation

RISK_LEVELS = (0.95, 0.975, 0.99)


def check_levels(levels: Sequence[float]) -> tuple[float, ...]:
    listed = np.ravel(np.array(levels, object)).tolist()
    if not listed or not all(isinstance(c, Real) and 0.5 <= float(c) <= 1 - 1e-6 for c in listed):
        raise InputError("risk levels must lie between 0.5 and 0.999999, as 0.99 does")
    return tuple(map(float, listed))


def by_level(levels: tuple[float, ...], values: Floats) -> dict[str, Floats]:
    """Arrays (n_horizons, n_levels, ...) keyed by level, as messages hold them."""
    return {repr(level): np.ascontiguousarray(values[:, i]) for i, level in enumerate(levels)}


@dataclass(frozen=True, eq=False)
class PortfolioRisk:
    """Profit is a return for weights, and money for quantities. Losses are positive."""

    horizons: tuple[int, ...]
    levels: tuple[float, ...]
    """The confidence levels of VaR, ES and drawdown."""
    quantiles: Floats
    """Of profit: (n_horizons, the forecast's quantile levels)."""
    mean: Floats
    """(n_horizons,)"""
    var: Floats
    """(n_horizons, n_levels)"""
    es: Floats
    """(n_horizons, n_levels)"""
    contributions: Floats
    """Each symbol's mean loss over the tail, (n_horizons, n_levels, n_symbols). Sums to ES."""
    drawdown: Floats
    """Quantiles of the deepest fall from a peak, up to the horizon: (n_horizons, n_levels)."""
    currency: str | None
    exposures: Floats
    """Each position's value at the last prices, or its weight: (n_symbols,)."""
    stale: dict[str, int]
    """The symbols and exchange rates in use that lack a price, and for how many bars."""
    flat: tuple[str, ...]
    """Those whose price has stopped changing."""
    warnings: tuple[str, ...]

    def message(self) -> dict[str, Any]:
        keyed = ("var", "es", "contributions", "drawdown")
        return {
            "horizons": self.horizons,
            "quantiles": self.quantiles,
            "mean": self.mean,
            **{name: by_level(self.levels, getattr(self, name)) for name in keyed},
        }


def portfolio_risk(
    paths: Paths,
    valuation: Valuation,
    horizons: tuple[int, ...],
    levels: tuple[float, ...],
    quantile_levels: tuple[float, ...],
) -> PortfolioRisk:
    """Buy-and-hold risk. Only the symbols in use are read, and only a few steps at a time."""
    masses = paths.masses
    n_symbols = len(valuation.quotes.symbols)
    every_step, wanted = np.arange(max(horizons)), np.array(horizons) - 1
    along_path = np.empty((len(every_step), len(masses)))
    var, es = np.empty((2, len(horizons), len(levels)))
    contributions = np.zeros((*var.shape, n_symbols))
    for block in blocks(len(every_step), len(valuation.columns) * len(masses)):
        steps = every_step[block]
        returns = paths.every(steps, valuation.columns)
        along_path[block] = valuation.total(returns)
        rows = np.flatnonzero((steps[0] <= wanted) & (wanted <= steps[-1]))
        if len(rows):
            var[rows], es[rows] = tail_risk(along_path[wanted[rows]].T, masses, levels)
        for row in rows:
            step = wanted[row]
            tail = np.flatnonzero(along_path[step] <= -var[row].min())
            in_tail = valuation.profits(returns[step - steps[0]][:, tail])
            for i, level in enumerate(levels):
                shares = tail_weights(along_path[step, tail], masses[tail], var[row, i], level)
                contributions[row, i, valuation.held] = 0.0 - in_tail @ shares
    exposures = np.zeros(n_symbols)
    exposures[valuation.held] = valuation.values
    profits = along_path[wanted].T
    return PortfolioRisk(
        horizons=horizons,
        levels=levels,
        quantiles=weighted_quantiles(profits, masses, quantile_levels),
        mean=masses @ profits,
        var=var,
        es=es,
        contributions=contributions,
        drawdown=tail_risk(-_deepest_falls(along_path)[wanted].T, masses, levels)[0],
        currency=valuation.currency,
        exposures=exposures,
        stale=valuation.stale(),
        flat=valuation.flat(),
        warnings=valuation.warnings,
    )


def _deepest_falls(along_path: Floats) -> Floats:
    """From a peak of profit, which starts at zero, up to each step: (n_steps, n_paths)."""
    deepest = np.zeros_like(along_path)
    peak = np.zeros(along_path.shape[1])
    for step, profit in enumerate(along_path):
        np.maximum(peak, profit, out=peak)
        deepest[step] = np.maximum(peak - profit, deepest[step - 1] if step else 0.0)
    return deepest
