from itertools import product

import numpy as np
import pytest

from craft_stream.model.craft.correspondence import CorrespondenceCounts
from tests.support import batch_craft
from tests.support.markets import SMALL, bars_of, engine_for, switching_prices


@pytest.mark.parametrize(
    ("settings", "levels"),
    [
        ({}, {"full", "subset"}),
        ({"horizons": 3, "factors": 1, "distance_weight": 2, "refit_lag": 0}, {"full"}),
        ({"factors": 3, "min_support": 40, "history": 80}, {"subset", "unconditional"}),
    ],
)
def test_every_bar_equals_the_batch_estimator(settings, levels):
    prices = switching_prices(170, seed=3)
    bars = bars_of(prices)
    engine = engine_for(
        bars, preset="paper", **SMALL | {"refit_every": 50, "history": 80} | settings
    )
    fits, reached, stored = {}, set(), {}
    for today, bar in enumerate(bars):
        forecast, (replace, changes), *_ = engine.update(bar)
        stored = {} if replace else stored
        for field, by in changes.items():
            stored[field] = stored.get(field, 0) + by
        if forecast is None:
            continue
        fitted_at = today - forecast.diagnostics["refit_age"]
        if fitted_at not in fits:
            fits[fitted_at] = batch_craft.fit(prices, fitted_at, engine.settings)
        expected = batch_craft.forecast(prices, today, fits[fitted_at], engine.settings)
        paths, weights = forecast.paths()
        assert forecast.diagnostics["labels"] == expected["key"]
        assert forecast.diagnostics["backoff"] == expected["backoff"]
        assert engine.counts() == expected["counts"] == {f: n for f, n in stored.items() if n}
        np.testing.assert_array_equal(paths, expected["paths"])
        np.testing.assert_allclose(weights, expected["weights"], rtol=1e-8)
        quantiles = np.quantile(
            paths, forecast.levels, axis=0, weights=expected["weights"], method="inverted_cdf"
        )
        np.testing.assert_array_equal(forecast.quantiles, np.moveaxis(quantiles, 0, -1))
        reached.add(expected["backoff"])
    assert len(fits) >= 3
    assert reached >= levels
    shares = forecast.diagnostics["backoff_shares"]
    assert {level for level, share in shares.items() if share} == reached
    assert sum(shares.values()) == pytest.approx(1)


def test_all_four_backoff_levels_equal_the_batch_rule():
    random, reached = np.random.default_rng(0), set()
    keys, classes = random.choice(3, (400, 2), p=[0.9, 0.09, 0.01]), random.integers(0, 3, (400, 1))
    table = CorrespondenceCounts(keys, classes, 3)
    for key, min_support in product(product(range(3), repeat=2), range(1, 30, 2)):
        level, nu = batch_craft.back_off(keys, key, min_support)
        estimate = table.estimate(key, 0.0, min_support, np.ones(2))
        assert estimate.backoff == level
        np.testing.assert_allclose(
            estimate.probabilities[0], np.bincount(classes[:, 0], nu) / nu.sum()
        )
        reached.add(level)
    assert reached == {"full", "subset", "similar", "unconditional"}
