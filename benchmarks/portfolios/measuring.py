"""What a model forecast at each origin of a stretch, reduced to what the tables need."""

from collections.abc import Iterable

import numpy as np

from benchmarks.portfolios.cases import HORIZONS
from craft_stream.arrays import Bools, Floats, Ints
from craft_stream.evaluation.scoring.aggregates import TAIL_LEVELS
from craft_stream.evaluation.scoring.portfolio_scores import PortfolioScores
from craft_stream.evaluation.scoring.portfolio_sheet import PortfolioSheet
from craft_stream.evaluation.scoring.scores import marginal_scores, pinball
from craft_stream.evaluation.study.holdings import STANDARD_LEVEL, Holdings
from craft_stream.evaluation.study.plan import Plan
from craft_stream.risk.measures import tail_risk

ORDER_EVERY = 5
"""The order of the horizons is checked at every fifth origin, and before every closure."""
LARGEST_FALL = 0.1

Series = dict[str, Floats]
"""Arrays that start [origin, horizon]. See ``portfolio_series`` and ``measure_paths``."""


def portfolio_series(holdings: Holdings, sheet: PortfolioSheet) -> Series:
    """Both losses [..., portfolio], and the realised loss, VaR and ES [..., portfolio, side]."""
    scores = PortfolioScores(holdings, sheet)
    tails = [scores.at_level(k, STANDARD_LEVEL) for k in range(len(holdings.portfolios))]
    return scores.losses | dict(zip(("loss", "var", "es"), np.stack(tails, axis=3), strict=True))


def _symbol_losses(paths: Floats, weights: Floats, outcomes: Floats) -> Floats:
    """The mean over symbols: [(tail pinball, CRPS), horizon]."""
    columns = np.require(paths.transpose(1, 2, 0), float, ["C", "W"]).reshape(-1, len(weights))
    levels = np.array(TAIL_LEVELS)
    flat = outcomes.ravel()
    crps, _, quantiles = marginal_scores(columns, weights, flat, levels, np.zeros(len(flat)))
    losses = np.array([pinball(quantiles, flat, levels).mean(axis=1), crps])
    return losses.reshape(2, *outcomes.shape).mean(axis=2)


def before_closure(plan: Plan) -> Bools:
    """The origins whose next bar comes after a night, a weekend or a holiday."""
    gaps = np.diff(plan.panel.times)
    return gaps[plan.origins] > 1.5 * np.median(gaps)


def falls(var: Floats) -> Bools:
    """Whether some horizon's VaR is far below that of a shorter one. Horizons are on axis 0."""
    return (var < (1 - LARGEST_FALL) * np.maximum.accumulate(var)).any(axis=0)


def measure_paths(
    holdings: Holdings,
    forecasts: Iterable[tuple[Floats, Floats]],
    horizons: tuple[int, ...],
    with_symbols: bool,
) -> Series:
    """``forecasts`` are paths at ``horizons``, with their weights.

    Given more horizons than are scored, it adds ``falls`` and ``falls_before_closure``:
    [origin, portfolio, side], and NaN at the other origins.
    """
    plan = holdings.plan
    n_origins = len(plan.origins)
    scored: Ints = np.searchsorted(horizons, HORIZONS)
    sheet = PortfolioSheet.blank(holdings, n_origins)
    symbol_losses = np.empty((2, n_origins, len(HORIZONS)))
    fell = np.full((n_origins, len(holdings.portfolios), 2), np.nan)
    closing = before_closure(plan)
    sampled = np.arange(n_origins) % ORDER_EVERY == 0
    for i, (origin, (paths, weights)) in enumerate(zip(plan.origins, forecasts, strict=True)):
        if horizons != HORIZONS:
            if sampled[i] or closing[i]:
                profits = holdings.profits(origin, paths)
                sides = [tail_risk(p, weights, [STANDARD_LEVEL])[0] for p in (profits, -profits)]
                fell[i] = falls(np.concatenate(sides, axis=-1))
            paths = np.moveaxis(np.moveaxis(paths, 0, -1)[scored], -1, 0)
        sheet.enter(i, holdings, holdings.profits(origin, paths), weights)
        if with_symbols:
            symbol_losses[:, i] = _symbol_losses(paths, weights, plan.outcomes[i])
    series = portfolio_series(holdings, sheet)
    if with_symbols:
        series |= {"symbol_tail": symbol_losses[0], "symbol_crps": symbol_losses[1]}
    if horizons != HORIZONS:
        series["falls"] = np.where(sampled[:, None, None], fell, np.nan)
        series["falls_before_closure"] = np.where(closing[:, None, None], fell, np.nan)
    return series
