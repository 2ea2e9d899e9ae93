"""The risk of one portfolio under a weighted set of paths."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, cast

import numpy as np
from numba import njit

from craft_stream.arrays import Floats
from craft_stream.errors import InputError
from craft_stream.risk.distribution import Paths, SummablePaths, blocks
from craft_stream.risk.measures import TailSlices, tail_risk, tail_slices, weighted_quantiles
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


class Holding(NamedTuple):
    """A portfolio, and the figures wanted of it."""

    valuation: Valuation
    horizons: tuple[int, ...]
    levels: tuple[float, ...]


def portfolio_risk(
    paths: Paths,
    valuation: Valuation,
    horizons: tuple[int, ...],
    levels: tuple[float, ...],
    quantile_levels: tuple[float, ...],
) -> PortfolioRisk:
    return portfolio_risks(paths, [Holding(valuation, horizons, levels)], quantile_levels)[0]


def portfolio_risks(
    paths: Paths, holdings: Sequence[Holding], quantile_levels: tuple[float, ...]
) -> list[PortfolioRisk]:
    """Buy-and-hold risk. Portfolios that need no conversion share two passes over the paths."""
    found = {}
    linear = [one for one in holdings if one.valuation.is_linear]
    if linear and hasattr(paths, "sums"):
        measured = _measure_together(cast(SummablePaths, paths), linear)
        found = dict(zip(map(id, linear), measured, strict=True))
    return [
        _risk(one, paths.masses, *(found.get(id(one)) or _measure(paths, one)), quantile_levels)
        for one in holdings
    ]


class _Tails(NamedTuple):
    var: Floats
    es: Floats
    slices: TailSlices
    """A run for each horizon and level, the narrowest tail first."""


def _tails_of(holding: Holding, along_path: Floats, masses: Floats) -> _Tails:
    profits = along_path[np.array(holding.horizons) - 1]
    var, es = tail_risk(profits.T, masses, holding.levels)
    order = np.argsort(holding.levels)[::-1]
    tails = 1 - np.array(holding.levels)[order]
    return _Tails(var, es, tail_slices(profits, masses, var.take(order, axis=1), tails))


def _measure(paths: Paths, holding: Holding) -> tuple[Floats, _Tails, Floats]:
    """Profits (n_steps, n_paths), their tails, and each position's profit summed over each run.

    Only the symbols in use are read, and only a few steps at a time.
    """
    valuation, n_levels = holding.valuation, len(holding.levels)
    steps, wanted = np.arange(max(holding.horizons)), np.array(holding.horizons) - 1
    size = len(valuation.columns) * len(paths.masses)
    along_path = np.concatenate(
        [
            valuation.total(paths.every(steps[part], valuation.columns))
            for part in blocks(len(steps), size)
        ]
    )
    tails = _tails_of(holding, along_path, paths.masses)
    starts, picks, weights = tails.slices
    sums = np.empty((len(starts) - 1, len(valuation.held)))
    for part in blocks(len(wanted), size):
        for row, returns in enumerate(paths.every(wanted[part], valuation.columns), part.start):
            for run in range(row * n_levels, (row + 1) * n_levels):
                entries = slice(starts[run], starts[run + 1])
                sums[run] = valuation.profits(returns[:, picks[entries]]) @ weights[entries]
    return along_path, tails, sums


def _measure_together(
    paths: SummablePaths, holdings: list[Holding]
) -> list[tuple[Floats, _Tails, Floats]]:
    """As ``_measure``, for each."""
    exposures = np.zeros((len(holdings), len(holdings[0].valuation.quotes.symbols)))
    for row, holding in zip(exposures, holdings, strict=True):
        row[holding.valuation.held] = holding.valuation.exposures
    along_paths = paths.profits(exposures, max(max(one.horizons) for one in holdings))
    tails = [
        _tails_of(one, along, paths.masses)
        for one, along in zip(holdings, along_paths, strict=True)
    ]
    steps = [np.repeat(one.horizons, len(one.levels)) - 1 for one in holdings]
    lengths = np.concatenate([[0], *(np.diff(one.slices.starts) for one in tails)])
    picks = np.concatenate([one.slices.picks for one in tails])
    weights = np.concatenate([one.slices.weights for one in tails])
    joined = TailSlices(lengths.cumsum(), picks, weights)
    sums = paths.sums(np.concatenate(steps), joined, np.count_nonzero(exposures, axis=0) > 0)
    measured, first = [], 0
    for holding, along_path, own_tails, own_steps in zip(
        holdings, along_paths, tails, steps, strict=True
    ):
        valuation, runs = holding.valuation, slice(first, first + len(own_steps))
        measured.append((along_path, own_tails, sums[runs, valuation.held] * valuation.exposures))
        first = runs.stop
    return measured


def _risk(
    holding: Holding,
    masses: Floats,
    along_path: Floats,
    tails: _Tails,
    sums: Floats,
    quantile_levels: tuple[float, ...],
) -> PortfolioRisk:
    valuation, horizons, levels = holding
    n_symbols, wanted = len(valuation.quotes.symbols), np.array(horizons) - 1
    places = np.argsort(levels)[::-1].argsort()
    in_tails = sums.reshape(len(horizons), len(levels), len(valuation.held)).cumsum(axis=1)
    contributions = np.zeros((*tails.var.shape, n_symbols))
    contributions[..., valuation.held] = 0.0 - in_tails[:, places] / (1 - np.array(levels))[:, None]
    exposures = np.zeros(n_symbols)
    exposures[valuation.held] = valuation.values
    profits = along_path[wanted]
    return PortfolioRisk(
        horizons=horizons,
        levels=levels,
        quantiles=weighted_quantiles(profits.T, masses, quantile_levels),
        mean=profits @ masses,
        var=tails.var,
        es=tails.es,
        contributions=contributions,
        drawdown=weighted_quantiles(_deepest_falls(along_path)[wanted].T, masses, levels),
        currency=valuation.currency,
        exposures=exposures,
        stale=valuation.stale(),
        flat=valuation.flat(),
        warnings=valuation.warnings,
    )


@njit(cache=True, nogil=True)
def _deepest_falls(along_path):  # type: ignore[no-untyped-def]
    """From a peak of profit, which starts at zero, up to each step: (n_steps, n_paths)."""
    deepest, peaks = np.empty_like(along_path), np.zeros(along_path.shape[1])
    for step in range(len(along_path)):
        for path in range(len(peaks)):
            profit, peak = along_path[step, path], peaks[path]
            peaks[path] = peak = profit if profit > peak else peak
            before = deepest[step - 1, path] if step else 0.0
            deepest[step, path] = peak - profit if peak - profit > before else before
    return deepest
