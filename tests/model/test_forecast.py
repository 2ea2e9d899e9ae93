import numpy as np
import pytest
from skfolio import measures

from craft_stream import InputError
from tests.support.markets import bars_of, forecasts_of, switching_prices


@pytest.fixture(scope="module", params=["adaptive", "paper"])
def forecasts(request):
    bars = bars_of(switching_prices(420))
    return forecasts_of(bars, preset=request.param, window=5, horizons=[1, 2, 5], history=300)


@pytest.fixture(scope="module")
def forecast(forecasts):
    return forecasts[-1]


def test_quantiles_means_var_and_es_all_come_from_the_paths(forecasts):
    for forecast in forecasts[249::9]:
        paths, weights = forecast.paths()
        message = forecast.message()
        quantiles = np.quantile(paths, forecast.levels, 0, weights=weights, method="inverted_cdf")
        np.testing.assert_array_equal(forecast.quantiles, np.moveaxis(quantiles, 0, -1))
        np.testing.assert_allclose(forecast.mean, np.tensordot(weights, paths, 1), atol=1e-15)
        prices = forecast.last[:, None] * (1 + forecast.quantiles)
        np.testing.assert_array_equal(message["prices"]["quantiles"], prices)
        for level, var in message["portfolios"]["equal"]["var"].items():
            peer = paths.mean(axis=2), float(level), weights
            np.testing.assert_allclose(var, measures.value_at_risk(*peer))
            np.testing.assert_allclose(
                message["portfolios"]["equal"]["es"][level], measures.cvar(*peer)
            )


def test_scenarios_are_whole_paths_drawn_by_weight_and_seed(forecasts, forecast):
    paths, _ = forecast.paths()
    drawn = forecast.scenarios(20_000)
    assert {path.tobytes() for path in drawn} <= {path.tobytes() for path in paths}
    below = (drawn <= forecast.quantiles[..., 3]).mean(axis=0)
    assert below == pytest.approx(0.1, abs=0.015)
    np.testing.assert_array_equal(
        forecast.scenarios(5, prices=True), forecast.last * (1 + drawn[:5])
    )
    assert not np.array_equal(forecast.scenarios(5, seed=1), drawn[:5])


def test_a_long_short_portfolio_equals_skfolio(forecast):
    risk = forecast.portfolio(quantities={"S0": 10, "S2": -4}, levels=[0.9, 0.99], horizons=[5, 2])
    prices, weights = forecast.paths(prices=True)
    by_symbol = (prices - forecast.last)[:, [2, 1]] * [10, 0, -4]
    profits = by_symbol.sum(axis=2)
    for i, level in enumerate([0.9, 0.99]):
        np.testing.assert_allclose(risk.var[:, i], measures.value_at_risk(profits, level, weights))
        np.testing.assert_allclose(risk.es[:, i], measures.cvar(profits, level, weights))
        nudged = measures.cvar(profits + 1e-6 * by_symbol[..., 0], level, weights)
        np.testing.assert_allclose(
            risk.contributions[:, i, 0], (nudged - risk.es[:, i]) / 1e-6, rtol=1e-4
        )
    np.testing.assert_allclose(risk.contributions.sum(axis=2), risk.es)
    np.testing.assert_allclose(risk.mean, weights @ profits, atol=1e-10)


def test_drawdown_equals_skfolio_on_every_step_of_the_path():
    forecast = forecasts_of(bars_of(switching_prices(260)), window=4)[-1]
    paths, weights = forecast.paths()
    changes = np.diff(paths @ [0.7, -0.2, 0.5], axis=1, prepend=0)
    deepest = [measures.max_drawdown(measures.get_drawdowns(np.append(0, row))) for row in changes]
    risk = forecast.portfolio(weights=[0.7, -0.2, 0.5], levels=[0.95])
    assert risk.drawdown[-1, 0] == pytest.approx(
        measures.value_at_risk(-np.array(deepest), 0.95, weights)
    )


