"""Hedged portfolios, on markets whose true risk is known."""

import numpy as np
import pytest

from tests.support.markets import (
    SMALL,
    assert_one_distribution,
    assert_restarts_change_nothing,
    bars_of,
    correlated_returns,
    forecasts_of,
    prices_of,
    risk,
    switching_prices,
)

PAIR = {"S0": 1, "S1": -1}


@pytest.mark.parametrize("n_symbols", [2, 30])
def test_a_pairs_risk_follows_its_own_spread(n_symbols):
    returns = correlated_returns(900, n_symbols)
    spread = np.where(np.arange(900) < 750, 0.001, 0.003)
    returns[:, 1] = returns[:, 0] + spread * np.random.default_rng(1).normal(size=900)
    forecasts = forecasts_of(bars_of(prices_of(returns)), window=2, warmup=690)
    for found, truth in ((forecasts[700:750:5], 0.001), (forecasts[850::5], 0.003)):
        assert np.mean([risk(f, PAIR) for f in found]) == pytest.approx(1.645 * truth, rel=0.22)
    assert_one_distribution(forecasts[-1])


TRIANGLE = {"S0": 1, "S1": 1, "S2": -1}


def triangle_forecasts(errors):
    """From bar 490 on. The cross is quoted with these errors."""
    legs = (
        switching_prices(len(errors), n_symbols=2) ** 0.03
    )  # moves whose squares are below the errors
    prices = np.column_stack([legs, legs.prod(axis=1) * (1 + errors)])
    return forecasts_of(bars_of(prices), window=5, warmup=490)[489:]


def test_a_triangle_has_the_risk_of_its_quotes_at_every_horizon():
    forecasts = triangle_forecasts(1e-5 * np.random.default_rng(1).normal(size=540))
    for horizon in (1, 5):
        found = np.mean([risk(forecast, TRIANGLE, horizon) for forecast in forecasts])
        assert found == pytest.approx(1.645 * 2**0.5 * 1e-5, rel=0.3)


def test_a_triangle_foresees_its_noisy_hour_and_the_undoing_of_a_bad_quote():
    errors = 1e-5 * np.random.default_rng(1).normal(size=560)
    errors[::24] *= 10
    errors[540] = 5e-4
    risks = [risk(forecast, TRIANGLE) for forecast in triangle_forecasts(errors)]
    quiet, noisy, after_bad_quote = (risks[bar - 489] for bar in (515, 527, 540))
    assert quiet < 4e-5 < 1e-4 < noisy < 3e-4
    assert after_bad_quote == pytest.approx(5e-4, rel=0.35)


@pytest.mark.parametrize("rebalanced", [True, False])
def test_stocks_against_their_own_basket_have_next_to_no_risk(rebalanced):
    stocks = switching_prices(400, n_symbols=5)
    index = np.cumprod(np.append(1, (stocks[1:] / stocks[:-1]).mean(axis=1)))
    prices = np.column_stack([stocks, index if rebalanced else stocks.sum(axis=1)])
    for forecast in forecasts_of(bars_of(prices), window=5)[249::50]:
        shares = np.full(5, 0.2) if rebalanced else forecast.last[:5] / forecast.last[5]
        hedge = dict(zip(forecast.symbols, [*shares, -1], strict=True))
        assert all(risk(forecast, hedge, h) < 0.02 * risk(forecast, {"S5": 1}, h) for h in (1, 5))


def test_the_track_record_fails_a_hedge_that_equal_weights_would_pass():
    returns = correlated_returns(500, 2, share=0.99)
    jolts = (np.arange(500) > 330) & (np.arange(500) % 7 == 0)
    returns[jolts, 0] += 0.002 * 1.14 ** np.arange(jolts.sum()) * (-1) ** np.arange(jolts.sum())
    forecasts = forecasts_of(bars_of(prices_of(returns)), window=1, warmup=250)
    record = forecasts[-1].track_record
    assert forecasts[325].track_record["status"] == "ok"
    assert record["status"] == "failed" and "hedge's 1% tails" in record["reason"]
    assert record["hedges"]["pair"]["scored"] == [250]
    assert record["hedges"]["pair"]["breaches"][0] > 0.03


def test_a_wide_panels_first_forecast_is_of_the_right_size():
    forecast = forecasts_of(bars_of(prices_of(correlated_returns(250, 150))), window=2)[-1]
    equal = dict.fromkeys(forecast.symbols, 1 / 150)
    halves = {symbol: (-1) ** place / 150 for place, symbol in enumerate(forecast.symbols)}
    assert risk(forecast, equal) == pytest.approx(1.645 * 0.01 * 0.5**0.5, rel=0.3)
    assert risk(forecast, halves) == pytest.approx(1.645 * 0.01 * (0.5 / 150) ** 0.5, rel=0.45)


def test_a_wide_panel_restarts_exactly():
    prices = switching_prices(140, n_symbols=52)
    prices[70:90, 3] = prices[::9, 7] = np.nan
    prices[:, 1] = 2 * prices[:, 0]
    assert_restarts_change_nothing(bars_of(prices[1:]), **SMALL)


def test_a_wide_panels_newest_paths_are_no_larger_than_the_others():
    """Today's factors were fitted to those very bars."""
    bars = bars_of(prices_of(correlated_returns(260, 500, share=0.2)))
    paths, weights = forecasts_of(bars, window=2, warmup=260)[-1].paths()
    sizes = np.abs(paths[: len(weights) // 2, 0]).mean(axis=1)
    assert sizes[-8:].mean() < 1.25 * sizes[:-100].mean()
