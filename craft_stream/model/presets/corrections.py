"""Rewriting the adaptive preset's past: for a symbol that joins, and for a split declared late."""

import numpy as np

from craft_stream.arrays import Floats
from craft_stream.market.actions import Action
from craft_stream.market.bars import PastPrices
from craft_stream.model.dependence.dependence_model import DependenceModel
from craft_stream.model.dependence.newcomers import borrow_past
from craft_stream.model.dependence.series import SEASON, ReturnSeries
from craft_stream.model.volatility.volatility_model import VolatilityModel

_REPAIRED_ROWS = 250  # after which a shock has all but left the volatility forecast
_LARGE_Z = 4.0


def admit(
    volatility: VolatilityModel,
    dependence: DependenceModel,
    joining: dict[int, PastPrices],
    differences: bool,
) -> None:
    """Fill in the empty columns of the ``joining`` symbols."""
    series, features = dependence.series, volatility.features
    others = features.long_run > 0
    windows = series.standardised, series.log_volatility, series.residuals, series.log_index
    standardised, log_volatility, residuals, log_index = (window.rows.copy() for window in windows)
    for symbol, prices in joining.items():
        seed = [series.count, symbol]
        returns, carried = _aligned(prices, series, differences)
        if not differences:
            log_index[:, symbol] = np.log(carried)
        past = borrow_past(series, returns, others, features.long_run, seed)
        if past is None:  # it starts from nothing, as a symbol that has never moved does
            noise = np.random.default_rng(seed).standard_t(5, len(series))
            standardised[:, symbol] = residuals[:, symbol] = noise
            continue
        standardised[:, symbol] = past.standardised
        log_volatility[:, symbol] = past.log_volatility
        residuals[:, symbol] = past.residuals
        features.start_from_peers(symbol, past.peers, past.ratios, past.masses)
        volatility.follow_peers(symbol, past.peers)
    for window, rows in zip(
        windows, (standardised, log_volatility, residuals, log_index), strict=True
    ):
        window.replace(rows)
    dependence.regroup()


def _aligned(prices: PastPrices, series: ReturnSeries, differences: bool) -> tuple[Floats, Floats]:
    """For each row, the return per bar since the price before it or NaN, and the last price."""
    by_time = dict(prices)
    closes = np.array([by_time.get(time, np.nan) for time in series.times.rows.tolist()])
    rows = np.flatnonzero(~np.isnan(closes))
    returns = np.full(len(closes), np.nan)
    if not len(rows):
        return returns, np.full(len(closes), prices[-1][1])
    moves = np.diff(closes[rows]) / (1 if differences else closes[rows[:-1]])
    returns[rows[1:]] = moves / np.sqrt(np.diff(rows))
    newest = np.maximum(rows.searchsorted(np.arange(len(closes)), side="right") - 1, 0)
    return returns, closes[rows[newest]]


def row_to_repair(
    series: ReturnSeries, symbol: int, price: float, action: Action
) -> tuple[int, float] | None:
    """The symbol's first move after the action, if the action explains it, and the growth to add.

    A move that has been explained no longer qualifies, so an action is never applied twice.
    ``price`` is the symbol's last.
    """
    first = int(series.times.rows.searchsorted(action.time, side="right"))
    if not 0 < first < len(series):
        return None
    log_index = series.log_index.rows[first - 1 :, symbol]
    moved = np.flatnonzero(log_index != log_index[0])
    if not len(moved):
        return None
    row, jump = first - 1 + int(moved[0]), float(log_index[moved[0]] - log_index[0])
    before = price * float(np.exp(log_index[0] - log_index[-1]))
    if not abs(jump) > _LARGE_Z * np.exp(series.log_volatility.rows[row, symbol]):
        return None
    if action.adjusted(before) <= 0:
        return None
    growth = before / action.adjusted(before)
    return (row, growth) if abs(jump + np.log(growth)) < abs(jump) / 2 else None


def repair(
    volatility: VolatilityModel, dependence: DependenceModel, symbol: int, row: int, growth: float
) -> None:
    """The symbol's volatility is learnt again from its closes, and the next rows whitened again."""
    series = dependence.series
    windows = series.standardised, series.log_volatility, series.log_index
    standardised, log_volatility, log_index = (window.rows.copy() for window in windows)
    log_index[row:, symbol] += np.log(growth)
    returns = series.returns(slice(None), np.array([symbol]))[:, 0]
    returns[row] = np.expm1(log_index[row, symbol] - log_index[row - 1, symbol])
    seasons = series.levels.rows[:, SEASON]
    is_known = ~np.isnan(log_volatility[:, symbol])
    forecasts = volatility.relearn(symbol, np.where(is_known, returns / seasons, np.nan))
    rows = np.arange(row, min(row + _REPAIRED_ROWS, len(series)))
    sigma = np.maximum(forecasts[rows - 1] * seasons[rows], 1e-12)
    standardised[rows, symbol] = returns[rows] / sigma
    log_volatility[rows, symbol] = np.log(sigma)
    for window, values in zip(windows, (standardised, log_volatility, log_index), strict=True):
        window.replace(values)
    dependence.whiten_again(range(row, rows[-1] + 1))
    volatility.rescale(symbol, forecasts[-1] * volatility.forecast.panel_levels[SEASON])
