from functools import cache

import numpy as np
import pytest
from scipy import stats

from craft_stream.evaluation.scoring.portfolio_scores import portfolio_comparison_rows
from craft_stream.evaluation.scoring.result_tables import select
from craft_stream.evaluation.scoring.scores import fissler_ziegel
from tests.support.panels import normal_forecasts

scores_of = cache(normal_forecasts)


def test_fissler_ziegel_is_patton_ziegel_and_chens_and_the_truth_minimises_it():
    returns = stats.t.ppf((np.arange(20_000) + 0.5) / 20_000, 5)
    v = stats.t.ppf(0.025, 5)
    e = stats.t.expect(args=(5,), ub=v, conditional=True)
    published = -1 / (0.025 * e) * (returns <= v) * (v - returns) + v / e + np.log(-e) - 1
    np.testing.assert_allclose(fissler_ziegel(-returns, -v, -e, 0.975), published)
    for var, es in [(0.95, 1), (1.05, 1), (1, 0.95), (1, 1.05)]:
        assert fissler_ziegel(-returns, -v * var, -e * es, 0.975).mean() > published.mean()
    assert np.isnan(fissler_ziegel(returns, 0.0, 0.0, 0.975)).all()


def test_the_summary_equals_the_definitions_written_plainly():
    scores = scores_of(0.8)
    profits = scores.holdings.plan.outcomes[:, 0] @ [1, -1, 0]
    deviation = 0.8 * np.sqrt(2)
    errors = {
        p: profits - deviation * stats.norm.ppf(p) for p in (0.01, 0.025, 0.05, 0.95, 0.975, 0.99)
    }
    breaches = np.abs(profits) > deviation * stats.norm.ppf(0.99)
    es = deviation * stats.norm.pdf(stats.norm.ppf(0.99)) / 0.01
    expected = {
        "tail_pinball": np.mean([np.maximum(p * x, (p - 1) * x) for p, x in errors.items()]),
        "breach_rate": breaches.mean() / 2,
        "loss_over_es": np.abs(profits[breaches]).mean() / es,
    }
    [row] = select(scores.summary_rows(), portfolio="spread")
    assert {key: row[key] for key in expected} == pytest.approx(expected, rel=0.02)

    tails = select(scores.risk_rows(), portfolio="spread")
    assert [(tail["level"], tail["side"]) for tail in tails] == [(0.9, "long"), (0.9, "short")]
    limit = deviation * stats.norm.ppf(0.9)
    counts = [np.sum(profits < -limit), np.sum(profits > limit)]
    assert [tail["breaches"] for tail in tails] == pytest.approx(counts, abs=1)
    assert row["fissler_ziegel"] == pytest.approx(np.mean([t["fissler_ziegel"] for t in tails]))


@pytest.mark.parametrize("loss", ["tail_pinball", "fissler_ziegel"])
def test_the_right_model_wins_and_each_family_counts_alike(loss):
    rows = select(portfolio_comparison_rows(scores_of(1), scores_of(2)), loss=loss, horizon=None)
    assert all(row["p"] < 0.05 and row["ratio_high"] < 1 for row in rows)
    scale = np.log if loss == "fissler_ziegel" else np.asarray
    families = {row["family"] for row in rows} - {None}
    means = [np.mean([scale(r["ratio"]) for r in select(rows, family=name)]) for name in families]
    [together] = select(rows, portfolio=None)
    assert scale(together["ratio"]) == pytest.approx(np.mean(means))
