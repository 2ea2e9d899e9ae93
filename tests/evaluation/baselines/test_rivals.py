from dataclasses import replace
from typing import get_args

import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from scipy import linalg, optimize, stats

from craft_stream.evaluation.baselines import dcc, garch
from craft_stream.evaluation.baselines.catalogue import RIVALS, obstacle
from craft_stream.evaluation.baselines.filtered_simulation import time_of_day_fhs
from craft_stream.evaluation.baselines.portfolio_garch import portfolio_garch
from craft_stream.evaluation.baselines.time_of_day import slots_of
from craft_stream.evaluation.running import score_model
from craft_stream.evaluation.settings import RivalName
from craft_stream.evaluation.study.families import FAMILIES
from craft_stream.evaluation.study.holdings import choose_holdings
from craft_stream.market.events import Event, EventCalendar
from craft_stream.market.times import DAY, HOUR
from craft_stream.model.calendars import Calendars
from craft_stream.protocol.positions import Portfolio
from tests.support.panels import garch_closes, plan_of

every_rival = pytest.mark.parametrize("name", RIVALS)
SPREAD = {"spread": Portfolio(weights={"S0": 1, "S1": -1}, levels=(0.99,))}


def var_of(name, closes, origins, families=FAMILIES, named=SPREAD, part=slice(None), **settings):
    """The 99% VaR of hourly bars: [origin, horizon, portfolio, side]."""
    plan = plan_of(closes, origins, times=HOUR * np.arange(len(closes)), **settings)
    events = EventCalendar(Event(hour * HOUR, hour * HOUR, "x") for hour in range(0, 2000, 7))
    plan = replace(plan, calendars=Calendars(events))
    holdings = choose_holdings(plan, families, named)
    return score_model(name, plan, holdings, plan.origins[part]).portfolios.var[..., 2]


def test_the_setting_offers_exactly_these():
    assert get_args(RivalName) == tuple(RIVALS)


@every_rival
def test_nothing_after_the_origin_is_known_and_batches_do_not_matter(name):
    closes = garch_closes(300, 3)
    changed = np.vstack([closes[:231], garch_closes(69, 3, seed=1)])
    origins = [200, 230, 235]
    real, other = var_of(name, closes, origins), var_of(name, changed, origins)
    np.testing.assert_allclose(real[:2], other[:2], rtol=1e-10)
    assert not np.allclose(real[2], other[2])
    np.testing.assert_allclose(var_of(name, closes, origins, part=slice(1, 2)), real[1:2])


@every_rival
def test_a_flat_symbol_a_late_one_and_a_gap_leave_no_trace(name):
    closes = garch_closes(300, 3)
    closes[:, 0], closes[:40, 1] = 5.0, np.nan
    closes[150:, 2] *= 100
    named = {"flat": Portfolio(weights={"S0": 1})}
    var = var_of(name, closes, [280], named=named, gaps=[150])
    assert np.abs(var[:, :, 0]).max() < 1e-6
    assert 0.001 < var[:, :, 1:].min() < var.max() < 0.5


@every_rival
def test_an_exact_hedge_has_no_risk(name):
    assert var_of(name, garch_closes(300, 1) * [1, 3], [280], families={}).max() < 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_the_fit_is_archs(seed):
    steps = np.diff(np.log(garch_closes(1500, 1, seed)[:, 0]))
    steps /= np.sqrt(np.mean(steps**2))
    fit = arch_model(steps, mean="Zero", p=1, o=1, q=1, dist="t", rescale=False).fit(disp="off")
    np.testing.assert_allclose(garch.student_parameters(steps), fit.params[:4], atol=2e-3)

    values = np.append(fit.params[:4], 1 / fit.params["nu"])
    first_variance = fit.conditional_volatility[0] ** 2
    loss, _ = garch.negative_log_likelihood(values, steps, first_variance)
    assert loss == pytest.approx(-fit.loglikelihood)


def test_the_gradient_is_that_of_the_likelihood():
    steps = np.random.default_rng(0).standard_t(5, 300)
    values = np.array([0.1, 0.05, 0.1, 0.8, 0.2])
    numeric = optimize.approx_fprime(
        values, lambda v: garch.negative_log_likelihood(v, steps, 1.0)[0]
    )
    exact = garch.negative_log_likelihood(values, steps, 1.0)[1].sum(axis=1)
    np.testing.assert_allclose(exact, numeric, rtol=1e-4)


