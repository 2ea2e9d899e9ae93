import numpy as np
import pytest
from scipy import stats
from skfolio import measures

from craft_stream.evaluation.baselines.analogs import bootstrap, direct_analog
from craft_stream.evaluation.scoring.aggregates import ModelScores, comparison_rows
from craft_stream.evaluation.scoring.scoresheet import score_forecasts
from tests.support.panels import garch_closes, plan_of

CLOSES = garch_closes(400, 3)
PLAN = plan_of(CLOSES, np.arange(250, 390))


def record_of(forecasts):
    return ModelScores(PLAN, score_forecasts(PLAN, PLAN.origins, forecasts))


@pytest.fixture(scope="module")
def forecasts():
    return list(direct_analog(PLAN, PLAN.origins))


@pytest.fixture(scope="module")
def record(forecasts):
    return record_of(forecasts)


def test_portfolio_var_and_es_equal_skfolios(record, forecasts):
    for i, (paths, weights) in enumerate(forecasts[:20]):
        returns, options = paths[:, 1].mean(axis=1), {"beta": 0.95, "sample_weight": weights}
        assert record.sheet.var[i, 1, 0] == pytest.approx(
            measures.value_at_risk(returns, **options)
        )
        assert record.sheet.es[i, 1, 0] == pytest.approx(measures.cvar(returns, **options))


def test_summary_equals_the_definitions_written_plainly(record, forecasts):
    moves = CLOSES[5:] / CLOSES[:-5] - 1
    outcomes = moves[PLAN.origins]
    sets = [(paths[:, 1], weights) for paths, weights in forecasts]

    def quantile(level):
        options = {"axis": 0, "method": "inverted_cdf"}
        return np.array([np.quantile(x, level, weights=w, **options) for x, w in sets])

    def pinball(levels):
        errors = [(p, outcomes - quantile(p)) for p in levels]
        return np.mean([np.maximum(p * error, (p - 1) * error) for p, error in errors])

    covariances = [np.cov(x.T, aweights=w) for x, w in sets]
    predicted = np.mean([c / np.sqrt(np.outer(*[np.diag(c)] * 2)) for c in covariances], axis=0)
    briers = []
    for origin, (x, w) in zip(PLAN.origins, sets, strict=True):
        limits = np.quantile(moves[10 : origin - 9, :2], 0.1, axis=0)
        briers.append((w @ (x[:, :2] <= limits).all(1) - all(moves[origin, :2] <= limits)) ** 2)
    expected = {
        "median_absolute_error": np.median(np.abs(outcomes - quantile(0.5))),
        "rmse": np.sqrt(np.mean((outcomes - [w @ x for x, w in sets]) ** 2)),
        "direction": np.mean((outcomes > 0) == (quantile(0.5) > 0)),
        "coverage_90": np.mean((quantile(0.05) <= outcomes) & (outcomes <= quantile(0.95))),
        "width_90": np.mean(quantile(0.95) - quantile(0.05)),
        "pinball": pinball([0.05, 0.1, 0.5, 0.9, 0.95]),
        "tail_pinball": pinball([0.01, 0.025, 0.05, 0.95, 0.975, 0.99]),
        "pit_mean": np.mean([w @ (x < y) for (x, w), y in zip(sets, outcomes, strict=True)]),
        "correlation_error": np.abs(predicted - np.corrcoef(outcomes.T)).sum() / 6,
        "tail_brier": np.mean(briers),
    }
    row = list(record.summary_rows())[1]
    assert {key: row[key] for key in expected} == pytest.approx(expected)


def test_pit_p_is_kolmogorov_smirnovs(record):
    expected = stats.kstest(record.sheet.pit[:, 0, 0], "uniform").pvalue
    assert next(record.symbol_rows())["pit_p"] == pytest.approx(expected, abs=0.01)


def test_forecasts_that_are_too_narrow_fail_every_test_of_the_tail():
    narrow = record_of((paths / 3, weights) for paths, weights in bootstrap(PLAN, PLAN.origins))
    rows = {(row["horizon"], row["level"]): row for row in narrow.risk_rows()}
    row = rows[1, 0.99]
    assert row["traffic_light"] == "red"
    assert max(row["kupiec_p"], row["es_p"]) < 0.05
    assert row["breach_rate_low"] > 0.01
    assert (row["independent_origins"], rows[5, 0.99]["independent_origins"]) == (140, 28)


def test_all_horizons_together_is_the_mean_of_their_ratios(record):
    rival = record_of(bootstrap(PLAN, PLAN.origins))
    one, five, both = (
        row["ratio"]
        for row in comparison_rows(record.losses, rival.losses, PLAN)
        if row["loss"] == "crps"
    )
    assert one == pytest.approx(record.sheet.crps[:, 0].mean() / rival.sheet.crps[:, 0].mean())
    assert both == pytest.approx((one + five) / 2)
