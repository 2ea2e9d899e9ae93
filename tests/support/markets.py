"""Seeded prices, and ways to run them through an engine."""

import numpy as np
import orjson

from craft_stream.market.bars import Bar
from craft_stream.market.times import HOUR
from craft_stream.model.engine import Engine
from craft_stream.model.settings import ModelSettings

START = 1_767_571_200 * 10**9  # a Monday, at midnight UTC
SMALL = {"window": 4, "history": 150, "warmup": 60, "refit_every": 25, "refit_lag": 3}


def prices_of(returns):
    return 100 * np.cumprod(1 + np.asarray(returns), axis=0)


def switching_prices(n_bars, n_symbols=3, seed=0):
    """Correlated returns whose volatility switches between three levels."""
    random = np.random.default_rng(seed)
    levels = np.repeat(random.choice([0.004, 0.01, 0.025], n_bars // 30 + 1), 30)[:n_bars, None]
    shocks = random.normal(size=(n_bars, 1)) + random.normal(size=(n_bars, n_symbols))
    return prices_of(levels * shocks * np.linspace(0.5, 1, n_symbols))


def steady_prices(n_bars, n_symbols=3, seed=0, volatility=0.01):
    return prices_of(volatility * np.random.default_rng(seed).normal(size=(n_bars, n_symbols)))


def bars_of(prices, **columns):
    return [
        Bar(START + i * HOUR, close, **{name: column[i] for name, column in columns.items()})
        for i, close in enumerate(np.array(prices, dtype=float))
    ]


def engine_for(bars, executor=None, **settings):
    symbols = [f"S{i}" for i in range(len(bars[0].close))]
    return Engine(symbols, ModelSettings.parse(settings), executor=executor)


def forecasts_of(bars, **settings):
    """One entry a bar: None during warm-up."""
    engine = engine_for(bars, **settings)
    return [engine.update(bar).forecast for bar in bars]


def wire(forecast):
    return forecast and orjson.dumps(forecast.message(), option=orjson.OPT_SERIALIZE_NUMPY)


def width(forecast, symbol=0, horizon=0):
    """Of the 90% interval, in standard deviations of a normal distribution."""
    quantiles = dict(zip(forecast.levels, forecast.quantiles[horizon, symbol], strict=True))
    return (quantiles[0.95] - quantiles[0.05]) / 3.29


def correlated_returns(n_bars, n_symbols, share=0.5, seed=0):
    """Normal returns of 1%, every pair of which has the correlation ``share``."""
    random = np.random.default_rng(seed)
    own = random.normal(size=(n_bars, n_symbols))
    return 0.01 * (share**0.5 * random.normal(size=(n_bars, 1)) + (1 - share) ** 0.5 * own)


def risk(forecast, weights, horizon=1, level=0.95):
    """The mean of the long and the short VaR."""
    sides = (weights, {symbol: -weight for symbol, weight in weights.items()})
    asked = {"levels": [level], "horizons": [horizon]}
    return np.mean([forecast.portfolio(weights=side, **asked).var[0, 0] for side in sides])


def assert_one_distribution(forecast):
    paths, weights = forecast.paths()
    quantiles = np.quantile(paths, forecast.levels, 0, weights=weights, method="inverted_cdf")
    np.testing.assert_array_equal(forecast.quantiles, np.moveaxis(quantiles, 0, -1))
    np.testing.assert_allclose(forecast.mean, np.tensordot(weights, paths, 1), atol=1e-13)
    equal = forecast.message()["portfolios"]["equal"]
    np.testing.assert_allclose(equal["es"]["0.99"], forecast.portfolio(levels=[0.99]).es[:, 0])


def assert_restarts_change_nothing(bars, every=7, **settings):
    unbroken, restarted = engine_for(bars, **settings), engine_for(bars, **settings)
    for number, bar in enumerate(bars):
        expected, found = unbroken.update(bar), restarted.update(bar)
        assert (wire(found.forecast), *found[1:]) == (wire(expected.forecast), *expected[1:])
        if number % every == 0:
            restarted = Engine.restore(restarted.snapshot(), None, restarted.settings)
            assert wire(restarted.forecast) == wire(expected.forecast)
