"""Simulated panels, and backtest plans on them."""

import numpy as np
from scipy import stats

from craft_stream.evaluation.scoring.portfolio_scores import PortfolioScores
from craft_stream.evaluation.scoring.portfolio_sheet import PortfolioSheet
from craft_stream.evaluation.study.families import FAMILIES
from craft_stream.evaluation.study.holdings import choose_holdings
from craft_stream.evaluation.study.plan import Plan
from craft_stream.evaluation.study.price_arrays import PriceArrays
from craft_stream.market.bars import Bar
from craft_stream.model.settings import ModelSettings
from craft_stream.protocol.positions import Portfolio


def garch_closes(n_bars, n_symbols, seed=0):
    """Correlated prices with fat tails and strongly clustered volatility."""
    generator = np.random.default_rng(seed)
    common = generator.standard_t(7, (n_bars, 1))
    shocks = (0.6 * common + 0.8 * generator.standard_t(7, (n_bars, n_symbols))) / np.sqrt(7 / 5)
    variance, steps = np.ones(n_symbols), np.empty((n_bars, n_symbols))
    for row, shock in enumerate(shocks):
        step = steps[row] = np.sqrt(variance) * shock
        variance = 0.02 + (0.08 + 0.1 * (step < 0)) * step**2 + 0.85 * variance
    return 100 * np.exp(np.cumsum(0.01 * steps, axis=0))


def plan_of(closes, origins, horizons=(1, 5), gaps=(), baseline_refit=250, times=None, **settings):
    model = ModelSettings.parse(settings)
    stamps = range(len(closes)) if times is None else times
    bars = [Bar(stamps[row], close, after_gap=row in gaps) for row, close in enumerate(closes)]
    symbols = [f"S{column}" for column in range(closes.shape[1])]
    panel = PriceArrays.from_bars(
        bars, symbols, model.returns, timed=times is not None, is_open=model.universe == "open"
    )
    return Plan(panel, model, np.array(origins), horizons, baseline_refit)


def normal_forecasts(scale):
    """Portfolios of three random walks, forecast with their true distribution times ``scale``."""
    levels = np.cumsum(np.random.default_rng(1).normal(size=(460, 3)), axis=0)
    plan = plan_of(levels, 50 + np.arange(400), horizons=(1,), returns="difference")
    spread = Portfolio(weights={"S0": 1, "S1": -1}, levels=(0.9,))
    holdings = choose_holdings(plan, FAMILIES, {"spread": spread})
    sheet = PortfolioSheet.blank(holdings, 400)
    draws = scale * stats.norm.ppf((np.arange(1050) + 0.5) / 1050)[:, None, None]
    for position, origin in enumerate(plan.origins):
        deviations = np.linalg.norm(holdings.exposures(origin), axis=1)
        sheet.enter(position, holdings, draws * deviations, np.full(1050, 1 / 1050))
    return PortfolioScores(holdings, sheet)


def write_closes(path, closes, symbols=None):
    """A wide CSV file of daily closes. NaN becomes an empty cell."""
    symbols = symbols or [f"S{column}" for column in range(closes.shape[1])]
    days = np.datetime64("2015-01-01") + np.arange(len(closes))
    lines = [",".join(["time", *symbols])] + [
        ",".join([str(day), *("" if np.isnan(close) else repr(close) for close in row)])
        for day, row in zip(days, closes.tolist(), strict=True)
    ]
    path.write_text("\n".join(lines) + "\n")
    return path