def test_explanations(forecast):
    paths, weights = forecast.paths()
    covariance = np.cov(paths[:, 1].T, aweights=weights)
    spreads = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose(forecast.correlation(2), covariance / np.outer(spreads, spreads))
    fifth = forecast.quantiles[2, 1, 2]
    assert 0.03 < forecast.probability("S1", 5, below=fifth) < 0.05
    assert 0.93 < forecast.probability("S1", 5, above=fifth) <= 0.95
    analogs = forecast.analogs(300)
    assert [a["weight"] for a in analogs] == sorted((a["weight"] for a in analogs), reverse=True)
    assert sum(a["weight"] for a in analogs) == pytest.approx(1)
    assert max(a["time"] for a in analogs) == "2026-01-22T06:00:00Z"  # five bars before the last
    assert sum(sum(row["counts"][0]) for row in forecast.correspondence()) == 300


def test_the_smooth_marginal_is_a_distribution_close_to_the_paths(forecast):
    marginal = forecast.marginal("S2", 2)
    grid = np.linspace(-0.6, 0.6, 4001)
    density = marginal.pdf(grid)
    np.testing.assert_allclose(
        np.cumsum(density) * (grid[1] - grid[0]), marginal.cdf(grid), atol=0.01
    )
    assert np.trapezoid(density * grid, grid) == pytest.approx(forecast.mean[1, 2], abs=1e-6)
    np.testing.assert_allclose(marginal.cdf(marginal.quantile([1e-4, 0.3])), [1e-4, 0.3])
    np.testing.assert_allclose(marginal.cdf(forecast.quantiles[1, 2]), forecast.levels, atol=0.04)


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda f: f.portfolio(weights={"X": 1}), "unknown symbol 'X'"),
        (lambda f: f.portfolio(weights=[1, 2]), "each of the 3 symbols"),
        (lambda f: f.portfolio(weights={"S0": float("nan")}), "must be a number"),
        (lambda f: f.portfolio(weights=[1] * 3, quantities=[1] * 3), "not both"),
        (lambda f: f.portfolio(levels=[99]), "risk levels"),
        (lambda f: f.portfolio(levels=["0.99"]), "risk levels"),
        (lambda f: f.portfolio(weights=0.5), "each of the 3 symbols"),
        (lambda f: f.portfolio(horizons=[[1], 2]), "is not forecast"),
        (lambda f: f.probability("S0", 1, above="0.1"), "as a number"),
        (lambda f: f.analogs("ten"), "number of analogs"),
        (lambda f: f.correlation(3), "horizon 3 is not forecast"),
        (lambda f: f.probability("S0", 1), "one finite threshold"),
        (lambda f: f.scenarios(10**12), "whole number from 1"),
        (lambda f: f.marginal("S0", 1).quantile(1), "between 0 and 1"),
    ],
)
def test_bad_questions_get_clear_errors(forecast, ask, cause):
    with pytest.raises(InputError, match=cause):
        ask(forecast)


def test_a_probability_beyond_all_paths_says_what_they_can_resolve(forecast, recwarn):
    assert forecast.probability("S0", 1, below=0.0) > 0 and not recwarn
    effective = 1 / (forecast.paths()[1] ** 2).sum()
    with pytest.warns(UserWarning, match=f"no path passes.* about 1 in {effective:,.0f}$"):
        assert forecast.probability("S0", 1, below=-0.9) == 0
    with pytest.warns(UserWarning, match="every path passes"):
        assert forecast.probability("S0", 1, above=-0.9) == 1


def test_the_frame_the_text_and_the_figure_show_the_forecasts_numbers(forecast):
    frame = forecast.to_frame()
    row = frame.set_index(["horizon", "symbol", "level"]).loc[5, "S1", 0.05]
    assert len(frame) == forecast.quantiles.size and row["time"].value == forecast.time
    assert (row["quantile"], row["mean"]) == (forecast.quantiles[2, 1, 2], forecast.mean[2, 1])
    assert (row["price"], row["last"]) == (forecast.price_quantiles[2, 1, 2], forecast.last[1])
    assert f"{forecast.quantiles[0, 2, 0]:+.2%}" in repr(forecast).splitlines()[4]
    lowest = forecast.plot("S2").data[0]
    assert lowest.x == (0, 1, 2, 5)
    assert lowest.y == (forecast.last[2], *forecast.price_quantiles[:, 2, 0])
    assert len(forecast.plot().data) == 3 * len(forecast.levels)
