"""A symbol with no price."""

import numpy as np
import pytest

from tests.support.markets import (
    assert_one_distribution,
    bars_of,
    correlated_returns,
    forecasts_of,
    prices_of,
    risk,
    width,
)


@pytest.fixture(scope="module")
def runs():
    prices = prices_of(correlated_returns(800, 4, share=0.8))
    whole = forecasts_of(bars_of(prices), window=3, warmup=480)
    holed = prices.copy()
    holed[500:600, 0] = np.nan
    return prices, whole, forecasts_of(bars_of(holed), window=3, warmup=480)


def test_a_hedge_is_soon_right_again_after_a_long_hole(runs):
    _, whole, holed = runs
    hedge = {"S0": 1, "S1": -1}
    ratios = [risk(holed[bar], hedge) / risk(whole[bar], hedge) for bar in range(650, 800, 10)]
    np.testing.assert_allclose(np.reshape(ratios, (-1, 3)).mean(axis=1), 1, atol=0.08)


def test_a_stale_forecast_includes_what_may_have_happened_since(runs):
    prices, _, holed = runs
    unexplained = 0.01 * (1 - 0.8 * 2.4 / 2.6) ** 0.5
    for silent in (1, 10, 100):
        forecast = holed[499 + silent]
        assert width(forecast) == pytest.approx(np.hypot(0.01, unexplained * silent**0.5), 0.25)
        others = (prices[499 + silent, 1:] / prices[499, 1:]).mean() - 1
        assert forecast.mean[0, 0] == pytest.approx(2.4 / 2.6 * others, abs=0.004 * silent**0.5)
        assert_one_distribution(forecast)
    assert width(holed[600]) == pytest.approx(0.01, rel=0.25)


def test_markets_with_their_own_holidays_stay_calibrated():
    truth = prices_of(correlated_returns(1500, 4, share=0.7))
    prices, days = truth.copy(), np.arange(1500)
    prices[days % 20 >= 17, :2] = prices[days % 23 == 5, 2:] = np.nan
    forecasts = forecasts_of(bars_of(prices), window=1)[300:-1]
    bounds = np.array([forecast.price_quantiles[0][:, [2, 8]] for forecast in forecasts])
    inside = (bounds[..., 0] <= truth[301:]) & (truth[301:] <= bounds[..., 1])
    is_stale = np.isnan(prices[300:-1])
    assert inside[is_stale].mean() == pytest.approx(0.9, abs=0.04)
    assert inside[~is_stale].mean() == pytest.approx(0.9, abs=0.02)
    assert np.mean([f.correlation(1)[0, 2] for f in forecasts[::20]]) == pytest.approx(0.7, abs=0.1)
    assert forecasts[-1].track_record["status"] == "ok"


def test_it_learns_that_a_shut_market_gathers_little_risk():
    is_shut = np.arange(1500) % 24 >= 8
    returns = correlated_returns(1500, 2, share=0)
    returns[is_shut, 0] *= 0.3
    prices = prices_of(returns)
    prices[is_shut, 0] = np.nan
    forecasts = forecasts_of(bars_of(prices), window=1)
    before_opening = [width(forecast) for forecast in forecasts[24 * 45 - 1 :: 24]]
    assert np.mean(before_opening) == pytest.approx(0.01 * (1 + 16 * 0.09) ** 0.5, rel=0.35)