def test_portfolio_garch_is_archs_bootstrap_of_todays_exposures():
    closes = garch_closes(1020, 2)
    plan = plan_of(closes, [1007])
    holdings = choose_holdings(plan, {}, {"own": Portfolio(quantities={"S0": 2, "S1": -1})})
    [(profits, _)] = portfolio_garch(holdings, plan.origins)

    past = (closes[1:1008] / closes[:1007] - 1) @ (closes[1007] * [2, -1])
    size = past.std()
    model = arch_model(past / size, mean="Zero", p=1, o=1, q=1, dist="t", rescale=False)
    forecast = model.fit(disp="off").forecast(
        horizon=5, method="bootstrap", simulations=50_000, random_state=np.random.RandomState(0)
    )
    theirs = size * forecast.simulations.values[-1].cumsum(axis=1)[:, [0, 4]]
    levels = [0.025, 0.1, 0.9, 0.975]
    np.testing.assert_allclose(
        np.quantile(profits[..., 0], levels, axis=0), np.quantile(theirs, levels, axis=0), rtol=0.07
    )


def test_the_profile_follows_new_yorks_clock_and_knows_the_opening():
    hours = pd.date_range("2024-01-01", "2024-06-30", freq="h", tz="America/New_York")
    hours = hours[hours.day_of_week < 5]
    is_opening = (hours.day_of_week == 0) & (hours.hour == 0)
    volatility = 1e-3 * np.select([hours.hour == 9, is_opening], [4, 6], 1)
    noise = np.random.default_rng(0).normal(size=len(hours))
    closes = np.exp(np.cumsum(volatility * noise))[:, None]
    origins = np.arange(len(hours) - 140, len(hours) - 5)
    plan = plan_of(closes, origins, times=hours.as_unit("ns").asi8)
    widths = np.array([paths.std(axis=0)[:, 0] for paths, _ in time_of_day_fhs(plan, origins)])
    coming = volatility[origins[:, None] + np.arange(1, 6)]
    np.testing.assert_allclose(widths[:, 0], coming[:, 0], rtol=0.3)
    np.testing.assert_allclose(widths[:, 1], np.linalg.norm(coming, axis=1), rtol=0.3)


def test_a_series_with_no_time_of_day_gets_no_profile():
    plan = plan_of(garch_closes(1000, 4), [990], times=HOUR * np.arange(1000))
    assert np.ptp(slots_of(plan.panel).factors(plan.panel.steps, 0, 999), axis=0).max() == 0


def dcc_written_plainly(a, b, long_run, draws, colour):
    """With ``colour``, the residuals that white ``draws`` give; without, the reverse."""
    q, rows = long_run, []
    for draw in draws:
        values, vectors = linalg.eigh(q / np.sqrt(np.outer(q.diagonal(), q.diagonal())))
        root = vectors @ np.diag(np.sqrt(values)) @ vectors.T
        rows.append(root @ draw if colour else linalg.solve(root, draw))
        residual = rows[-1] if colour else draw
        q = (1 - a - b) * long_run + a * np.outer(residual, residual) + b * q
    return np.array(rows), root


def test_dcc_recovers_the_parameters_and_the_white_noise_of_a_simulation():
    draws = np.random.default_rng(0).normal(size=(2000, 4))
    residuals, _ = dcc_written_plainly(0.05, 0.92, 0.5 + 0.5 * np.eye(4), draws, colour=True)
    a, b = dcc.dcc_parameters(residuals)
    assert (a, b) == pytest.approx((0.05, 0.92), abs=0.015)

    whitened, roots = dcc.whiten(residuals, 2000, np.array([1999]))
    long_run = residuals.T @ residuals / 2000
    expected, last_root = dcc_written_plainly(a, b, long_run, residuals, colour=False)
    np.testing.assert_allclose(whitened, expected, atol=1e-8)
    np.testing.assert_allclose(roots[1999], last_root, atol=1e-8)
    assert np.abs(whitened - draws).mean() < 0.05


def test_dcc_follows_a_change_of_correlation_that_plain_fhs_misses():
    draws = np.random.default_rng(0).normal(0, 0.01, (1310, 2))
    rho = np.resize(np.repeat([0.9, 0.0], 220), len(draws))
    steps = np.column_stack([draws[:, 0], rho * draws[:, 0] + np.sqrt(1 - rho**2) * draws[:, 1]])
    closes, origins = np.exp(steps.cumsum(axis=0)), [1090, 1300]
    truth = stats.norm.ppf(0.99) * 0.01 * np.sqrt(2 - 2 * rho[origins])
    dynamic, constant = (
        var_of(name, closes, origins, families={})[:, 0].mean(axis=(1, 2))
        for name in ("dcc_fhs", "time_of_day_fhs")
    )
    assert (np.abs(dynamic - truth) < np.abs(constant - truth) / 2).all()


def test_obstacles_are_named():
    daily = plan_of(garch_closes(400, 101), [390], times=DAY * np.arange(400))
    assert obstacle("portfolio_garch", daily) is None
    assert "no time of day" in obstacle("portfolio_time_of_day", daily)
    assert "2 to 100 symbols" in obstacle("dcc_fhs", daily)
