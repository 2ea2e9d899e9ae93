"""What the default preset is for, on markets whose true risk is known."""

import numpy as np
import pytest

from craft_stream.market.bars import Bar
from craft_stream.market.times import SECOND
from tests.support.markets import START, bars_of, forecasts_of, prices_of, steady_prices, width


def widths(forecasts, symbol=0):
    return np.array([width(forecast, symbol) for forecast in forecasts])


def test_the_first_forecast_is_already_of_the_right_size():
    first = [forecasts_of(bars_of(steady_prices(250, seed=seed)))[-1] for seed in range(4)]
    assert widths(first) == pytest.approx(0.01, rel=0.3)
    assert np.mean([width(f, horizon=8) for f in first]) == pytest.approx(0.03, rel=0.2)


def test_it_follows_a_change_in_volatility_that_the_paper_preset_misses():
    returns = np.random.default_rng(0).normal(0, 0.01, (560, 3))
    returns[500:] *= 4
    bars = bars_of(prices_of(returns))
    assert 0.03 < widths(forecasts_of(bars, warmup=480)[-20:]).mean() < 0.06
    assert widths(forecasts_of(bars, preset="paper", warmup=480)[-20:]).mean() < 0.02


@pytest.mark.parametrize("halted", [slice(0, 1), slice(None)])
def test_a_long_flat_stretch_neither_hides_risk_nor_explodes_after(halted):
    returns = np.random.default_rng(0).normal(0, 0.01, (1000, 3))
    returns[300:900, halted] = 0
    forecasts = forecasts_of(bars_of(prices_of(returns)), history=400, window=4)
    assert "S0" in forecasts[899].quality["flat"]
    before = widths(forecasts[249:300]).mean()
    during, after = widths(forecasts[340:900]), widths(forecasts[900:])
    assert (during.mean(), after.mean()) == pytest.approx((before, before), rel=0.25)
    assert 0.005 < min(*during, *after) < max(*during, *after) < 0.016


def test_a_symbol_that_wakes_after_warmup_gets_a_full_distribution():
    returns = np.random.default_rng(0).normal(0, 0.01, (400, 2))
    returns[:320, 0] = 0
    forecasts = forecasts_of(bars_of(prices_of(returns)))
    assert width(forecasts[319]) == 0
    assert widths(forecasts[360:]).mean() == pytest.approx(0.01, rel=0.3)


def test_thin_hours_on_short_bars_do_not_wreck_the_volatility():
    random = np.random.default_rng(0)
    thin = (np.arange(1600) // 400 % 2 == 0)[:, None]
    returns = random.normal(0, 1e-4, (1600, 2)) * (~thin | (random.random((1600, 2)) < 0.06))
    bars = [Bar(START + 10 * SECOND * i, close) for i, close in enumerate(prices_of(returns))]
    forecasts = forecasts_of(bars, window=3, history=500)
    assert max(np.abs(f.quantiles[0]).max() for f in forecasts if f) < 3e-3
    assert widths(forecasts[-200:]).mean() == pytest.approx(1e-4, rel=0.3)


@pytest.mark.parametrize("field", ["volume", "range", "variance"])
def test_activity_that_the_closes_hide_widens_the_forecast(field):
    prices = steady_prices(300)
    activity = np.where(np.arange(300) < 296, 1.0, 5.0)[:, None] * np.ones(3)

    def last_width(activity):
        columns = {
            "volume": {"volume": activity**2},
            "range": {
                "high": prices * (1 + 0.02 * activity),
                "low": prices * (1 - 0.02 * activity),
            },
            "variance": {"variance": (0.01 * activity * prices) ** 2},
        }
        return width(forecasts_of(bars_of(prices, **columns[field]))[-1])

    effect = last_width(activity) / last_width(np.ones((300, 3)))
    assert effect > (1.02 if field == "volume" else 1.25)


def test_a_rise_in_correlation_raises_portfolio_risk_but_not_a_symbols():
    random = np.random.default_rng(0)
    shared = np.where(np.arange(900) < 750, 0.1, 0.7)[:, None]
    shocks = shared**0.5 * random.normal(size=(900, 1)) + (1 - shared) ** 0.5 * random.normal(
        size=(900, 6)
    )
    bars = bars_of(prices_of(0.01 * shocks))
    forecasts = forecasts_of(bars, window=3, warmup=700)
    for span, low, high in ((slice(700, 750), 0, 0.2), (slice(850, 900), 0.45, 0.75)):
        found, realised = forecasts[span], 0.01 * shocks[span].std()
        correlations = [one.correlation(1)[np.triu_indices(6, 1)] for one in found]
        assert low < np.mean(correlations) < high
        assert np.mean([widths(found, symbol) for symbol in range(6)]) == pytest.approx(
            realised, 0.15
        )


def test_conformal_correction_restores_coverage_when_the_model_is_wrong():
    volatility = 0.002 * np.exp(np.arange(1200) / 700)[:, None]
    bars = bars_of(prices_of(volatility * np.random.default_rng(0).normal(size=(1200, 3))))
    settings = {"preset": "paper", "window": 2, "distance_weight": 0}
    plain, corrected = (forecasts_of(bars, calibration_rate=r, **settings)[-1] for r in (0, 10))
    assert plain.track_record["coverage"]["0.9"][0] < 0.8
    assert corrected.track_record["coverage"]["0.9"][0] == pytest.approx(0.9, abs=0.025)


def test_risk_does_not_drain_away_while_a_symbol_has_no_price():
    prices = steady_prices(520, n_symbols=1)
    prices[500:518] = np.nan
    forecasts = forecasts_of(bars_of(prices), window=3, warmup=490, distance_weight=0)
    assert width(forecasts[517]) > 0.85 * width(forecasts[502])
