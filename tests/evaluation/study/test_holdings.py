from typing import get_args

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from craft_stream.errors import InputError
from craft_stream.evaluation.settings import FamilyName
from craft_stream.evaluation.study import holdings as module
from craft_stream.evaluation.study.families import FAMILIES
from craft_stream.evaluation.study.holdings import choose_holdings
from craft_stream.protocol.positions import Portfolio
from tests.support.panels import garch_closes, plan_of

CLOSES = garch_closes(400, 5) ** [1, 2, 0.5, 1, 3]
LOOKBACK = np.diff(np.log(CLOSES[50:301]), axis=0)


def weights_at(origin, closes=CLOSES, origins=range(280, 390)):
    holdings = choose_holdings(plan_of(closes, origins), FAMILIES, {})
    names = [portfolio.name for portfolio in holdings.portfolios]
    return dict(zip(names, holdings.exposures(origin), strict=True))


def test_the_setting_offers_exactly_these():
    assert get_args(FamilyName) == tuple(FAMILIES)


def test_the_pair_is_the_most_correlated_one_hedged_by_regression():
    correlations = pd.DataFrame(LOOKBACK).corr().stack()
    held, hedge = sorted(correlations[correlations < 1 - 1e-9].idxmax())
    weights = weights_at(300)["hedged pair"]
    assert np.flatnonzero(weights).tolist() == [held, hedge]
    slope = stats.linregress(LOOKBACK[:, hedge], LOOKBACK[:, held]).slope
    assert -weights[hedge] / weights[held] == pytest.approx(slope)


def test_long_short_draws_differ_and_sum_to_zero_in_units_of_volatility():
    weights = weights_at(300)
    draws = np.array([weights[f"long-short {draw}"] for draw in (1, 2, 3)])
    np.testing.assert_allclose(draws @ LOOKBACK.std(axis=0), 0, atol=1e-15)
    assert np.linalg.matrix_rank(draws) == 3


def test_momentum_ranks_the_return_from_250_to_20_bars_ago():
    centred_ranks = stats.rankdata(CLOSES[280] / CLOSES[50]) - 3
    np.testing.assert_allclose(weights_at(300)["ranked momentum"], centred_ranks / 6)


def test_least_variance_is_what_an_optimiser_finds():
    covariance = 1e4 * np.cov(LOOKBACK.T)
    shrunk = 0.8 * covariance + 0.2 * np.diag(covariance.diagonal())
    invested = {"type": "eq", "fun": lambda weights: weights.sum() - 1}
    best = optimize.minimize(lambda w: w @ shrunk @ w, np.ones(5), constraints=invested, tol=1e-12)
    np.testing.assert_allclose(weights_at(300)["least variance"], best.x, atol=1e-5)


def test_weights_are_held_for_20_bars_and_know_nothing_later():
    changed = np.vstack([CLOSES[:301], garch_closes(99, 5, seed=1)])
    np.testing.assert_equal(weights_at(319, changed), weights_at(300))
    np.testing.assert_equal(weights_at(319, origins=[290, 319]), weights_at(300))
    assert not np.allclose(weights_at(320)["least variance"], weights_at(319)["least variance"])


def test_a_hedge_leaves_out_a_flat_symbol_and_waits_for_two_that_move():
    closes = CLOSES[:, :3].copy()
    closes[:, 0], closes[:310, 1] = 1.0, closes[310, 1]
    assert weights_at(300, closes)["hedged pair"].tolist() == [1 / 3] * 3
    later = weights_at(340, closes)
    assert [name for name, weights in later.items() if weights[0]] == ["equal"]


def test_small_panels_have_only_the_portfolios_that_differ():
    assert list(weights_at(300, CLOSES[:, :1])) == ["equal"]
    assert len(weights_at(300, CLOSES[:, :2])) == 5


@pytest.mark.parametrize("returns", ["simple", "difference"])
def test_quantities_make_the_change_in_their_value(returns):
    plan = plan_of(CLOSES, [300, 311], returns=returns)
    own = Portfolio(quantities={"S0": 3, "S2": -7}, horizons=(2,))
    holdings = choose_holdings(plan, {}, {"mine": own})
    values = CLOSES @ [3, 0, -7, 0, 0]
    assert holdings.plan.horizons == (1, 2, 5)
    np.testing.assert_allclose(holdings.outcomes[:, 1, 0], values[[302, 313]] - values[[300, 311]])


def test_too_many_cells_are_refused(monkeypatch):
    monkeypatch.setattr(module, "MOST_SCORED_CELLS", 3)
    with pytest.raises(InputError, match="portfolios is 4, over the limit"):
        choose_holdings(plan_of(CLOSES, [300, 311]), {}, {"mine": Portfolio(weights={"S0": 1})})
