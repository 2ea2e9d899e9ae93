"""One contract for every baseline."""

from dataclasses import replace
from typing import get_args

import numpy as np
import pytest

from craft_stream.evaluation.baselines import analogs, catalogue
from craft_stream.evaluation.baselines.catalogue import BASELINES
from craft_stream.evaluation.settings import BaselineName
from tests.support.panels import garch_closes, plan_of

every_baseline = pytest.mark.parametrize("name", BASELINES)


@pytest.fixture(autouse=True)
def small_forest(monkeypatch):
    monkeypatch.setattr(analogs, "N_TREES", 8)


def forecasts(name, plan, origins=None):
    return list(BASELINES[name].forecasts(plan, plan.origins if origins is None else origins))


def assert_same(first, second):
    for ours, theirs in zip(first, second, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-15)


def test_the_setting_offers_exactly_these():
    assert get_args(BaselineName) == tuple(BASELINES)


@every_baseline
def test_nothing_after_the_origin_is_known(name):
    closes = garch_closes(300, 2)
    changed = np.vstack([closes[:231], garch_closes(69, 2, seed=1)])
    real, other = (forecasts(name, plan_of(c, [200, 230, 260])) for c in (closes, changed))
    assert_same(real[0], other[0])
    assert_same(real[1], other[1])
    assert not np.array_equal(real[2][0], other[2][0])


@every_baseline
def test_a_forecast_does_not_depend_on_how_origins_are_batched(name):
    plan = plan_of(garch_closes(300, 1), [200, 230, 260], baseline_refit=50, history=100)
    assert_same(forecasts(name, plan)[1], forecasts(name, plan, plan.origins[1:2])[0])


@every_baseline
def test_a_flat_symbol_a_late_one_and_a_gap_leave_no_trace(name):
    closes = garch_closes(300, 3)
    closes[:, 0], closes[:40, 1] = 5.0, np.nan
    closes[150:, 2] *= 100
    [(paths, weights)] = forecasts(name, plan_of(closes, [280], gaps=[150]))
    assert paths.shape == (len(weights), 2, 3)
    assert weights.min() > 0
    assert weights.sum() == pytest.approx(1)
    assert np.abs(paths[..., 0]).max() < 1e-12
    assert 0 < np.abs(paths[..., 1:]).max() < 1


@every_baseline
def test_differences_are_forecast_in_the_units_of_the_series(name):
    levels = np.cumsum(np.random.default_rng(0).normal(0, 30, (400, 1)), axis=0) - 100
    [(paths, weights)] = forecasts(name, plan_of(levels, [390], returns="difference"))
    assert np.sqrt(weights @ paths[:, :, 0] ** 2) == pytest.approx([30, 30 * 5**0.5], rel=0.4)


def test_var_bootstrap_has_the_mean_path_of_statsmodels():
    from statsmodels.tsa.api import VAR

    steps = np.random.default_rng(0).normal(size=(400, 2))
    for row in range(2, 400):
        steps[row] += 0.2 + steps[row - 1] @ [[0.5, 0.3], [0, -0.2]] + 0.2 * steps[row - 2]
    plan = plan_of(np.cumsum(steps, axis=0), [390], returns="difference")
    [(paths, weights)] = forecasts("var_bootstrap", plan)
    expected = VAR(steps[1:391]).fit(2).forecast(steps[389:391], 5).cumsum(axis=0)[[0, 4]]
    np.testing.assert_allclose(np.tensordot(weights, paths, 1), expected, atol=0.03)


@pytest.mark.parametrize("name", ["direct_analog", "svd_analog", "random_forest"])
def test_analogs_find_a_repeating_pattern(name):
    noise = np.random.default_rng(0).normal(0, 0.02, (900, 1))
    plan = plan_of(10 + np.sin(np.arange(900)[:, None] * np.pi / 6) + noise, [880, 883])
    means = [np.tensordot(weights, paths, 1) for paths, weights in forecasts(name, plan)]
    np.testing.assert_allclose(means, plan.outcomes, atol=0.012)


def test_obstacles_are_named(monkeypatch):
    plan = plan_of(garch_closes(100, 40), [90])
    assert "too few" in catalogue.obstacle("var_bootstrap", plan)
    assert catalogue.obstacle("garch_fhs", plan) is None
    monkeypatch.setitem(BASELINES, "garch_fhs", replace(BASELINES["garch_fhs"], needs="absent"))
    assert "[backtest] extra" in catalogue.obstacle("garch_fhs", plan)
