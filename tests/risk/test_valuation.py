"""Each case is priced again from the forecast's own price paths, with its formula written out."""

import numpy as np
import pytest
from skfolio import measures

from craft_stream import Forecaster, InputError
from craft_stream.risk import distribution
from tests.support.markets import SMALL, switching_prices

START = {"EURUSD": 1.1, "EURJPY": 160, "GBPUSD": 1.3, "SAP": 200, "NK": 38000, "BTCUSDT": 9e4}
TERMS = {
    "SAP": {"currency": "EUR"},
    "NK": {"currency": "JPY", "multiplier": 500, "margined": True},
    "GBPUSD": {"multiplier": 62_500},
}


def model_of(**settings):
    model = Forecaster(list(START), **SMALL, **settings)
    for close in switching_prices(120, len(START)) / 100 * list(START.values()):
        model.learn_one(close)
    return model


@pytest.fixture(scope="module", params=["simple", "difference"])
def forecast(request):
    return model_of(returns=request.param).forecast()


CASES = {
    "two pairs, one through a cross": (
        {"EURUSD": 1e6, "EURJPY": -1e6},
        "USD",
        lambda p, p0: [
            1e6 * (p["EURUSD"] - p0["EURUSD"]),
            -1e6 * (p["EURJPY"] - p0["EURJPY"]) / p["EURJPY"] * p["EURUSD"],
        ],
    ),
    "a pair in its own base": (
        {"EURUSD": 1e6},
        "EUR",
        lambda p, p0: [1e6 - 1e6 * p0["EURUSD"] / p["EURUSD"]],
    ),
    "a foreign share carries its currency, and a short pair hedges it": (
        {"EURUSD": -2e4, "SAP": 100},
        "USD",
        lambda p, p0: [
            -2e4 * (p["EURUSD"] - p0["EURUSD"]),
            100 * (p["SAP"] * p["EURUSD"] - p0["SAP"] * p0["EURUSD"]),
        ],
    ),
    "a future converts only its gain, here over three rates": (
        {"NK": -3},
        "GBP",
        lambda p, p0: [-3 * 500 * (p["NK"] - p0["NK"]) / p["EURJPY"] * p["EURUSD"] / p["GBPUSD"]],
    ),
    "a multiplier needs no currency": (
        {"GBPUSD": 2},
        None,
        lambda p, p0: [125_000 * (p["GBPUSD"] - p0["GBPUSD"])],
    ),
}


@pytest.mark.parametrize(("held", "currency", "formula"), CASES.values(), ids=CASES)
def test_profit_is_converted_along_each_path(forecast, held, currency, formula):
    prices, weights = forecast.paths(prices=True)
    last = dict(zip(START, forecast.last, strict=True))
    parts = formula(dict(zip(START, prices[:, -1].T, strict=True)), last)
    risk = forecast.portfolio(quantities=held, currency=currency, instruments=TERMS, levels=[0.9])
    es = measures.cvar(sum(parts), 0.9, weights)
    assert risk.es[-1, 0] == pytest.approx(es)
    assert risk.var[-1, 0] == pytest.approx(measures.value_at_risk(sum(parts), 0.9, weights))
    nudged = measures.cvar(sum(parts) + 1e-6 * parts[0], 0.9, weights)
    first = list(START).index(next(iter(held)))
    assert risk.contributions[-1, 0, first] == pytest.approx((nudged - es) / 1e-6, rel=1e-4)
    np.testing.assert_allclose(risk.contributions.sum(axis=2), risk.es)
    assert (risk.currency, risk.warnings) == (currency, ())


def test_weights_earn_the_return_in_the_portfolios_currency_and_ignore_multipliers():
    forecast = model_of().forecast()
    returns, weights = forecast.paths()
    euro, _, pound, sap = returns[:, 0, :4].T
    profits = 0.6 * ((1 + sap) * (1 + euro) - 1) + 0.4 * pound
    held = {"SAP": 0.6, "GBPUSD": 0.4}
    risk = forecast.portfolio(weights=held, currency="USD", instruments=TERMS)
    assert risk.es[0, 0] == pytest.approx(measures.cvar(profits, 0.95, weights))


def test_exposures_are_values_in_the_portfolios_currency(forecast):
    euro, yen, _, sap, nikkei, _ = forecast.last
    risk = forecast.portfolio(quantities={"SAP": 10, "NK": -1}, currency="USD", instruments=TERMS)
    expected = [0, 0, 0, 10 * sap * euro, -500 * nikkei / yen * euro, 0]
    np.testing.assert_allclose(risk.exposures, expected)


def test_without_a_currency_the_sum_stays_and_comes_with_a_warning(forecast):
    prices, weights = forecast.paths(prices=True)
    with pytest.warns(UserWarning, match="amounts in JPY and USD are added up"):
        risk = forecast.portfolio(quantities={"EURUSD": 1, "EURJPY": -1})
    profits = (prices - forecast.last)[:, 0, :2] @ [1, -1]
    assert risk.es[0, 0] == pytest.approx(measures.cvar(profits, 0.95, weights))
    assert not forecast.portfolio(weights={"EURUSD": 1, "EURJPY": -1}).warnings
    assert not forecast.portfolio(quantities={"EURUSD": 1, "GBPUSD": -1, "EURJPY": 0}).warnings


@pytest.mark.parametrize(
    ("held", "currency", "cause"),
    [
        ("BTCUSDT", "USD", "no rate converts USDT, the currency of 'BTCUSDT', to USD; add USDTUSD"),
        ("EURUSD", "CHF", "add USDCHF or CHFUSD"),
        ("SAP", "USD", "the currency of 'SAP' is not known"),
        ("EURUSD", "usd", "code in capitals"),
    ],
)
def test_what_is_missing_is_named(forecast, held, currency, cause):
    with pytest.raises(InputError, match=cause):
        forecast.portfolio(quantities={held: 1}, currency=currency)


def test_a_portfolio_is_as_stale_as_its_own_symbols_and_rates():
    model = model_of()
    for close in switching_prices(25, 1)[:, 0]:
        model.learn_one({"SAP": close, "GBPUSD": 1.3})
    portfolio = model.forecast().portfolio
    assert portfolio(quantities={"SAP": 1, "NK": 0}).stale == {}
    assert portfolio(quantities={"SAP": 1, "NK": 1}).stale == {"NK": 25}
    converted = portfolio(quantities={"SAP": 1}, currency="GBP", instruments=TERMS)
    assert (converted.stale, converted.flat) == ({"EURUSD": 25}, ("EURUSD", "GBPUSD"))


def test_reading_a_step_at_a_time_changes_nothing(forecast, monkeypatch):
    asked = {"quantities": {"SAP": 1}, "currency": "JPY", "instruments": TERMS, "horizons": [4, 2]}
    whole = forecast.portfolio(**asked)
    monkeypatch.setattr(distribution, "BLOCK_VALUES", 1)
    np.testing.assert_equal(forecast.portfolio(**asked).message(), whole.message())


def test_a_portfolio_of_nothing_has_no_risk(forecast):
    assert not forecast.portfolio(quantities={}, currency="USD").es.any()
