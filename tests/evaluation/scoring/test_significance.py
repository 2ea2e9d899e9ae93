import numpy as np
import pytest
import statsmodels.api as sm
from arch.covariance.kernel import Bartlett
from scipy import stats

from craft_stream.evaluation.scoring import significance
from craft_stream.evaluation.study.plan import hac_lags, independent


def overlapping_sums(generator, n_origins, horizon):
    steps = generator.normal(size=n_origins + horizon - 1)
    return np.convolve(steps, np.ones(horizon), "valid") / np.sqrt(horizon)


def test_hac_error_equals_archs_bartlett_estimator():
    series = overlapping_sums(np.random.default_rng(0), 300, 5)
    long_run = Bartlett(series, bandwidth=7).cov.long_run[0, 0]
    assert significance.standard_error(series, 7) == pytest.approx(np.sqrt(long_run / 300))


def test_diebold_mariano_equals_a_hac_regression_on_a_constant():
    generator = np.random.default_rng(1)
    ours, rivals = 5 + overlapping_sums(generator, 6000, 3), 5.03 + generator.normal(size=6000)
    fit = sm.OLS(rivals - ours, np.ones(6000)).fit(
        cov_type="HAC", cov_kwds={"maxlags": 4, "use_correction": False}, use_t=True
    )
    test = significance.diebold_mariano(ours, rivals, 4)
    assert (test.t, test.p) == pytest.approx((fit.tvalues[0], fit.pvalues[0]), rel=0.01)
    assert test.ratio.low < ours.mean() / rivals.mean() < test.ratio.high


def test_diebold_mariano_keeps_its_size_with_only_four_independent_outcomes():
    generator, lags = np.random.default_rng(0), hac_lags(np.arange(40), 10)
    gains = [overlapping_sums(generator, 40, 10) for _ in range(500)]
    p = np.array(
        [significance.diebold_mariano(9 + each, np.full(40, 9.0), lags).p for each in gains]
    )
    assert np.mean(p < 0.05) < 0.09


def test_the_ratios_limits_are_where_the_test_turns():
    generator = np.random.default_rng(0)
    rivals = generator.exponential(size=80)
    ours = 0.6 * rivals + 0.2 * generator.exponential(size=80)
    for limit in significance.diebold_mariano(ours, rivals, 3).ratio[1:]:
        assert significance.diebold_mariano(ours, limit * rivals, 3).p == pytest.approx(0.05)


def test_identical_losses_do_not_differ():
    losses = np.arange(1.0, 20.0)
    test = significance.diebold_mariano(losses, losses, 2)
    assert (test.p, test.ratio) == (1.0, (1.0, 1.0, 1.0))


def test_independent_origins_share_no_bar():
    origins = np.array([0, 1, 4, 5, 9, 10, 30, 34])
    assert origins[independent(origins, 5)].tolist() == [0, 5, 10, 30]
    assert len(independent(origins, 1)) == len(origins)


def test_tests_and_intervals_keep_their_size_when_horizons_overlap():
    generator, origins, rate = np.random.default_rng(2), np.arange(2000), 0.05
    apart, lags = independent(origins, 10), hac_lags(origins, 10)
    var = np.full(2000, stats.norm.isf(rate))
    es = stats.norm.pdf(var) / rate
    alarms = []
    for _ in range(300):
        losses, others = (overlapping_sums(generator, 2000, 10) for _ in range(2))
        breaches = losses > var
        interval = significance.rate_interval(breaches.astype(float), lags, len(apart))
        comparison = significance.diebold_mariano(np.abs(losses), np.abs(others), lags)
        alarms.append(
            [
                significance.kupiec(breaches[apart], rate) < 0.05,
                significance.christoffersen(breaches[apart]) < 0.05,
                significance.shortfall_test(losses, var, es, rate, lags) < 0.05,
                not interval.low <= rate <= interval.high,
                comparison.p < 0.05,
                not comparison.ratio.low <= 1 <= comparison.ratio.high,
                significance.kupiec(breaches, rate) < 0.05,
            ]
        )
    *adjusted, naive = np.mean(alarms, axis=0)
    assert max(adjusted) < 0.1
    assert naive > 0.25


def test_shortfall_test_catches_a_fat_tail_behind_a_right_var():
    losses = np.random.default_rng(3).standard_t(3, 3000)
    var = np.full(3000, stats.t.isf(0.025, 3))
    thin_tailed_es = var * stats.norm.pdf(1.96) / 0.025 / 1.96
    assert significance.shortfall_test(losses, var, thin_tailed_es, 0.025, 5) < 0.01


@pytest.mark.parametrize("n_breaches", [0, 3, 9])
def test_kupiec_is_the_g_test_of_the_breach_count(n_breaches):
    observed = [n_breaches, 250 - n_breaches]
    expected = stats.power_divergence(observed, [2.5, 247.5], lambda_="log-likelihood").pvalue
    assert significance.kupiec(np.arange(250) < n_breaches, 0.01) == pytest.approx(expected)


def test_christoffersen_is_the_g_test_of_the_transition_table():
    breaches = overlapping_sums(np.random.default_rng(4), 200, 2) > 1.2
    table = stats.contingency.crosstab(breaches[:-1], breaches[1:]).count
    expected = stats.chi2_contingency(table, correction=False, lambda_="log-likelihood").pvalue
    assert significance.christoffersen(breaches) == pytest.approx(expected)
    assert significance.christoffersen(np.zeros(50, bool)) == 1


def test_traffic_light_gives_the_basel_table():
    zones = [significance.traffic_light(np.arange(250) < count, 0.01) for count in range(12)]
    assert zones == ["green"] * 5 + ["yellow"] * 5 + ["red"] * 2
    assert significance.traffic_light(np.zeros(3, bool), 0.01) == "green"


def test_rate_interval_is_wilsons_without_autocorrelation():
    for count in (0, 7):
        expected = stats.binomtest(count, 200).proportion_ci(method="wilson")
        interval = significance.rate_interval((np.arange(200) < count).astype(float), 0, 200)
        assert interval[1:] == pytest.approx(tuple(expected), abs=1e-3)
