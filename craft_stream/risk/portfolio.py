"""The risk of one portfolio under a weighted set of paths."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from craft_stream.arrays import Floats
from craft_stream.risk.measures import tail_risk, tail_weights, weighted_quantiles

RISK_LEVELS = (0.95, 0.975, 0.99)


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

    def message(self) -> dict[str, Any]:
        keyed = ("var", "es", "contributions", "drawdown")
        return {
            "horizons": self.horizons,
            "quantiles": self.quantiles,
            "mean": self.mean,
            **{name: by_level(self.levels, getattr(self, name)) for name in keyed},
        }


def portfolio_risk(
    returns: Floats,
    weights: Floats,
    exposures: Floats,
    horizons: tuple[int, ...],
    levels: tuple[float, ...],
    quantile_levels: tuple[float, ...],
) -> PortfolioRisk:
    """Buy-and-hold risk. ``returns`` is (n_steps, n_symbols, n_paths), with every step."""
    steps = np.array(horizons) - 1
    along_path = exposures @ returns
    deepest, peak = np.zeros_like(along_path), np.zeros(len(weights))
    for step, profit in enumerate(along_path):
        np.maximum(peak, profit, out=peak)
        deepest[step] = np.maximum(peak - profit, deepest[step - 1] if step else 0.0)
    profits = along_path[steps].T
    var, es = tail_risk(profits, weights, levels)
    contributions = np.empty((*var.shape, len(exposures)))
    for h, step in enumerate(steps):
        tail = np.flatnonzero(profits[:, h] <= -var[h].min())
        in_tail = returns[step][:, tail]
        for i, level in enumerate(levels):
            shares = tail_weights(profits[tail, h], weights[tail], var[h, i], level)
            contributions[h, i] = 0.0 - (in_tail @ shares) * exposures
    return PortfolioRisk(
        horizons=horizons,
        levels=levels,
        quantiles=weighted_quantiles(profits, weights, quantile_levels),
        mean=weights @ profits,
        var=var,
        es=es,
        contributions=contributions,
        drawdown=tail_risk(-deepest[steps].T, weights, levels)[0],
    )
