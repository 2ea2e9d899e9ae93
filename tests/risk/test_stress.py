import numpy as np
import pytest
from scipy import stats

from craft_stream import Forecaster, InputError, read_history
from craft_stream.model.paths.historical import HistoricalPaths
from craft_stream.risk.distribution import summarise
from craft_stream.risk.stress import ConditionalPaths
from craft_stream.risk.valuation import Quotes
from tests.support.markets import SMALL, bars_of, forecasts_of, switching_prices

SCALE = np.array([[1, 0.6, -0.3, 0.5], [0.6, 2, 0.2, 0], [-0.3, 0.2, 1, 0.1], [0.5, 0, 0.1, 1.5]])
LEVELS = [0.01, 0.05, 0.5, 0.95, 0.99]


def paths_of(draws):
    """Draws are (n_paths, n_steps, n_symbols). They get unequal weights, and no mirror images."""
    weights = np.random.default_rng(1).uniform(0.5, 1, len(draws))
    span = draws.reshape(len(draws), -1).T.copy(), 0, len(draws)
    return HistoricalPaths(span, weights / weights.sum(), np.ones(draws.shape[1:]), False)


def conditional(draws, step, moves, differences=True):
    names = tuple("ABCD"[: draws.shape[2]])
    quotes = Quotes(names, np.ones(len(names)), differences, [0] * len(names), [])
    return ConditionalPaths(paths_of(draws), quotes, step, moves)


@pytest.mark.parametrize("freedom", [5, 1e9], ids=["student", "normal"])
@pytest.mark.parametrize("shock", [[0.3], [-12.0], [-6.0, 4.0]], ids=str)
def test_it_is_the_conditional_law_of_a_known_joint_distribution(freedom, shock):
    """Ding (2016), On the conditional distribution of the multivariate t distribution."""
    draws = stats.multivariate_t(shape=SCALE, df=freedom, seed=0).rvs(60_000)[:, None]
    p = len(shock)
    inverse = np.linalg.inv(SCALE[:p, :p])
    mean = SCALE[p:, :p] @ inverse @ shock
    left = np.diag(SCALE[p:, p:] - SCALE[p:, :p] @ inverse @ SCALE[:p, p:])
    spread = np.sqrt(left * (freedom + shock @ inverse @ shock) / (freedom + p))
    paths = conditional(draws, 0, dict(enumerate(shock)))
    found = summarise(paths, np.array([0]), np.arange(p, 4), LEVELS, [0.9]).quantiles[0]
    standardised = (found - mean[:, None]) / spread[:, None]
    expected = np.tile(stats.t.ppf(LEVELS, freedom + p), (4 - p, 1))
    np.testing.assert_allclose(standardised, expected, rtol=0.08, atol=0.1)


def test_a_random_walk_becomes_a_bridge_before_the_horizon_and_walks_on_after_it():
    draws = np.random.default_rng(0).normal(size=(40_000, 6, 1)).cumsum(axis=1)
    paths = conditional(draws, 3, {0: -8.0})
    walk = paths.every(np.arange(6))[:, 0]
    mean = walk @ paths.masses
    np.testing.assert_allclose(mean, [-2, -4, -6, -8, -8, -8], atol=0.1)
    deviation = np.sqrt((walk - mean[:, None]) ** 2 @ paths.masses)
    # Four deviations out, the fitted widening has a standard error of about 5%.
    np.testing.assert_allclose(deviation, np.sqrt([0.75, 1, 0.75, 0, 1, 2]), rtol=0.1, atol=1e-9)


def test_a_cross_rate_stays_the_product_of_its_legs():
    legs = 0.005 * np.random.default_rng(0).standard_t(4, (2000, 1, 2))
    draws = np.expm1(np.dstack([legs, legs.sum(axis=2)]))
    for moves in ({0: -0.3}, {0: -0.1, 1: -0.1}, {0: -0.1, 1: -0.1, 2: -0.19}):
        first, second, cross = 1 + conditional(draws, 0, moves, False).every(np.array([0]))[0]
        np.testing.assert_allclose(first * second, cross, rtol=1e-6)


@pytest.fixture(scope="module")
def forecast():
    return forecasts_of(bars_of(switching_prices(200)), **SMALL)[-1]


def test_a_conditional_forecast_is_one_distribution_like_any_other(forecast):
    before = forecast.paths()[0].copy()
    given = forecast.given({"S0": -0.6}, horizon=2)
    paths, weights = given.paths()
    assert before[:, 1, 0].min() > -0.3 and (paths[:, 1, 0] == -0.6).all() and paths.min() > -1
    quantiles = np.quantile(paths, given.levels, 0, weights=weights, method="inverted_cdf")
    np.testing.assert_allclose(given.quantiles, np.moveaxis(quantiles, 0, -1))
    equal = given.message()["portfolios"]["equal"]
    np.testing.assert_allclose(given.portfolio().es[:, -1], equal["es"]["0.99"])
    for drawn in given.scenarios(20):
        assert np.abs(paths - drawn).max(axis=(1, 2)).min() < 1e-12
    loss = given.portfolio(quantities={"S0": 2}).var[1, 0]
    assert loss == pytest.approx(2 * 0.6 * forecast.last[0])
    assert "given S0 -60.00% at horizon 2" in repr(given)
    np.testing.assert_array_equal(forecast.paths()[0], before)


def test_moves_can_be_given_one_after_another(forecast):
    twice = forecast.given({"S0": -0.05}).given({"S1": 0.02})
    np.testing.assert_allclose(twice.quantiles[0, :2], [[-0.05] * 11, [0.02] * 11])


def test_a_broken_peg_moves_alone():
    prices = switching_prices(200)
    prices[120:, 0] = prices[120, 0]
    forecast = forecasts_of(bars_of(prices), **SMALL)[-1]
    given = forecast.given({"S0": -0.1})
    np.testing.assert_allclose(given.mean[:, 0], -0.1, atol=0.005)
    np.testing.assert_allclose(given.quantiles[:, 1:], forecast.quantiles[:, 1:], atol=1e-12)


@pytest.mark.parametrize(
    ("moves", "horizon", "cause"),
    [
        ({}, 1, "at least one move"),
        ({"X": 0.1}, 1, "unknown symbol 'X'"),
        ({"S0": -10}, 1, "a fall of 10% is -0.1"),
        ({"S0": float("nan")}, 1, "must be a number"),
        ({"S0": 0.1}, 9, "horizon 9 is not forecast"),
    ],
)
def test_bad_moves(forecast, moves, horizon, cause):
    with pytest.raises(InputError, match=cause):
        forecast.given(moves, horizon)


def test_on_the_markets_worst_hours_the_shares_fall_as_the_stress_says(shared):
    history = read_history(shared / "data/panels/equity_1h.csv")
    bars = list(history)[5500:9200]  # from late 2006 to the end of 2008
    model = Forecaster(history.symbols, window=1)
    inside, inside_unconditional = [], []
    for bar in bars:
        if model.ready and not np.isnan(bar.close).any():
            forecast = model.forecast()
            moves = bar.close / forecast.last - 1
            if moves[0] < 1.2 * forecast.quantiles[0, 0, 0]:
                stressed = forecast.given({"SPY": moves[0]})
                for found, which in ((inside, stressed), (inside_unconditional, forecast)):
                    lower, upper = which.quantiles[0, 1:][:, [2, 8]].T
                    found += list((lower <= moves[1:]) & (moves[1:] <= upper))
        model.learn_one(bar)
    assert len(inside) > 50
    assert 0.83 < np.mean(inside) < 0.96 and np.mean(inside_unconditional) < 0.4
